"""A covariance over the antennas for a channel that is one smooth beam, such as a horn's, rather than a few paths.

    S = D K D^H,    D = diag(spot * wave)

The wave comes from one direction, the spot is a Gaussian envelope, and K is a smooth kernel or the identity. Each
candidate is weighed by its likelihood for the strongest taps, and their linear estimates are averaged.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logsumexp

from ...model.aperture import Points
from ..linear import power
from .diffuse import Diffuse, Spatial
from .model import Model
from .shapes import DETAILS, coarse_spots, smooth_basis, spots

_MOST_PILOTS = 64  # a chosen limit: with more, the plain linear estimate gains little from a cluster
_TAPS = 6  # chosen: the most that are weighed
_WEAKEST_TAP = 0.01  # of the strongest: chosen
_LOUD_TAP = 3.0  # over the noise: chosen
_COPY = 0.7  # chosen: the squared correlation from which a tap counts as a copy of another
_STRAY = 0.003  # chosen: the share of a cluster's power that is spread evenly, 25 dB down
_DIRECTIONS = 3  # chosen
_MIXED = 32  # chosen: the most candidates in the mean


def cluster(diffuse: Diffuse, z: np.ndarray, hints: Points) -> Spatial | None:
    """Return the covariance of the cluster that best explains `z` (P, M), whose plain `diffuse` part is given.

    Args:
        hints: points whose waves are tried, beside those of the directions from which most power comes.
    """
    model, pilots = diffuse.model, len(z)
    taps, level = _snapshots(diffuse, z)
    if not taps.size or not 2 < pilots <= _MOST_PILOTS:
        return None
    weights = model.link.weights.astype(np.complex64)
    envelopes = np.vstack([np.ones(model.link.antennas), spots(model, coarse_spots(model))]).astype(np.complex64)
    waves = model.manifold.waves(_directions(model, taps, envelopes, hints))[0]
    shapes = (waves[:, None] * envelopes).reshape(-1, model.link.antennas)
    families = [(envelopes, None), *((shapes, smooth_basis(model, detail)) for detail in DETAILS)]
    seen = np.concatenate([_through_beams(weights, *family) for family in families]).astype(complex)
    scales = pilots / (np.einsum("kpp->k", seen).real + 1e-30)  # the first candidate is the identity
    seen = seen * scales[:, None, None] + _STRAY * scales[0] * seen[0]
    noise = np.eye(pilots) / level
    logs = _likelihoods(seen + noise, taps)
    logs[0] += math.log(len(logs))  # it gets as much of the prior as all the others

    best, members = np.argsort(-logs)[:_MIXED], [(row, basis) for rows, basis in families for row in rows]
    shares = np.exp(logs[best] - logsumexp(logs[best]))
    filters, trace = np.zeros(weights.shape[::-1], complex), _STRAY * scales[0] * weights.shape[1]
    for k, share in zip(best, shares, strict=True):
        row, basis = members[k]
        back = (weights * row).conj().T
        cross = scales[k] * row[:, None] * (back if basis is None else basis @ (basis.T @ back))
        filters += share * (cross + _STRAY * scales[0] * weights.conj().T) @ np.linalg.inv(seen[k] + noise)
        trace += share * scales[k] * float(power(row).sum())
    mean = np.tensordot(shares, seen[best], 1)
    price = _likelihoods((mean + noise)[None], taps)[0] - logsumexp(logs) + math.log(2 * len(logs))
    return Spatial.of(mean, filters @ (mean + noise), trace, max(price, 0))


def _through_beams(weights: np.ndarray, diagonals: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """(K, P, P): F D K D^H F^H for each of the `diagonals` (K, N), with K the `basis` (N, ...) times its transpose."""
    roots = weights * diagonals[:, None]
    if basis is not None:
        roots = (roots.reshape(-1, len(basis)) @ basis).reshape(len(roots), len(weights), -1)
    return roots @ roots.conj().swapaxes(1, 2)


def _snapshots(diffuse: Diffuse, z: np.ndarray) -> tuple[np.ndarray, float]:
    """The strongest taps (P, T) that are no copies of stronger ones, as ripple makes, and their mean level."""
    taps, levels, kept = diffuse.taps.forward(z).astype(complex), diffuse.levels, []
    units: np.ndarray = np.zeros((0, len(z)), complex)
    for tap in np.argsort(-levels)[:_TAPS]:
        unit = taps[:, tap] / (np.linalg.norm(taps[:, tap]) + 1e-30)
        if (
            levels[tap] > max(_WEAKEST_TAP * levels.max(), _LOUD_TAP)
            and power(units.conj() @ unit).max(initial=0) < _COPY
        ):
            kept.append(tap)
            units = np.vstack([units, unit])
    return taps[:, kept], float(np.exp(np.log(levels[kept]).mean())) if kept else 0.0


def _likelihoods(covariances: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """(K,) the log-likelihood of each of `covariances` (K, P, P) for `taps` (P, T), each at the scale that suits it."""
    solved = np.linalg.solve(covariances, np.broadcast_to(taps, (len(covariances), *taps.shape)))
    misfits = np.einsum("pt,kpt->kt", taps.conj(), solved).real
    return -len(taps) * np.log(np.maximum(misfits, 1e-300)).sum(1) - taps.shape[1] * np.linalg.slogdet(covariances)[1]


def _directions(model: Model, taps: np.ndarray, envelopes: np.ndarray, hints: Points) -> Points:
    """The hints, and the far points that match the `taps` best under any of the `envelopes`."""
    search = model.search
    far = np.flatnonzero(search.ring == 0)
    points = Points.of(search.points.cosines[far], np.zeros(len(far)))
    waves, units = model.manifold.waves(points)[0], (taps / np.linalg.norm(taps, axis=0)).astype(np.complex64)
    scores = np.zeros(len(far))
    for envelope in envelopes:
        atoms = (waves * envelope) @ model.manifold.weights
        scores = np.maximum(scores, power(atoms @ units.conj()).sum(1) / (power(atoms).sum(1) + 1e-30))
    chosen = search.distinct(far, scores, _DIRECTIONS, apart=3.0)
    return Points(np.concatenate([points.coordinates[chosen], hints.coordinates]))
