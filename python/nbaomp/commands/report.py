"""How `estimate` and `replay` show their results."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..estimation.result import MISFIT_ADVICE
from .options import print_table

_SHOWN = 20


def print_estimates(records: Sequence[Mapping[str, Any]]) -> None:
    """Print the strongest path of the first frames."""
    scored = any("nmse_db" in record for record in records)
    rows = []
    for record in records[:_SHOWN]:
        count = len(record.get("range", ()))
        strongest = ["-", "-"]
        if count:
            mark = "" if record["range_resolved"][0] else "?"
            strongest = [f"{np.degrees(np.arcsin(record['sin_angle'][0])):.2f}", f"{record['range'][0]:.2f}{mark}"]
        figures = [f"{record.get(name, np.nan):.1f}" for name in ("snr_db", "nmse_db")[: 1 + scored]]
        rows.append([record["frame"], count, *strongest, record.get("gain_model", "skipped"), *figures])
    print_table(["frame", "paths", "angle (deg)", "range (m)", "gains", "SNR (dB)", "NMSE (dB)"][: 6 + scored], rows)
    if len(records) > _SHOWN:
        print(f"... and {len(records) - _SHOWN} more")
    if misfits := sum(not record.get("converged", True) for record in records):
        print(f"No few paths fit {misfits} of the frames: {MISFIT_ADVICE}.")
    if any(row[3].endswith("?") for row in rows):
        print("? the aperture cannot resolve this range")
