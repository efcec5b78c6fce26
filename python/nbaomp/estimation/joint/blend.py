"""The channel of a verdict, which is the posterior mean over its explanations, and the error to expect of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ...model.aperture import Points
from ..dictionary.manifold import Manifold
from ..linear import energy
from .disturbance import ALL_PATHS
from .fit import FEW_PATHS, TOLERANCE, Fit
from .slots import ANY_PHASE
from .standing import Tap
from .verdict import Verdict

_TRUST_SLOPE = 0.7  # fitted on emulated scenes at 0 dB: a path's margin in nats overstates its log odds a little
_WEAKEST_RESPONSE = 0.01  # of the mean power: a chosen floor when the radio's response is divided out
_AGREEING = 0.25  # of a tap's posterior variance: chosen. A fit that is this near the mean loses at most 1 dB to it


class Blend(NamedTuple):
    channel: Callable[[float], np.ndarray]  # builds it, (M, N), at any scale
    expected: float  # its NMSE, as a ratio
    understated: float = 1.0  # how many times larger the fit's squared error is than the fit itself makes out


def blend(verdict: Verdict, fit: Fit, gains: np.ndarray, sizes: np.ndarray) -> Blend:
    """Return the channel of a verdict.

    Args:
        fit: the verdict's, perhaps moved by a tracker.
        gains, sizes: (L, M) of its paths, and (L,) their energies an antenna.
    """
    trust = _trust(fit)
    parts = [(verdict.belief, _ingredients(fit, gains * trust[:, None].astype(np.float32)))]
    expected = _expected_nmse(fit, sizes, trust)
    if any(verdict.seats) and not fit.disturbance:  # a path in a wrong place is missing, and adds as much again
        misplaced = sum(sizes[path] * chance for path, places in enumerate(verdict.seats) for _, chance in places)
        expected = min(expected + 2 * misplaced / sizes.sum(), 1.0)
    if (rival := verdict.rival) is not None:
        parts.append((1 - verdict.belief, _ingredients(rival, rival.gains)))
        expected = _blend_error(verdict.belief, expected, _expected_nmse(rival, np.zeros(0), np.zeros(0)), parts)
    if verdict.tap is None or verdict.tap.weight < 1e-3:
        return Blend(partial(_blended, parts), expected)
    return _with_tap(fit.model.manifold, _blended(parts, 1.0), expected, verdict.tap, not verdict.doubt)


def _with_tap(manifold: Manifold, h: np.ndarray, expected: float, tap: Tap, sure: bool) -> Blend:
    """The channel `h` with the posterior mean in its loudest tap, unless a `sure` fit agrees with that."""
    change = tap.mean - (tap.shape.conj() * (1 if manifold.response is None else manifold.response)) @ h
    if sure and energy(change) < _AGREEING * tap.variance:
        return Blend(h.__mul__, expected)
    link, whole = manifold.link, tap.variance + energy(tap.mean)
    averaged = (tap.variance / whole + tap.leak * max(1 - link.pilots / link.antennas, 0)) / (1 + tap.leak)
    h = h + np.outer(tap.shape * _equaliser(manifold, tap.weight), change)
    understated = max(tap.weight * (energy(change) + tap.variance) / (whole * expected + 1e-30), 1.0)
    return Blend(h.__mul__, tap.weight * averaged + (1 - tap.weight) * expected, understated)


def _equaliser(manifold: Manifold, scale: float) -> np.ndarray:
    """(M,) or (1,): `scale` over the radio's response."""
    response = np.ones(1) if manifold.response is None else manifold.response
    return (scale * response / np.maximum(response**2, _WEAKEST_RESPONSE)).astype(np.float32)


def lighting(fit: Fit, antennas: bool) -> np.ndarray | None:
    """(L, N) each path's window with its smooth changes and, if asked, the `antennas`' errors. None if all are 1."""
    windows = fit.paths.visibility
    if fit.disturbance is None or not any(antennas or effect.label != ALL_PATHS for effect in fit.disturbance.effects):
        return windows
    factors = np.ones((len(fit), fit.model.link.antennas), np.complex64)
    for effect, errors in zip(fit.disturbance.effects, fit.disturbance.errors(fit), strict=True):
        factors[[effect.label == label or (antennas and effect.label == ALL_PATHS) for label in fit.paths.labels]] += (
            errors
        )
    return factors if windows is None else factors * windows


def _trust(fit: Fit) -> np.ndarray:
    """(L,) the weight of each path in the channel: the chance that it is there, times the Wiener factor of its fit."""
    if fit.disturbance:  # whatever the weights left out would be missing from the disturbance's estimate too
        return np.ones(len(fit))
    unknowns = 1 + fit.model.unknowns / 2
    wiener = 1 - unknowns / np.maximum(fit.deletion_costs / fit.noise, unknowns)
    return np.where(fit.paths.terms == 1, expit(_TRUST_SLOPE * fit.margins) * wiener, 1)


def _ingredients(fit: Fit, gains: np.ndarray) -> tuple[Any, ...]:
    """The arguments of `_channel`. They are small, so a result that is kept does not keep its whole fit."""
    diffuse = None
    if fit.disturbance and fit.disturbance.diffuse:
        diffuse = partial(fit.disturbance.diffuse.channel, fit.white_residual[: fit.y.size].reshape(fit.y.shape))
    return fit.model.manifold, fit.paths.points, gains, lighting(fit, True), diffuse


def _blend_error(belief: float, paths: float, linear: float, parts: list[tuple[float, Any]]) -> float:
    """The NMSE of a mixture: the mean of its two parts' own, and the spread between them."""
    mean = belief * paths + (1 - belief) * linear
    if belief * (1 - belief) < 1e-4:
        return mean
    a, b = (_channel(1.0, *ingredients) for _, ingredients in parts)
    return min(mean + belief * (1 - belief) * energy(a - b) / max(energy(a), energy(b), 1e-30), 1.0)


def _blended(parts: list[tuple[float, Any]], scale: float) -> np.ndarray:
    h, *others = (_channel(weight * scale, *ingredients) for weight, ingredients in parts)
    return sum(others, h)


def _channel(
    scale: float, manifold: Manifold, points: Points, gains: np.ndarray, windows: np.ndarray | None, diffuse: Any
) -> np.ndarray:
    h = manifold.channel(points, gains * np.float32(scale), windows)
    if diffuse is not None:
        h += diffuse() * _equaliser(manifold, scale)[:, None]
    return h


def _expected_nmse(fit: Fit, sizes: np.ndarray, trust: np.ndarray) -> float:
    """The posterior's mean squared error over the channel's energy. `sizes` (L,) are the paths' energies an antenna.

    Each complex unknown of a path takes up one noise variance of the energy that sets the path apart from all else.
    """
    terms, sizes = fit.paths.terms, sizes * fit.model.link.antennas
    slack = TOLERANCE / min(max(len(fit), 1), FEW_PATHS)  # what refinement may have left to each path
    unknowns = np.where(terms > 0, terms, fit.y.shape[1]) + min(fit.model.unknowns, 4) / 2 + slack
    shares = np.minimum(unknowns * fit.noise / (np.maximum(fit.deletion_costs, 0) + 1e-30), 1)
    error, total = float(sizes @ (shares + trust * (1 - trust) * (trust < 1 - shares))), float(sizes.sum())
    if fit.disturbance:
        whole, missed = fit.disturbance.channel_error(fit)
        seen = float(sizes @ np.minimum(unknowns * fit.noise / (fit.energies + 1e-30), 1))
        if fit.slots and fit.slots.variance == ANY_PHASE:  # the slots' phases take up some of what the frame shows
            taps = len(fit.y) * (1 + float(fit.spreads[fit.energies.argmax()])) * len(fit)
            missed += (whole - missed) * min(1.0, (fit.slots.phases_used + fit.used) / taps)
        error, total = missed + max(error * missed / (whole + 1e-30), seen), total + whole
    return min(error / total, 1.0) if total else 1.0
