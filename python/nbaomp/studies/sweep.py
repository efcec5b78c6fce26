"""NMSE against SNR (the paper's Fig. 2), bandwidth (Fig. 3), pilots or range."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ..model.sounding import decibels
from .output import COLOURS, dress, figure
from .runner import confidence
from .trials import CURVES, PATHS, Point, point_link


class Axis(NamedTuple):
    field: str  # of `Point`
    label: str
    values: tuple[float, ...]
    unit: float = 1.0  # of the label
    logarithmic: bool = False


AXES = {
    "snr": Axis("snr_db", "SNR (dB)", (-10, -5, 0, 5, 10, 15, 20, 25, 30)),
    "bandwidth": Axis("bandwidth", "Bandwidth (GHz)", (1e8, 2e9, 5e9, 1e10, 2e10, 3e10, 5e10, 7e10, 1e11), 1e9),
    "pilots": Axis("pilots", "Pilots P", (3, 4, 6, 8, 12, 16, 32, 64), logarithmic=True),
    "range": Axis("range", "Range (m)", (0.5, 1, 2, 5, 10, 20, 50, 200), logarithmic=True),
}
_MARKERS = "osD^v<>Px"


def points_of(axis: str, values: Sequence[float] | None, snr_db: float) -> tuple[Point, ...]:
    """Return the settings along an axis, checked."""
    field = AXES[axis].field
    changes: list[dict[str, Any]] = [{field: float(value)} for value in sorted(set(values or AXES[axis].values))]
    points = tuple(replace(Point(snr_db), **change) for change in changes)
    return tuple(replace(point, pilots=point_link(point.bandwidth, point.pilots, 0).pilots) for point in points)


def summarise(points: Sequence[Point], methods: Sequence[str], samples: np.ndarray) -> list[dict[str, Any]]:
    """Return a row for each method and point, from NMSE ratios (trials, points, methods)."""
    mean, low, high = decibels(confidence(samples))
    return [
        {
            "method": method,
            "snr_db": point.snr_db,
            "bandwidth": point.bandwidth,
            "nmse_db": mean[i][j],
            "nmse_db_low": low[i][j],
            "nmse_db_high": high[i][j],
            "pilots": point_link(point.bandwidth, None, 0).pilots if CURVES[method].full_pilots else point.pilots,
            "knowledge": CURVES[method].knowledge,
            "nearest": point.ranges[0],
            "farthest": point.ranges[1],
            "trials": len(samples),
        }
        for j, method in enumerate(methods)
        for i, point in enumerate(points)
    ]


def plot(axis: str, points: Sequence[Point], rows: Sequence[dict[str, Any]]) -> Figure:
    """Draw the rows of `summarise`."""
    field, label, _, unit, logarithmic = AXES[axis]
    drawn = figure(7.2, 6.0)
    axes = drawn.subplots()
    x = [getattr(point, field) / unit for point in points]
    for first in range(0, len(rows), len(points)):
        curve = rows[first : first + len(points)]
        method = curve[0]["method"]
        number, aided = list(CURVES).index(method), CURVES[method].full_pilots or method in ("mmse-positions", "crb")
        pilots = "P" if axis == "pilots" and not CURVES[method].full_pilots else curve[0]["pilots"]
        style: dict[str, Any] = {
            "color": COLOURS[number % len(COLOURS)],
            "linestyle": "--" if aided else "-",
            "linewidth": 1.4,
        }
        marker = "" if method == "crb" and len(x) > 1 else _MARKERS[number % len(_MARKERS)]
        knowledge = "" if curve[0]["knowledge"] == "nothing" else f", {curve[0]['knowledge']}"
        name = f"{method}: {pilots} pilots{knowledge}"
        axes.plot(
            x, [row["nmse_db"] for row in curve], marker=marker, markersize=5, fillstyle="none", label=name, **style
        )
        low, high = ([row[f"nmse_db_{end}"] for row in curve] for end in ("low", "high"))
        axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    if logarithmic:
        axes.set_xscale("log")
        axes.set_xticks(x, [f"{value:g}" for value in x])
        axes.xaxis.set_minor_locator(NullLocator())
    point = points[0]
    link = point_link(point.bandwidth, point.pilots, 0)
    fixed = {
        "snr": f"SNR {point.snr_db:g} dB",
        "bandwidth": f"B = {point.bandwidth / 1e9:g} GHz",
        "range": "{:g} to {:g} m".format(*point.ranges),
    }
    setting = ", ".join(text for name, text in fixed.items() if name != axis)
    array = f"N = {link.antennas}, M = {link.subcarriers}, L = {PATHS}, {link.carrier / 1e9:g} GHz"
    dress(axes, label, "NMSE (dB)", f"{array}, {setting}\n{rows[0]['trials']} trials; bands are 95% intervals")
    drawn.legend(*axes.get_legend_handles_labels(), loc="lower center", ncol=2, fontsize=8.5, frameon=False)
    drawn.get_layout_engine().set(rect=(0, 0.16, 1, 0.84))  # type: ignore[union-attr,call-arg]
    return drawn
