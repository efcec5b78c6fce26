"""How the gain of one antenna varies with direction."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import RegularGridInterpolator

from . import checks

Pattern = float | np.ndarray
"""A cosine power, or a table whose rows are (angle, gain) or (azimuth, elevation, gain), in degrees and dB."""

BACK_LOBE = 1e-3
"""A chosen floor, 60 dB down, under the amplitude of a cosine pattern. It keeps every response above zero."""


def checked_pattern(value: ArrayLike) -> Pattern:
    """Return a cosine power as a float, or a table with its rows in rising order."""
    if np.ndim(value) == 0:
        return checks.real("pattern (a cosine power)", value, 0, 100)
    table = checks.array("pattern", value, float)
    if table.ndim != 2 or table.shape[1] not in (2, 3) or len(table) < 2:
        raise ValueError(
            "pattern must be a cosine power, or a table with rows of (angle, gain) or (azimuth, elevation, gain) "
            f"in degrees and dB, not shape {table.shape}"
        )
    if np.abs(table[:, :-1]).max() > 180:
        raise ValueError("the angles of a pattern must be from -180 to 180 degrees")
    table = table[np.lexsort(table[:, -2::-1].T)]
    sizes = [len(np.unique(column)) for column in table.T[:-1]]
    if np.prod(sizes) != len(table) or min(sizes) < 2 or not np.diff(table[:, :-1], axis=0).any(1).all():
        raise ValueError("a pattern's table must give each angle, or each pair of azimuth and elevation, exactly once")
    table.flags.writeable = False
    return table


def amplitudes(pattern: Pattern, facing: np.ndarray, toward: np.ndarray) -> np.ndarray:
    """Return the amplitude gain (..., N) of antennas that face `facing` (N, 3) in unit directions `toward` (..., N, 3).

    A cosine power q gives the power gain cos(angle)^q. A table is interpolated linearly in dB, and keeps its last value
    beyond its ends. One with no negative angle holds all around the facing; one with negative angles is a cut in
    azimuth that holds at every elevation. Azimuth grows to the right of the facing, with z up.
    """
    ahead = (toward * facing).sum(-1)
    if not isinstance(pattern, np.ndarray):
        return np.where(ahead > 0, np.maximum(np.abs(ahead) ** (pattern / 2), BACK_LOBE), BACK_LOBE)
    if pattern.shape[1] == 2 and pattern[0, 0] >= 0:
        return 10 ** (np.interp(np.degrees(np.arccos(np.clip(ahead, -1, 1))), *pattern.T) / 20)
    right = np.cross(facing, [0, 0, 1])
    right[~right.any(1)] = 1, 0, 0
    right /= np.linalg.norm(right, axis=1, keepdims=True)
    azimuth = np.degrees(np.arctan2((toward * right).sum(-1), ahead))
    if pattern.shape[1] == 2:
        return 10 ** (np.interp(azimuth, *pattern.T) / 20)
    elevation = np.degrees(np.arcsin(np.clip((toward * np.cross(right, facing)).sum(-1), -1, 1)))
    axes = [np.unique(column) for column in pattern.T[:2]]
    within = [np.clip(angle, axis[0], axis[-1]) for angle, axis in zip((azimuth, elevation), axes, strict=True)]
    return 10 ** (RegularGridInterpolator(axes, pattern[:, 2].reshape(len(axes[0]), -1))(tuple(within)) / 20)
