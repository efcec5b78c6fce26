"""How far an estimate lies from the truth, for arrays that tell elevation."""

from __future__ import annotations

import math

import numpy as np


def distance_in_space(sines: np.ndarray, positions: np.ndarray, true_sines: np.ndarray, truth: np.ndarray) -> float:
    """Return the metres from a true path to the estimated one that is nearest in direction; NaN without paths.

    Args:
        sines, true_sines: (paths, 2) and (2,): the direction cosines along x and z.
        positions, truth: (paths, 3) and (3,), m. They decide only between paths of nearly one direction.
    """
    if not len(sines):
        return math.nan
    gaps = np.linalg.norm(positions - truth, axis=1)
    turns = np.linalg.norm(np.nan_to_num(sines - true_sines), axis=1)
    return float(gaps[np.argmin(turns + 1e-3 * np.fmin(gaps / np.linalg.norm(truth), 1))])
