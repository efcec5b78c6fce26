"""Turn a verdict into a result: the paths as antenna 0 sees them, the channel, and the error to expect of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...model.aperture import Points, path_difference
from ...model.link import SPEED_OF_LIGHT
from ..compiled import kernel, turned
from ..linear import energy, power, shares
from ..places import located
from ..result import Result, decibels_of, snr_over
from . import tracking
from .blend import blend, lighting
from .disturbance import antenna_variance
from .fit import Fit
from .gauge import gauge_covariances, gauge_nmse
from .margins import crowded
from .model import Model
from .multistart import shaping
from .roughness import owners, shrunk_gains
from .slots import ANY_PHASE
from .tracking import Track
from .verdict import Verdict

_SCATTERED = 0.1  # of the paths' energy: chosen. A frame that leaves more to the Gaussian parts is checked for mistakes
_CONVERGING = 4.0  # standard errors: chosen. A wavefront that bends the wrong way by this much is suspect


class Finding(NamedTuple):
    """One user's frame, once it has been judged."""

    verdict: Verdict
    listed: np.ndarray | None  # (L,) which components of the fit to report as paths, if not those that `owners` finds
    last: Track | None  # which holds the identities and the memory of its paths
    age: int  # frames since the last full search
    elapsed: float  # s since the frame of `last`


class _Filtered(NamedTuple):
    fit: Fit
    track: Track
    covariances: np.ndarray  # (L, unknowns, unknowns) from this frame alone
    states: np.ndarray  # (L, S): the points' coordinates, and if they are tracked their rates
    spreads: np.ndarray  # (L, S, S)


class _Shown(NamedTuple):
    """The paths that are reported, as the array's centre sees them."""

    coordinates: np.ndarray
    gains: np.ndarray
    delay: np.ndarray
    states: np.ndarray
    spreads: np.ndarray


def describe(findings: Sequence[Finding]) -> list[Result]:
    """Return the result of each of several users' frames on one link."""
    drafts = [_drafted(*each) for each in zip(findings, list(map(_filtered, findings)), strict=True)]
    for width in {shown.states.shape[1] for _, shown in drafts}:
        alike = [(fields, shown) for fields, shown in drafts if shown.states.shape[1] == width]
        everyone = _Shown(*map(np.concatenate, zip(*(shown for _, shown in alike), strict=True)))
        counts = [len(shown.delay) for _, shown in alike]
        for name, values in _path_fields(findings[0].verdict.fit.model, everyone).items():
            for (fields, _), own in zip(alike, shares(values, counts), strict=True):
                fields[name] = own
    return [Result(**fields) for fields, _ in drafts]


def _filtered(finding: Finding) -> _Filtered:
    """The fit and its errors after the tracker has had its say."""
    verdict, _, last, age, elapsed = finding
    fit, model = verdict.fit, verdict.fit.model
    covariances, size = fit.covariances(), model.dimensions + 1
    for path, places in enumerate(verdict.seats):
        for other, chance in places:
            step = other.points.coordinates[0] - fit.paths.points.coordinates[path]
            covariances[path, :size, :size] += chance * np.outer(step, step)
    track = tracking.follow(last, fit, covariances, age, elapsed, not verdict.doubt and len(fit) > 0)
    states, spreads = track.states[: len(fit)], track.covariances[: len(fit)]
    if last is None:
        states, spreads = fit.paths.points.coordinates, covariances[:, :size, :size]
    elif fit.disturbance or verdict.doubt:  # errors of the array stay from frame to frame, so they do not average out
        spreads = spreads.copy()
        spreads[:, :size, :size] = covariances[:, :size, :size]
    else:
        fit = fit.moved(tracking.confined(model, states[:, :size]), covariances)
    return _Filtered(fit, track, covariances, states, spreads)


def _drafted(finding: Finding, filtered: _Filtered) -> tuple[dict[str, Any], _Shown]:
    """The fields of the `Result` but for `_path_fields`, and the paths that those are to describe."""
    (verdict, listed, _, age, _), (fit, track, covariances, states, spreads) = finding, filtered
    model, (gains, delay) = fit.model, shrunk_gains(fit)
    shown = np.flatnonzero(owners(fit) == np.arange(len(fit)) if listed is None else listed)
    if verdict.belief < 0.5 and listed is None:
        shown = shown[np.argsort(-fit.energies[shown])[:1]]
    visibility, sizes = lighting(fit, False), power(gains).sum(1).astype(float)
    if visibility is not None:
        sizes *= power(visibility).mean(1)
    shown = shown[np.argsort(-sizes[shown])]
    points = fit.paths.points.take(shown)

    channel, expected, understated = blend(verdict, fit, gains, sizes)
    spreads, size = understated * spreads[shown], model.dimensions + 1
    if model.setup.blind_variance:
        expected = min(expected + gauge_nmse(model), 1.0)
        spreads[:, :size, :size] += gauge_covariances(model, points)
    explanation = verdict.rival if verdict.rival is not None and verdict.belief < 0.5 else fit
    noisy = fit.slots if fit.slots and fit.slots.variance != ANY_PHASE else None
    fields = {
        "link": model.link,
        "channel": channel,
        "snr_db": snr_over(energy(fit.y) / fit.y.size, explanation.noise),
        "gain_model": "diffuse" if verdict.belief < 0.5 else _gain_model(fit, len(shown)),
        "converged": not verdict.doubt,
        "path_id": track.ids[shown],
        "expected_nmse_db": decibels_of(expected),
        "diagnosis": verdict.doubt,
        "antenna_error": math.sqrt(antenna_variance(explanation)),
        "beam_phase_error": math.degrees(noisy.values[:, 0].std()) if noisy else 0.0,
        "_track": track,
        "_disturbed": fit.disturbance is not None,
        "_strained": not age and _strained(fit, covariances),
    }
    if visibility is not None:
        fields["visibility"] = (np.abs(visibility) / np.abs(visibility).max(1, keepdims=True))[shown].astype(float)
    return fields, _Shown(points.coordinates, gains[shown], delay[shown], states[shown], spreads)


def _gain_model(fit: Fit, shown: int) -> str:
    return "per-subcarrier" if len(fit.span) else "flat" if fit.flat and shown == len(fit) else "smooth"


def _path_fields(model: Model, shown: _Shown) -> dict[str, np.ndarray]:
    """Each path's place and its errors, and its gain and delay at antenna 0."""
    manifold, delays, aperture, link = model.manifold, model.delays, model.aperture, model.link
    points, gains, delay = Points(shown.coordinates), shown.gains, shown.delay
    along = aperture.directions(points.cosines) @ aperture.antennas[0]
    excess, taper = path_difference(along, aperture.squares[0], points.inverse_range)
    band = float(link.frequencies[0]), manifold.centre, link.carrier
    period = delays.period if delays.periodic else 0.0
    gain, wrapped = _at_first(gains, delay, delays.cycles, excess / SPEED_OF_LIGHT, delays.tap, period, *band)
    places = located(aperture, points, model.setup.sector, shown.states, shown.spreads)
    return {"delay": wrapped, "gain": gain * taper, **places}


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


def _strained(fit: Fit, covariances: np.ndarray) -> bool:
    """Whether the fit needed anything that a mistake in the input could have caused."""
    if not len(fit) or not fit.flat or any(fit.paths.windows):
        return len(fit) > 0
    if fit.disturbance and energy(fit.residual) - fit.noise * fit.y.size > _SCATTERED * fit.energies.sum():
        return True
    leader = int(fit.energies.argmax())
    converging = fit.overshoot(covariances)[leader] ** 2 > _CONVERGING**2 * covariances[leader, -2, -2]
    return bool(converging or (crowded(fit) and shaping(fit, leader).sum() > 1))
