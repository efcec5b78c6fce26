"""The demo's picture."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.geometry import cartesian
from ..model.link import Link
from ..model.scene import Scene
from .output import COLOURS, dress, figure


def plot(
    link: Link,
    scene: Scene,
    paths: Sequence[np.ndarray],
    offsets: Sequence[np.ndarray],
    nmse_db: Sequence[float],
    title: str,
) -> Figure:
    """Draw each user's estimated `paths` (2, L), their `offsets` (L, M, 2) and NMSE beside the scene's truth."""
    drawn = figure(9.6, 7.4)
    axes = drawn.subplot_mosaic("mmm;arn", height_ratios=(2.1, 1))
    chart, ghz = axes["m"], link.frequencies / 1e9
    for user, (true, (sines, ranges), split) in enumerate(zip(scene.paths(), paths, offsets, strict=True)):
        colour = COLOURS[user % len(COLOURS)]
        places = cartesian([path.sin_angle for path in true], [path.range for path in true])
        chart.plot(places.real, places.imag, "o", color=colour, fillstyle="none", markersize=10)
        with np.errstate(invalid="ignore"):
            found = cartesian(sines, ranges)
            focus = cartesian(sines[:, None] + split[..., 0], ranges[:, None] + split[..., 1]).T
        chart.plot(found.real, found.imag, "x", color=colour, markersize=7, markeredgewidth=1.6)
        chart.plot(focus.real, focus.imag, color=colour, linewidth=1, alpha=0.6)
        for name, column in (("a", 0), ("r", 1)):
            axes[name].plot(ghz, split[:1, :, column].T, color=colour, linewidth=1.3)
        axes["n"].bar(user, nmse_db[user], color=colour)
    chart.plot([], [], "ko", fillstyle="none", markersize=10, label="true path")
    chart.plot([], [], "kx", label="estimate")
    chart.plot([], [], "k", linewidth=1, alpha=0.6, label="its beam's focus across the band")
    chart.plot(link.aperture / 2, 0, "k^", markersize=9, label=f"{link.antennas} antennas")
    reach = 1.1 * max(path.range for user in scene.paths() for path in user)
    chart.set(xlim=(-reach, reach), ylim=(-0.04 * reach, reach), aspect="equal")
    chart.legend(fontsize=8.5, loc="upper left")
    dress(chart, "Along the array (m)", "Broadside (m)", title)
    dress(axes["a"], "Frequency (GHz)", "Offset of the sine", "Strongest path: split in angle")
    dress(axes["r"], "Frequency (GHz)", "Offset (m)", "Strongest path: split in range")
    dress(axes["n"], "User", "NMSE (dB)", "Channel error")
    axes["n"].set_axisbelow(True)
    axes["n"].xaxis.set_major_locator(MaxNLocator(integer=True))
    return drawn
