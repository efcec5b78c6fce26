"""Errors of the antennas in the few patterns by which a calibration's own captures disagreed.

Hardware that drifted while it was calibrated tends to go on drifting in the same way. A few pilots cannot show an error
on every antenna, but they can show the sizes of a few patterns, and with those allowed for, the path stands out again.
"""

from __future__ import annotations

import math

from ..linear import energy
from . import multistart
from .diffuse import Diffuse
from .disturbance import ALL_PATHS, DRIFT, MOST_VARIANCE, Effect
from .fit import Fit
from .growth import Growth
from .margins import crowd, spatial_margin
from .paths import Paths
from .residual import Residual
from .settling import disturbed, settled

_STARTS, _SETTLED = 64, 3  # chosen: other places that are tried for a narrow path, and how many of them are settled
_ROUNDS = 2  # chosen


def drifted(fit: Fit) -> tuple[Fit, list[tuple[Paths, float]]] | None:
    """Return the fit with the drift in place of any other errors, if its paths then stand out more than in `fit`.

    The strongest path may have moved. Fits go by their `spatial_margin`, since the drift says nothing about the band.
    With the fit come that path's other places, and the nats by which each is worse.
    """
    present = spatial_margin(fit) if len(fit) else -math.inf
    fit = fit.with_disturbance(None) if len(fit) else Growth(1, plain=True).grown(fit.with_disturbance(None))
    if not len(fit):
        return None
    leader, trials = int(fit.energies.argmax()), [_with_drift(fit)]
    if multistart.narrow(fit)[leader]:
        members, own = crowd(fit, leader), fit.paths.take([leader])
        others = multistart.starts(multistart.alone(fit, members), float(own.delay[0]), _STARTS, near=True)
        trials += [
            _with_drift(fit.select(~members).extended(start)) for start in (Paths.new(own.points, own.delay), *others)
        ]
    finished = [settled(_with_the_rest(trial)) for trial in sorted(trials, key=spatial_margin)[-_SETTLED:]]
    best = max((trial for trial in finished if len(trial)), key=spatial_margin, default=None)
    if best is None or (margin := spatial_margin(best)) < max(present, 0) + 1:
        return None
    places = [(other.paths.take([int(other.energies.argmax())]), other) for other in finished if len(other)]
    return best, [
        (path, margin - spatial_margin(other))
        for path, other in places
        if fit.model.aperture.distance(path.points, best.paths.points).min() > 1
    ]


def _with_drift(fit: Fit) -> Fit:
    floor = Residual(fit).floor
    variance = min(max(fit.left - floor * fit.free, floor) / (energy(fit.signal()) + 1e-30), MOST_VARIANCE)
    for _ in range(_ROUNDS):  # the drift acts on the paths as they stand
        fit = disturbed(fit, [Effect(ALL_PATHS, DRIFT, variance / fit.noise)], None).refined(multistart.ROUGH)
    return fit


def _with_the_rest(fit: Fit) -> Fit:
    assert fit.disturbance is not None
    rest = Residual(fit, fit.disturbance.weighed(fit.white_residual))
    return fit if rest.quiet else disturbed(fit, fit.disturbance.effects, Diffuse(fit.model, rest.z))
