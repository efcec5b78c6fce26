"""How the strongest path of a fit stands in the posterior of a `Snapshot`.

The frame is diffuse, one smooth beam (`clusters`), or one path on an imperfect array (`sources`). The candidates that
look like the fit's path speak for it, and all others against it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..linear import energy
from . import multistart
from .clusters import Cluster
from .diffuse import Diffuse
from .disturbance import ALL_PATHS, DRIFT, Effect
from .evidence import path_prior
from .fit import Fit
from .margins import crowd, crowd_margins
from .paths import Paths
from .residual import Residual
from .settling import disturbed
from .snapshot import Snapshot, total
from .sources import Place, Sources

_ALIKE = 0.5  # derived: the squared correlation within a beam's half-power width
_OTHER_PLACES = 6  # chosen
_ECHO = 0.03  # of the frame: chosen. Other paths that hold more reach into the loudest tap, which no candidate allows
_LAPLACE = 7.5  # nats: chosen, by how much the best of a greedy search may overstate its evidence
_WORTH_A_FIT = -2.0  # nats: chosen, the log odds from which the likeliest place is fitted


class Tap(NamedTuple):
    """The posterior of the channel in the loudest tap."""

    shape: np.ndarray  # (M,) the tap's unit vector across the band
    mean: np.ndarray  # (N,)
    variance: float  # summed over the antennas
    leak: float  # the energy in all other taps over that in this one
    weight: float  # the chance that the fit is no finer than the candidates


class Standing(NamedTuple):
    fit: Fit
    margin: float  # nats: the log odds of its paths, here or in their other places, against no paths
    places: tuple[tuple[Paths, float], ...] = ()  # the strongest path's other places, and the nats each is less likely
    tap: Tap | None = None

    @property
    def odds(self) -> float:
        """Nats: of the paths as they are, against everything else."""
        others = [-extra for _, extra in self.places]
        return -total([total([0.0, *others]) - self.margin, *others])


def best_standing(fit: Fit, rival: Fit, snapshot: Snapshot, cluster: Cluster) -> Standing | None:
    """Return the standing of `fit`, or of a fit with one path at the likeliest place if that is better.

    It is None if the snapshot says nothing about the strongest path.
    """
    if len(fit) and not crowd(fit, int(fit.energies.argmax()))[snapshot.owner(fit)]:
        return None
    posterior = _Posterior(snapshot, cluster)
    best, place = posterior.standing(fit, rival) if len(fit) else None, posterior.sources.best(_ALIKE)
    odds = place.evidence + posterior.prior - posterior.evidence
    if odds > _WORTH_A_FIT and (best is None or best.odds < odds):
        other = posterior.standing(_placed(fit, snapshot, place), rival)
        if best is None or other.odds > best.odds + 1:
            return other
    return best


def alike(path: Paths, fit: Fit, number: int) -> bool:
    """Return whether the array sees a `path` as it sees one of a fit, at the band's centre."""
    a, b = fit.model.manifold.waves(fit.paths.take([number]).joined(path).points)[0]
    return bool(abs(np.vdot(a, b)) ** 2 > _ALIKE * energy(a) * energy(b))


class _Posterior:
    """Attributes:
    prior: the log odds of either kind of candidate against the diffuse part.
    evidence: of all three together, over that of the diffuse part.
    """

    def __init__(self, snapshot: Snapshot, cluster: Cluster) -> None:
        self.snapshot, self.cluster, self.sources = snapshot, cluster, Sources(snapshot)
        self.prior = path_prior(snapshot.model.setup.calibrated)
        self.evidence = total([0.0, cluster.evidence + self.prior, self.sources.evidence + self.prior])

    def standing(self, fit: Fit, rival: Fit) -> Standing:
        leader, prior = int(fit.energies.argmax()), self.prior
        path, (own, *others) = fit.paths.take([leader]), crowd_margins(fit)
        beside = any(others) and fit.energies[~crowd(fit, leader)].sum() > _ECHO * fit.y.size
        if crowd(fit, leader).sum() > 1:  # no candidate has several paths, so they all speak against a crowd
            margin = min(own + sum(others) - self.evidence, rival.cost - fit.cost) + prior
            return Standing(fit, margin, (), None if beside else self._tap(margin))
        shape = fit.model.manifold.waves(path.points, path.visibility)[0][0]
        like_it, beams = self.cluster.split(shape, _ALIKE)
        here, places, anywhere = self.sources.split(shape, _ALIKE, _OTHER_PLACES)
        finer = min(own, rival.cost - fit.cost + total([0.0, self.cluster.evidence])) - _LAPLACE
        here = total([here, like_it, finer])
        margin = total([here, *(place.evidence for place in places)]) + sum(others) - total([-prior, beams, anywhere])
        return Standing(
            fit,
            margin,
            tuple((path._replace(points=place.point), here - place.evidence) for place in places),
            None if beside else self._tap(finer + prior - self.evidence),
        )

    def _tap(self, odds: float) -> Tap:
        """`odds` are those of the fit against all candidates, in nats."""
        snapshot, kinds = self.snapshot, (self.cluster.candidates, self.sources.candidates)
        _, filters, whole = snapshot.mixed(*(kind._replace(logs=kind.logs + self.prior) for kind in kinds))
        size = snapshot.size * snapshot.scale
        mean = (size * filters @ snapshot.taps[0]).astype(np.complex64)
        return Tap(snapshot.shape, mean, size**2 * whole - energy(mean), snapshot.leak, math.exp(-total([0.0, odds])))


def _placed(fit: Fit, snapshot: Snapshot, place: Place) -> Fit:
    """The fit with one path at `place`, under the errors that go with it, for the crowd of its strongest."""
    keep = ~crowd(fit, int(fit.energies.argmax())) if len(fit) else np.zeros(0, bool)
    fit = Fit(fit.model, fit.y, fit.paths.take(np.flatnonzero(keep))).extended(Paths.new(place.point, [snapshot.delay]))
    floor, sizes = Residual(fit).floor, ((0, place.stray), (DRIFT, place.drift))
    effects = [Effect(ALL_PATHS, detail, variance / floor) for detail, variance in sizes if variance]
    fit = disturbed(fit, effects, None)
    assert fit.disturbance is not None
    if not (rest := Residual(fit, fit.disturbance.weighed(fit.white_residual))).quiet:
        fit = disturbed(fit.with_disturbance(None), effects, Diffuse(fit.model, rest.z))
    return fit.refined(multistart.ROUGH)
