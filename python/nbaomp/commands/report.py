"""How `estimate` and `replay` show their results."""

from __future__ import annotations

from collections import Counter

import numpy as np

from ..files.records import Record, angles, path_count
from ..model.link import Link
from ..model.sounding import decibels
from .options import places, print_table

_SHOWN, _MOST_CAUSES = 20, 3  # chosen


class Summary:
    """Takes records one at a time, in constant memory, and prints the strongest path of the first ones."""

    def __init__(self, link: Link | None = None, users: int = 1) -> None:
        self._link, self._users = link, users
        self._rows: list[dict[str, object]] = []
        self._count = self._skipped = self._misfits = self._scored = 0
        self._error = 0.0
        self._causes: Counter[str] = Counter()

    def add(self, record: Record) -> None:
        self._count += 1
        self._skipped += "converged" not in record
        self._misfits += not record.get("converged", True)
        if (cause := record.get("diagnosis")) and (cause in self._causes or len(self._causes) < _SHOWN):
            self._causes[cause] += 1
        if not np.isnan(record.get("nmse_db", np.nan)):
            self._scored, self._error = self._scored + 1, self._error + 10 ** (record["nmse_db"] / 10)
        if len(self._rows) < _SHOWN:
            self._rows.append(self._row(record))

    def _row(self, record: Record) -> dict[str, object]:
        row: dict[str, object] = {"frame": record["frame"]}
        if self._users > 1:
            row["user"] = record["user"]
        row["paths"], degrees = path_count(record), angles(self._link, record)
        for name in ("angle", "elevation"):
            if name in degrees:
                row[f"{name} (deg)"] = f"{degrees[name][0]:.2f}" if row["paths"] else "-"
        row["range (m)"] = (
            f"{record['range'][0]:.{places(record['range'][0])}f}{'' if record['range_resolved'][0] else '?'}"
            if row["paths"]
            else "-"
        )
        row["gains"] = record.get("gain_model", "skipped")
        figures = {"snr_db": "SNR (dB)", "expected_nmse_db": "expected NMSE (dB)", "nmse_db": "NMSE (dB)"}
        known = {title: record[name] for name, title in figures.items() if not np.isnan(record.get(name, np.nan))}
        return {**row, **{title: f"{value:.1f}" for title, value in known.items()}}

    def print(self) -> None:
        header = list(dict.fromkeys(title for row in sorted(self._rows, key=len, reverse=True) for title in row))
        print_table(header, [[row.get(title, "-") for title in header] for row in self._rows])
        if self._count > _SHOWN:
            print(f"... and {self._count - _SHOWN} more")
        if any(str(row["range (m)"]).endswith("?") for row in self._rows):
            print("A range with a ? is not resolved: the wavefront is too flat across this array.")
        if self._skipped:
            print(f"{self._skipped} of the {self._count} frames could not be used.")
        if self._misfits:
            print(f"The paths of {self._misfits} of the {self._count} frames cannot be trusted.")
        for cause, count in self._causes.most_common(_MOST_CAUSES):
            print(f"In {count} frame{'s' * (count > 1)}: {cause}")
        if self._scored:
            frames = f"{self._scored} frame{'s' * (self._scored > 1)}"
            print(f"NMSE {decibels(self._error / self._scored):.2f} dB over {frames}")
