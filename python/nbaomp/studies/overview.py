"""The demo's picture."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ..estimation.regions import CONFIDENCE
from ..files.records import Record
from ..files.sketch import Chart, Shapes
from ..model.link import Link
from .output import COLOURS, dress, figure

_MARGIN = 1.2  # chosen: the map's rim over the farthest path
_MOST_NAMED = len(COLOURS)  # users in the legend: more would share colours
_STYLES: dict[str, dict[str, Any]] = {
    "true path": {"marker": "o", "fillstyle": "none", "markersize": 10},
    "estimate": {"marker": "x", "markersize": 7, "markeredgewidth": 1.6},
    "estimate past the rim": {"marker": "D", "markersize": 4.5},
    "its mirror image, which fits as well": {"marker": "+", "markersize": 7, "alpha": 0.6},
}


def plot(
    link: Link, truths: Sequence[Record], estimates: Sequence[Record], nmse_db: Sequence[float], title: str
) -> Figure:
    """Draw each user's estimate beside its truth, with its beam split and its NMSE."""
    chart = Chart(link)
    whole, rim = chart.looks_back(*truths, *estimates), _MARGIN * max(map(chart.reach, truths))
    drawn = figure(12 if chart.has_sky else 9.6, 8.2 if whole or not chart.has_sky else 7.4)
    axes = drawn.subplot_mosaic(f"mmm{'sss' if chart.has_sky else 'mmm'};aarrnn", height_ratios=(2.1, 1))
    used: set[str] = set()
    for user, (truth, estimate) in enumerate(zip(truths, estimates, strict=True)):
        colour, sketch = COLOURS[user % len(COLOURS)], chart.sketch(estimate, rim)
        for name, true, shapes in zip("ms", chart.marks(truth, rim), (sketch.map, sketch.sky), strict=True):
            if name in axes:
                used |= _draw(axes[name], true, shapes, colour, mirrors=whole)
        for name, column, style in [("a", 0, "-"), ("r", 1, "-"), ("a", 2, "--")][: 2 + chart.has_sky]:
            axes[name].plot(chart.band, sketch.offsets[:1, :, column].T, style, color=colour, linewidth=1.3)
        axes["n"].bar(user, nmse_db[user], color=colour, hatch="" if estimate["converged"] else "///", edgecolor="w")

    _dress_map(axes["m"], chart, rim, whole)
    if chart.has_sky:
        span = 180 if whole else 90
        axes["s"].set(xlim=(-span, span), ylim=(-90, 90), xticks=np.linspace(-span, span, 7), yticks=range(-90, 91, 30))
        dress(axes["s"], "Azimuth (degrees)", "Elevation (degrees)", "Seen from the array")
    dress(axes["a"], chart.band_label, "Offset of the sine", "Strongest path: split in angle")
    if chart.has_sky:
        axes["a"].set_title("Strongest path: split in angle and elevation (dashed)", fontsize=10)
    dress(axes["r"], chart.band_label, "Offset (m)", "Strongest path: split in range")
    _dress_errors(axes["n"], estimates)

    keys: list[Any] = [Line2D([], [], color="k", linestyle="", label=n, **_STYLES[n]) for n in _STYLES if n in used]
    keys.append(Patch(color="k", alpha=0.2, label=f"{CONFIDENCE:.0%} region"))
    keys.append(Line2D([], [], color="k", linewidth=0.8, label="its beam's focus across the band"))
    keys += [Patch(color=COLOURS[user], label=f"user {user}") for user in range(min(len(truths), _MOST_NAMED))]
    drawn.suptitle(f"{title}\n\n\n", fontsize=11)  # the empty lines make room for the legend
    drawn.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, 0.97), ncol=7, fontsize=8.5, frameon=False)
    return drawn


def _draw(axes: Any, true: np.ndarray, shapes: Shapes, colour: str, mirrors: bool) -> set[str]:
    """Draw one user in one view, and return the names of the marks that it took."""
    for outline in shapes.regions[np.isfinite(shapes.regions).all(1)]:
        axes.fill(outline.real, outline.imag, color=colour, alpha=0.25, linewidth=4, joinstyle="round")
    for track in shapes.focus:
        axes.plot(*_unwrapped(track), color=colour, linewidth=0.8)
    marks = dict(
        zip(_STYLES, (true, shapes.marks, shapes.beyond, shapes.mirrors[: None if mirrors else 0]), strict=True)
    )
    for name, points in marks.items():
        axes.plot(points.real, points.imag, color=colour, linestyle="", **_STYLES[name])
    return {name for name, points in marks.items() if np.isfinite(points).any()}


def _unwrapped(track: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y of a track, with a gap where its azimuth jumps by a turn."""
    jumps = np.append(np.abs(np.diff(track.real)) > 180, False)
    return np.where(jumps, np.nan, track.real), track.imag


def _dress_map(axes: Any, chart: Chart, rim: float, whole: bool) -> None:
    edge = chart.origin + rim * np.exp(1j * np.linspace(0, (1 + whole) * np.pi, 181))
    axes.plot(edge.real, edge.imag, "--", color="#bbbbbb", linewidth=0.8, zorder=0)
    axes.plot(chart.antennas.real, chart.antennas.imag, "k.", markersize=3)
    centre = chart.antennas.mean()
    axes.annotate(
        f"{chart.link.antennas} antennas", (centre.real, centre.imag), (0, -12), textcoords="offset points",
        ha="center", fontsize=8.5,
    )  # fmt: skip
    x, y, reach = chart.origin.real, chart.origin.imag, 1.04 * rim
    axes.set(xlim=(x - reach, x + reach), ylim=(y - reach * (1 if whole else 0.1), y + reach), aspect="equal")
    dress(axes, "x, along the array (m)", "y, broadside (m)", "Seen from above")


def _dress_errors(axes: Any, estimates: Sequence[Record]) -> None:
    expected = [estimate["expected_nmse_db"] for estimate in estimates]
    axes.plot(expected, "k_", markersize=12, markeredgewidth=1.6)
    doubt = "" if all(estimate["converged"] for estimate in estimates) else "\nHatched: not converged"
    dress(axes, "User", "NMSE (dB)", f"Channel error; black: as expected{doubt}")
    axes.set_axisbelow(True)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
