"""The error that a calibration from unknown places leaves in every result, however little noise there is.

Such a blind calibration cannot see the common phase, the tilt or the curvature of the antennas' phase errors. If those
errors are independent, with variance v, each of these patterns holds v / N of the channel's energy. The tilt and the
curvature pass for a move of every path, with the covariance of a least-squares fit to the errors:

    covariance = v (S S^T)^-1        S[i, n] = slope of antenna n's phase by coordinate i, less its mean
"""

from __future__ import annotations

import numpy as np

from ...model.aperture import Points
from ...model.link import SPEED_OF_LIGHT
from .model import Model


def gauge_nmse(model: Model) -> float:
    """Return the share of the channel's energy that stays wrong. The errors also shrink the common gain by v / 2."""
    variance = model.setup.blind_variance
    return variance * (model.dimensions + 2) / model.link.antennas + variance**2 / 4


def gauge_covariances(model: Model, points: Points) -> np.ndarray:
    """Return (L, dimensions + 1, dimensions + 1): of each point's cosines and inverse range, within their priors."""
    slopes = model.manifold.waves(points)[2] * (2 * np.pi * model.manifold.centre / SPEED_OF_LIGHT)
    slopes = (slopes - slopes.mean(2, keepdims=True)).astype(float)
    prior = np.diag([1.0] * model.dimensions + [model.limits[3] ** -2])
    return np.linalg.inv(slopes @ slopes.swapaxes(1, 2) / model.setup.blind_variance + prior)
