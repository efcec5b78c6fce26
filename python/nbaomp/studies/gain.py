"""The paper's Fig. 1: where one beam lands on three subcarriers, for a far and a near user."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize
from tqdm import tqdm

from ..model.geometry import array_gain, beam_split, cartesian
from ..model.link import Link
from .output import COLOURS, dress, figure

_PIXELS = 300


def study(link: Link, angle: float, ranges: tuple[float, float]) -> tuple[list[dict[str, Any]], Figure]:
    """Return a table of each subcarrier's focus, by Theorem 1 and by search, and the picture."""
    drawn, rows, sine = figure(8.4, 7.0), [], float(np.sin(np.radians(angle)))
    maps, cuts = drawn.subplots(2, 2, height_ratios=(3, 1.4))
    bar = tqdm(total=len(ranges) * link.subcarriers, unit="beam")
    for above, below, distance, name in zip(maps, cuts, ranges, ("Far", "Near"), strict=True):
        user, place = (sine, distance), cartesian(sine, distance)
        side = np.linspace(-0.19, 0.19, _PIXELS) * distance
        grid = place + side + 1j * side[:, None]
        total = np.zeros(grid.shape)
        along = np.geomspace(distance / 6, distance * 6, 400)
        for m, (frequency, (turn, shift)) in enumerate(zip(link.frequencies, beam_split(link, *user), strict=True)):
            total += [array_gain(link, user, row.real / np.abs(row), np.abs(row), frequency) for row in grid]
            focus, colour = (sine + turn, distance + shift), COLOURS[(1, 2, 0)[m]]
            shown = focus[1] if distance < link.fraunhofer_distance else distance  # a far beam has only a direction
            spot, label = cartesian(focus[0], shown), f"{frequency / 1e9:g} GHz"
            above.plot(
                spot.real, spot.imag, "^", color=colour, markeredgecolor="w", markersize=9, label=f"focus at {label}"
            )
            below.semilogx(along, array_gain(link, user, focus[0], along, frequency), color=colour, linewidth=1.3)
            rows.append(_row(link, user, float(frequency), focus))
            bar.update()
        extent = grid.real.min(), grid.real.max(), grid.imag.min(), grid.imag.max()
        image = above.imshow(total, origin="lower", extent=extent, cmap="Greys", vmin=0, vmax=1.2)
        above.plot(place.real, place.imag, "s", color="k", fillstyle="none", markersize=15, label="user")
        dress(above, "Along the array (m)", "Broadside (m)", f"{name} user: {angle:g}°, {distance:g} m")
        below.axvline(distance, color="k", linewidth=0.7, linestyle=":")
        dress(below, "Range (m)", "Array gain", "Along each beam")
        below.set_ylim(0, 1.08)
    bar.close()
    maps[0].legend(fontsize=8.5, loc="upper left", labelspacing=0.9)
    drawn.colorbar(image, ax=maps, label="Array gain, summed over subcarriers", shrink=0.75)
    return rows, drawn


def _row(link: Link, user: tuple[float, float], frequency: float, focus: tuple[float, float]) -> dict[str, Any]:
    """Theorem 1's focus beside the peak of the exact gain, searched for from the best of a grid of angles."""
    sines = np.linspace(-1, 1, 16 * link.antennas)
    start = sines[array_gain(link, user, sines, user[1], frequency).argmax()]
    scale = np.array([1 / link.antennas, 1 / link.fraunhofer_distance])

    def point(step: np.ndarray) -> tuple[float, float]:
        return start + step[0] * scale[0], 1 / (1 / user[1] + step[1] * scale[1])

    options = {"initial_simplex": [[0, 0], [0.2, 0], [0, 0.5]], "xatol": 1e-3, "fatol": 1e-7}
    best = minimize(
        lambda step: -array_gain(link, user, *point(step), frequency), [0, 0], method="Nelder-Mead", options=options
    )
    peak_sine, peak_range = point(best.x)
    return {
        "user_sin_angle": user[0],
        "user_range": user[1],
        "frequency": frequency,
        "focus_sin_angle": float(focus[0]),
        "focus_range": float(focus[1]),
        "peak_sin_angle": float(peak_sine),
        "peak_range": float(peak_range) if user[1] < link.fraunhofer_distance else np.nan,  # the far field has none
        "gain_at_focus": float(array_gain(link, user, *focus, frequency)),
        "gain_at_user": float(array_gain(link, user, *user, frequency)),
    }
