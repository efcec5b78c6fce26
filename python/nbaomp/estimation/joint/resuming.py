"""Fit the last frame's paths to the next frame, for all tracked users at once."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.aperture import Points
from ..compiled import kernel
from ..delays import peak_delay
from ..linear import power, shares
from . import starts
from .diffuse import Diffuse
from .fit import Fit
from .model import Model
from .paths import Paths
from .residual import Residual
from .settling import disturbed, pruned, settled_together
from .slots import Slots
from .tracking import WINDOW, Track, confined

_STEADY_WINDOW = 1  # taps: chosen. How far a path is sought from its predicted delay
_STEADY_GAP = 2.5  # chosen: after a pause of more frames than this, the prediction of a delay is not relied on
_NOISIER = 4.0  # chosen: a fit that leaves this many times the noise of the last frame no longer holds
_UNREFINED = 12.0  # nats: chosen. A predicted path is dropped at once only if it falls this far short of its price


class Followed(NamedTuple):
    """A user whose track has a fit."""

    y: np.ndarray  # (P, M)
    track: Track
    elapsed: float  # s since the track's frame

    @property
    def last(self) -> Fit:
        assert self.track.fit is not None
        return self.track.fit


def resumed(model: Model, users: Sequence[Followed]) -> list[tuple[Fit, bool]]:
    """Return each user's last explanation fitted to its frame, and whether that still explains all of it."""
    if not users:
        return []
    fits = settled_together([_carried(model, *each) for each in zip(users, *_predicted(model, users), strict=True)])
    return [_checked(fit, user.last) for fit, user in zip(fits, users, strict=True)]


def _predicted(model: Model, users: Sequence[Followed]) -> tuple[list[Paths], list[np.ndarray]]:
    """The last paths where they should now be, with their delays found again in the frames, and their responses.

    At 30 GHz a tap is a centimetre, so delay is what a walking user changes beyond the reach of Gauss-Newton.
    """
    size, counts = model.dimensions + 1, [len(user.last) for user in users]
    states = np.concatenate([user.track.states[:count] for user, count in zip(users, counts, strict=True)])
    gaps = np.repeat([user.elapsed for user in users], counts)
    ahead = shares(confined(model, states[:, :size] + gaps[:, None] * states[:, size:]).coordinates, counts)
    sets = [user.last.paths._replace(points=Points(own)) for user, own in zip(users, ahead, strict=True)]
    responses = model.responses(sets)
    if model.setup.sync == "beam-delay":
        return sets, responses
    groups = 1 if model.setup.sync == "frame" else model.link.slots
    matched = np.concatenate([_matched(own, user.y, groups) for user, own in zip(users, responses, strict=True)])
    timing = np.concatenate([user.track.delays[:count] for user, count in zip(users, counts, strict=True)])
    steady = np.repeat([user.elapsed < _STEADY_GAP * user.track.elapsed for user in users], counts)
    found = shares(_delays(power(model.delays.profile(matched)).sum(1), timing, gaps, steady), counts)
    return [paths._replace(delay=delay) for paths, delay in zip(sets, found, strict=True)], responses


@kernel
def _matched(responses: np.ndarray, y: np.ndarray, groups: int) -> np.ndarray:
    """(L, groups, M): the matched filter's output for each atom, summed over each run of pilots with one phase."""
    pilots, subcarriers = y.shape
    out = np.zeros((len(responses), groups, subcarriers), np.complex64)
    for path in range(len(responses)):
        for p in range(pilots):
            total, atom, z = out[path, p * groups // pilots], responses[path, 0, p], y[p]
            for m in range(subcarriers):
                total[m] += atom[m].conjugate() * z[m]
    return out


@kernel
def _delays(heights: np.ndarray, timing: np.ndarray, gaps: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """(L,) the peak of each path's `heights` (L, delays) near where `Track.delays` expects it, `gaps` seconds on.

    Once its pace is known, a faint path is sought only close to there, clear of its strong neighbours.
    """
    found = np.empty(len(heights))
    for path in range(len(heights)):
        row, paced = heights[path], not math.isnan(timing[path, 1])
        centre = round(2 * (timing[path, 0] + (timing[path, 1] * gaps[path] if paced else 0.0)))
        reach = 2 * (_STEADY_WINDOW if paced and steady[path] else WINDOW)
        best = centre - reach
        for d in range(best, centre + reach + 1):
            best = d if row[d % len(row)] > row[best % len(row)] else best
        found[path] = peak_delay(row, best)
    return found


def _carried(model: Model, user: Followed, paths: Paths, responses: np.ndarray) -> Fit:
    """The fit of the predicted `paths`, with the slots, gains and Gaussian parts that the last frame needed."""
    last, y = user.last, user.y
    fit = Fit(model, y, paths if last.flat else paths._replace(terms=np.ones_like(paths.terms)), responses=responses)
    if model.setup.sync != "frame":
        fit = starts.phased(fit, y, last.gains)
    elif last.slots:
        fit = fit.with_slots(Slots.zero(model, last.slots.variance))
    fit = pruned(fit, _UNREFINED)
    if len(fit) == len(last) and not (last.flat and last.disturbance is None):
        fit = fit.refined().with_terms(paths.terms)
        if last.disturbance:
            diffuse = last.disturbance.diffuse and Diffuse(model, fit.residual, last.disturbance.diffuse.spatial)
            fit = disturbed(fit, last.disturbance.effects, diffuse)
    return fit


def _checked(fit: Fit, last: Fit) -> tuple[Fit, bool]:
    if len(fit) != len(last):
        return fit.with_disturbance(None), False
    z = fit.residual if fit.disturbance is None else fit.disturbance.weighed(fit.white_residual)
    return fit, Residual(fit, z).quiet and fit.noise < _NOISIER * last.noise
