"""Turn a verdict into a result: the paths as antenna 0 sees them, the channel, and the error to expect of it."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit

from ...model.aperture import Points, path_difference
from ...model.link import SPEED_OF_LIGHT
from ..compiled import kernel, turned
from ..dictionary.manifold import Manifold
from ..linear import energy, power
from ..places import located
from ..result import Result, decibels_of, snr_over
from . import tracking
from .disturbance import ALL_PATHS
from .fit import TOLERANCE, Fit
from .margins import crowded
from .multistart import shaping
from .roughness import owners, shrunk_gains
from .slots import ANY_PHASE
from .tracking import Track
from .verdict import Verdict, antenna_variance

_TRUST_SLOPE = 0.7  # fitted on emulated scenes at 0 dB: a path's margin in nats overstates its log odds a little
_SCATTERED = 0.1  # of the paths' energy: chosen. A frame that leaves more to the Gaussian parts is checked for mistakes
_CONVERGING = 4.0  # standard errors: chosen. A wavefront that bends the wrong way by this much is suspect
_WEAKEST_RESPONSE = 0.01  # of the mean power: a chosen floor when the radio's response is divided out


def describe(verdict: Verdict, listed: np.ndarray | None, last: Track | None, age: int, elapsed: float) -> Result:
    """Return the result of a frame, with the identities and the memory that its paths had in the track `last`.

    Args:
        listed: (L,) which components of the fit to report as paths, if not those that `owners` finds.
    """
    fit, model = verdict.fit, verdict.fit.model
    covariances, size = fit.covariances(), model.dimensions + 1
    trust = _trust(fit)
    for path, places in enumerate(verdict.seats):
        for other, chance in places:
            step = other.points.coordinates[0] - fit.paths.points.coordinates[path]
            covariances[path, :size, :size] += chance * np.outer(step, step)
    track = tracking.follow(last, fit, covariances, age, elapsed, not verdict.doubt and len(fit) > 0)
    states, spreads = track.states[: len(fit)], track.covariances[: len(fit)]
    if last is None:
        states, spreads = fit.paths.points.coordinates, np.ascontiguousarray(covariances[:, :size, :size])
    elif fit.disturbance or verdict.doubt:  # errors of the array stay from frame to frame, so they do not average out
        spreads = spreads.copy()
        spreads[:, :size, :size] = covariances[:, :size, :size]
    else:
        fit = fit.moved(tracking.confined(model, states[:, :size]), covariances)

    gains, delay = shrunk_gains(fit)
    shown = np.flatnonzero(owners(fit) == np.arange(len(fit)) if listed is None else listed)
    if verdict.belief < 0.5 and listed is None:
        shown = shown[np.argsort(-fit.energies[shown])[:1]]
    visibility, sizes = _windows(fit, False), power(gains).sum(1).astype(float)
    if visibility is not None:
        sizes *= power(visibility).mean(1)
    shown = shown[np.argsort(-sizes[shown])]
    points = fit.paths.points.take(shown)

    parts = [(verdict.belief, _ingredients(fit, gains * trust[:, None].astype(np.float32)))]
    expected, explanation = _expected_nmse(fit, sizes, trust), fit
    if any(verdict.seats) and not fit.disturbance:  # a path in a wrong place is missing, and adds as much again
        misplaced = sum(sizes[path] * chance for path, places in enumerate(verdict.seats) for _, chance in places)
        expected = min(expected + 2 * misplaced / sizes.sum(), 1.0)
    if (rival := verdict.rival) is not None:
        parts.append((1 - verdict.belief, _ingredients(rival, rival.gains)))
        linear = _expected_nmse(rival, np.zeros(0), np.zeros(0))
        expected = _blend_error(verdict.belief, expected, linear, parts)
        explanation = rival if verdict.belief < 0.5 else fit
    return Result(
        link=model.link,
        channel=partial(_blended, parts),  # type: ignore[arg-type]
        snr_db=snr_over(energy(fit.y) / fit.y.size, explanation.noise),
        gain_model="diffuse" if verdict.belief < 0.5 else _gain_model(fit, len(shown)),
        converged=not verdict.doubt,
        path_id=track.ids[shown],
        expected_nmse_db=decibels_of(expected),
        diagnosis=verdict.doubt,
        antenna_error=math.sqrt(antenna_variance(explanation)),
        beam_phase_error=math.degrees(fit.slots.values[:, 0].std())
        if fit.slots and fit.slots.variance != ANY_PHASE
        else 0.0,
        visibility=None
        if visibility is None
        else (np.abs(visibility) / np.abs(visibility).max(1, keepdims=True))[shown].astype(float),
        _track=track,
        _disturbed=fit.disturbance is not None,
        _strained=not age and _strained(fit, covariances),
        **_gains_and_delays(fit, points, gains[shown], delay[shown]),
        **located(model.aperture, points, model.setup.sector, states[shown], spreads[shown]),
    )


def _gain_model(fit: Fit, shown: int) -> str:
    return "per-subcarrier" if len(fit.span) else "flat" if fit.flat and shown == len(fit) else "smooth"


def _windows(fit: Fit, antennas: bool) -> np.ndarray | None:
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


def _gains_and_delays(fit: Fit, points: Points, gains: np.ndarray, delay: np.ndarray) -> dict[str, Any]:
    """Each path's gain and delay at antenna 0."""
    manifold, delays, aperture, link = fit.model.manifold, fit.model.delays, fit.model.aperture, fit.model.link
    along = aperture.directions(points.cosines) @ aperture.antennas[0]
    excess, taper = path_difference(along, aperture.squares[0], points.inverse_range)
    band = float(link.frequencies[0]), manifold.centre, link.carrier
    period = delays.period if delays.periodic else 0.0
    gain, wrapped = _at_first(gains, delay, delays.cycles, excess / SPEED_OF_LIGHT, delays.tap, period, *band)
    return {"delay": wrapped, "gain": gain * taper}


@kernel
def _at_first(
    gains: np.ndarray,
    delay: np.ndarray,
    cycles: np.ndarray,
    extra: np.ndarray,
    tap: float,
    period: float,
    lowest: float,
    centre: float,
    carrier: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each path's `gains` at the carrier, and its delay in seconds, `extra` seconds from the centre."""
    gain, wrapped = np.zeros(len(delay), np.complex128), np.empty(len(delay))
    for path in range(len(delay)):
        lag = delay[path] * tap
        wrapped[path] = (lag + extra[path]) % period if period else lag + extra[path]
        # Wrapping the delay turns the gain, unless the carrier is itself on the comb of subcarriers.
        turns = (lowest - centre) * lag + lowest * extra[path] - (lowest - carrier) * wrapped[path]
        for m in range(len(cycles)):
            gain[path] += gains[path, m] * turned(turns - cycles[m] * delay[path])
        gain[path] *= centre / (carrier * len(cycles))
    return gain, wrapped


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
    return fit.model.manifold, fit.paths.points, gains, _windows(fit, True), diffuse


def _blend_error(belief: float, paths: float, linear: float, parts: list[tuple[float, Any]]) -> float:
    """The NMSE of a mixture: the mean of its two parts' own, and the spread between them."""
    mean = belief * paths + (1 - belief) * linear
    if belief * (1 - belief) < 1e-4:
        return mean
    a, b = (_channel(1.0, *ingredients) for _, ingredients in parts)
    return min(mean + belief * (1 - belief) * energy(a - b) / max(energy(a), energy(b), 1e-30), 1.0)


def _strained(fit: Fit, covariances: np.ndarray) -> bool:
    """Whether the fit needed anything that a mistake in the input could have caused."""
    if not len(fit) or not fit.flat or any(fit.paths.windows):
        return len(fit) > 0
    if fit.disturbance and energy(fit.residual) - fit.noise * fit.y.size > _SCATTERED * fit.energies.sum():
        return True
    leader = int(fit.energies.argmax())
    converging = fit.overshoot(covariances)[leader] ** 2 > _CONVERGING**2 * covariances[leader, -2, -2]
    return bool(converging or (crowded(fit) and shaping(fit, leader).sum() > 1))


def _blended(parts: list[tuple[float, Any]], scale: float) -> np.ndarray:
    h, *others = (_channel(weight * scale, *ingredients) for weight, ingredients in parts)
    return sum(others, h)


def _channel(
    scale: float, manifold: Manifold, points: Points, gains: np.ndarray, windows: np.ndarray | None, diffuse: Any
) -> np.ndarray:
    h = manifold.channel(points, gains * np.float32(scale), windows)
    if diffuse is not None:
        response = np.ones(1) if manifold.response is None else manifold.response
        h += diffuse() * (scale * response / np.maximum(response**2, _WEAKEST_RESPONSE))[:, None].astype(np.float32)
    return h


def _expected_nmse(fit: Fit, sizes: np.ndarray, trust: np.ndarray) -> float:
    """The posterior's mean squared error over the channel's energy. `sizes` (L,) are the paths' energies an antenna.

    Each complex unknown of a path takes up one noise variance of the energy that sets the path apart from all else.
    """
    terms, sizes = fit.paths.terms, sizes * fit.model.link.antennas
    unknowns = (
        np.where(terms > 0, terms, fit.y.shape[1]) + min(fit.model.unknowns, 4) / 2 + TOLERANCE / max(len(fit), 1)
    )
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
