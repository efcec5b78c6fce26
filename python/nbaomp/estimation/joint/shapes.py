"""Shapes over the array: smooth functions, Gaussian spots and sharp cuts. Places run from 0 to 1."""

from __future__ import annotations

import itertools
import math

import numpy as np

from .edges import Sides
from .model import Model

_BUMPS = {1: (3, 6, 12, 24), 2: (2, 3, 5, 8), 3: (2, 3, 4, 5)}  # chosen: along each axis, at each level of detail
DETAILS = range(1, 5)
_CUT_DIRECTIONS = 16  # chosen: of an obstacle's edge across a plane


def places(model: Model) -> np.ndarray:
    """Return (N, axes): each antenna's place along the one or two longest axes, or all three of a solid array."""
    if "places" not in model.cache:
        model.cache["places"] = model.aperture.shares()
    return model.cache["places"]


def smooth_basis(model: Model, detail: int) -> np.ndarray:
    """Return (N, K) overlapping Gaussian bumps with rows of unit norm.

    With white coefficients they give a Gaussian process of unit variance whose kernel is a squared exponential.
    """
    if (key := f"bumps {detail}") not in model.cache:
        count = _BUMPS[model.dimensions][detail - 1]
        centres = np.array(list(itertools.product(np.linspace(0, 1, count + 1), repeat=model.dimensions)))
        bumps = np.exp(-np.square((places(model)[:, None] - centres) * count).sum(2))
        model.cache[key] = (bumps / np.linalg.norm(bumps, axis=1, keepdims=True)).astype(np.complex64)
    return model.cache[key]


def spots(model: Model, parameters: np.ndarray) -> np.ndarray:
    """Return (K, N) exp(-(distance / radius)^2), with a peak of 1, for rows of (centre..., log radius)."""
    exponents = np.square(places(model) - parameters[:, None, :-1]).sum(2) * np.exp(-2 * parameters[:, -1:])
    return np.exp(exponents.min(1, keepdims=True) - exponents)


def coarse_spots(model: Model) -> np.ndarray:
    """Return the parameters of spots that cover the array: about a radius apart, with radii half an octave apart."""
    rows = []
    for radius in (0.6, 0.42, 0.3, 0.21, 0.15, 0.1) if model.dimensions == 1 else (0.6, 0.35, 0.2):
        steps = 2 * round((1 if model.dimensions == 1 else 0.5) / radius)
        rows += [
            (*centre, np.log(radius))
            for centre in itertools.product(np.linspace(0, 1, steps + 1), repeat=model.dimensions)
        ]
    return np.array(rows)


def sides(model: Model) -> Sides:
    """Return the directions in which an edge may face, and how far each antenna lies along each."""
    if "sides" not in model.cache:
        angles = 2 * np.pi * np.arange(_CUT_DIRECTIONS // 2) / _CUT_DIRECTIONS
        normals = (
            np.column_stack([np.cos(angles), np.sin(angles)]) if model.dimensions == 2 else np.eye(model.dimensions)
        )
        depths = np.ascontiguousarray(np.round(np.vstack([normals, -normals]) @ places(model).T, 9))
        price = math.log(len(depths)) + math.log(model.link.antennas) / model.dimensions
        model.cache["sides"] = Sides(depths, np.argsort(-depths, kind="stable"), price)
    return model.cache["sides"]
