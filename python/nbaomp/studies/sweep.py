"""NMSE against SNR (the paper's Fig. 2), bandwidth (Fig. 3), pilots, range, antenna error or blockage."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ..files.units import spelled
from ..model import checks
from ..model.link import Link
from ..model.sounding import decibels
from .output import COLOURS, dress, figure
from .runner import confidence
from .trials import CURVES, PATHS, Point, scaled_range


class Axis(NamedTuple):
    label: str
    values: tuple[float, ...]  # for the paper's link
    of: Callable[[Point], float]  # a point's place along it, in the label's unit
    logarithmic: bool = False


_SPREAD = 1.25  # chosen: along the axis of range, all paths lie within this factor of the value
AXES = {
    "snr": Axis("SNR (dB)", (-10, -5, 0, 5, 10, 15, 20, 25, 30), lambda point: point.snr_db),
    "bandwidth": Axis(
        "Bandwidth (GHz)", (1e8, 2e9, 5e9, 1e10, 2e10, 3e10, 5e10, 7e10, 1e11), lambda point: point.link.bandwidth / 1e9
    ),
    "pilots": Axis("Pilots P", (3, 4, 6, 8, 12, 16, 32, 64), lambda point: point.link.pilots, True),
    "range": Axis("Range (m)", (0.5, 1, 2, 5, 10, 20, 50, 200), lambda point: point.ranges[1] / _SPREAD, True),
    "antenna-error": Axis(
        "Antenna error (degrees rms)", (0, 1, 2, 5, 10, 15, 20, 30), lambda point: point.antenna_error
    ),
    "blockage": Axis(
        "Share of the array that each path misses", (0, 0.1, 0.2, 0.35, 0.5, 0.65), lambda point: point.blocked
    ),
}
HARDWARE = {"antenna-error": ("joint", "nba-omp"), "blockage": ("joint", "nba-omp", "crb")}
"""The axes along which the array is no longer ideal, with the methods that they compare by default."""
_MARKERS = "osD^v<>Px"


def points_of(axis: str, values: Sequence[float] | None, base: Point) -> tuple[Point, ...]:
    """Return the settings along an axis, checked. By default the values are the paper's, scaled to the link."""
    link = base.link

    def point(value: float) -> Point:
        if axis == "snr":
            return replace(base, snr_db=checks.real("an SNR", value, -100, 200))
        if axis == "range":
            return replace(base, ranges=(checks.positive("a range", value) / _SPREAD, value * _SPREAD))
        if axis == "antenna-error":
            return replace(base, antenna_error=checks.real("an antenna error (degrees)", value, 0, 90))
        if axis == "blockage":
            return replace(base, blocked=checks.real("a blocked share", value, 0, 0.9))
        changes: dict[str, Any] = {axis: value}
        return replace(base, link=link.replace(**changes))

    if values:
        return tuple(point(float(value)) for value in sorted(set(values)))
    values = AXES[axis].values
    if axis == "bandwidth":
        values = [float(f"{value * link.carrier / Link().carrier:.2g}") for value in values]
    elif axis == "range":
        values = [scaled for value in values if (scaled := scaled_range(link, value)) > 2 * link.aperture]
    elif axis == "pilots":
        values = [value for value in {*values, link.pilots} if value <= max(link.antennas, link.pilots)]
    points = []
    for value in sorted(set(values)):
        with suppress(ValueError):  # more pilots than an own codebook has, or no multiple of the chains
            points.append(point(float(value)))
    return tuple(points)


def summarise(points: Sequence[Point], methods: Sequence[str], samples: np.ndarray) -> list[dict[str, Any]]:
    """Return a row for each method and point, from NMSE ratios (trials, points, methods)."""
    mean, low, high = decibels(confidence(samples))
    return [
        {
            "method": method,
            "snr_db": point.snr_db,
            "bandwidth": point.link.bandwidth,
            "nmse_db": mean[i][j],
            "nmse_db_low": low[i][j],
            "nmse_db_high": high[i][j],
            "pilots": point.link.antennas if CURVES[method].full_pilots else point.link.pilots,
            "knowledge": CURVES[method].knowledge,
            "nearest": point.ranges[0],
            "farthest": point.ranges[1],
            "trials": len(samples),
            **({"antenna_error": point.antenna_error} if any(each.antenna_error for each in points) else {}),
            **({"blocked": point.blocked} if any(each.blocked for each in points) else {}),
        }
        for j, method in enumerate(methods)
        for i, point in enumerate(points)
    ]


def plot(axis: str, points: Sequence[Point], rows: Sequence[dict[str, Any]]) -> Figure:
    """Draw the rows of `summarise`."""
    label, _, place, logarithmic = AXES[axis]
    drawn = figure(7.2, 6.0)
    axes = drawn.subplots()
    x = [place(point) for point in points]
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
    point, link = points[0], points[0].link
    fixed = {
        "snr": f"SNR {point.snr_db:g} dB",
        "bandwidth": f"B = {spelled(link.bandwidth, 'Hz')}",
        "range": "{:g} to {:g} m".format(*point.ranges),
    }
    setting = ", ".join(text for name, text in fixed.items() if name != axis)
    array = f"N = {link.antennas}, M = {link.subcarriers}, L = {PATHS}, {spelled(link.carrier, 'Hz')}"
    dress(axes, label, "NMSE (dB)", f"{array}, {setting}\n{rows[0]['trials']} trials; bands are 95% intervals")
    drawn.legend(*axes.get_legend_handles_labels(), loc="lower center", ncol=2, fontsize=8.5, frameon=False)
    drawn.get_layout_engine().set(rect=(0, 0.16, 1, 0.84))  # type: ignore[union-attr,call-arg]
    return drawn
