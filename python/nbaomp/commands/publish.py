"""How a study's results reach its folder."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..studies.output import save_figure, save_table


def publish(folder: Path, name: str, rows: Sequence[Mapping[str, Any]], drawn: Figure) -> None:
    """Write NAME.csv, NAME.png and NAME.pdf."""
    save_table(folder / f"{name}.csv", rows)
    for kind in ("png", "pdf"):
        save_figure(folder / f"{name}.{kind}", drawn)
    print(f"Wrote {folder / name}.csv, .png and .pdf")
