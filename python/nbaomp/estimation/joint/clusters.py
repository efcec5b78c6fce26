"""The posterior over smooth beams, such as a horn's, for a `Snapshot`. Each is a covariance over the antennas:

    S = D K D^H,    D = diag(spot * wave)

The wave comes from one direction, the spot is a Gaussian envelope, and K is a smooth kernel, from a constant to the
identity. The mean of the candidates' linear estimates, each weighed by its posterior, is the MMSE estimate.
"""

from __future__ import annotations

import math
from functools import lru_cache, partial

import numpy as np
from scipy.special import logsumexp

from ...model.aperture import Points
from ...model.checks import listed
from ..linear import lazy, power
from .diffuse import Spatial
from .model import Model
from .shapes import DETAILS, coarse_spots, smooth_basis, spots
from .snapshot import Candidates, Snapshot, likeliest, total

_STRAY = 0.003  # chosen: the share of a beam's power that is spread evenly, 25 dB down
_BUDGET = 4096  # directions times P^2: a chosen limit. With more pilots, the best few directions are easier to find
_FEWEST_DIRECTIONS = 3  # chosen
_RULED_OUT = -12.0  # nats: chosen. A direction that is this unlikely under every spot is not tried


class _Beams:
    """The candidates of one link.

    Attributes:
        waves: (D, N) from the far directions. `spots`: (E, N), of mean square 1, the first one flat.
        kernels: a root (N, ...) of each K but the identity.
        norms: (E, D) the energy through the beams of each wave under each spot.
        variances: (D, E) of the delay across the array, taps^2.
    """

    def __init__(self, model: Model, weights: np.ndarray) -> None:
        search, antennas = model.search, model.link.antennas
        cosines = search.points.cosines[search.ring == 0]
        self.waves, lags = search.tap_waves(Points.of(cosines, np.zeros(len(cosines))))
        envelopes = np.vstack([np.ones(antennas), spots(model, coarse_spots(model))])
        self.spots = (envelopes / np.sqrt(power(envelopes).mean(1, keepdims=True))).astype(np.float32)
        self.kernels = [np.ones((antennas, 1), np.complex64), *(smooth_basis(model, detail) for detail in DETAILS)]
        self.norms = np.array([power(self.waves @ (weights * spot).T).sum(1) for spot in self.spots]) + 1e-30
        self.variances = self.spread(lags)
        roots = weights * self.spots[:, None]
        self.rough = roots @ roots.conj().swapaxes(1, 2)
        self.most = max(_BUDGET // len(weights) ** 2, _FEWEST_DIRECTIONS)
        self.seen = partial(_seen, roots, self.kernels)
        self.seen_from = lru_cache(2 * self.most)(lambda direction: self.seen(self.waves[direction]))

    def spread(self, lags: np.ndarray) -> np.ndarray:
        shares = power(self.spots).T / self.spots.shape[1]
        return (lags * lags) @ shares - (lags @ shares) ** 2


def _seen(roots: np.ndarray, kernels: list[np.ndarray], wave: np.ndarray) -> np.ndarray:
    """(E kernels, P, P): F S F^H for one `wave`, from `roots` (E, P, N) that are F times each spot."""
    steered = (roots * wave).reshape(-1, len(wave))
    parts = [(steered @ root).reshape(*roots.shape[:2], -1) for root in kernels]
    return np.stack([part @ part.conj().swapaxes(1, 2) for part in parts], 1).reshape(-1, *(roots.shape[1],) * 2)


class Cluster:
    """Args:
        hints: points whose waves are tried, beside those of the far directions.

    Attributes:
        evidence: the log of the Bayes factor of one beam over the diffuse part.
    """

    def __init__(self, snapshot: Snapshot, hints: Points) -> None:
        model = snapshot.model
        if "beams" not in model.cache:
            model.cache["beams"] = _Beams(model, snapshot.weights)
        self._snapshot, self._beams = snapshot, (beams := model.cache["beams"])
        narrow = snapshot.narrowness(beams.variances)
        whole = total(narrow)  # the prior is that of the beams which are as narrow as the frame
        matches = power(
            (beams.spots * (snapshot.taps[0].conj() @ snapshot.weights).astype(np.complex64)) @ beams.waves.T
        )
        scores = np.where(_RULED_OUT + narrow.max() < narrow.T, matches / beams.norms, 0).max(0)
        chosen = [d for d in listed(np.argsort(-scores)[: beams.most]) if scores[d] > 0]
        waves, lags = model.search.tap_waves(hints)
        self._waves = np.vstack([beams.waves[chosen], waves])
        self._seen = [*map(beams.seen_from, chosen), *map(beams.seen, waves)]
        hinted = snapshot.narrowness(beams.spread(lags)) - math.log(model.search.ring.max() + 1)
        self._priors = np.vstack([narrow[chosen], hinted])[..., None] - whole - math.log(len(beams.kernels) + 1)
        self._logs = self._priors + self._ratios(self._seen, 0)
        for tap in range(1, len(snapshot.taps)):
            self._add(tap)
        self.evidence = total(self._logs)

    def _ratios(self, seen: list[np.ndarray], tap: int) -> np.ndarray:
        """(D, E, kernels + 1), the last being the identity."""
        rough = self._snapshot.ratios(self._beams.rough, _STRAY, tap)[:, None]
        smooth = (self._snapshot.ratios(each, _STRAY, tap).reshape(len(rough), -1) for each in seen)
        return np.array([np.hstack([each, rough]) for each in smooth])

    def _add(self, tap: int) -> None:
        """A weaker tap is as likely diffuse as it is a part of the same beam, with any kernel."""
        likely = np.flatnonzero(self._logs.max((1, 2)) > self._logs.max() + _RULED_OUT)
        ratios = self._ratios([self._seen[d] for d in likely], tap)
        self._logs[likely] += np.logaddexp(0, logsumexp(ratios, 2, keepdims=True) - math.log(ratios.shape[2]))
        self._logs -= math.log(2)

    def split(self, shape: np.ndarray, alike: float) -> tuple[float, float]:
        """Return the parts of `evidence` from the beams that correlate with `shape` (N,) by `alike`, and the others."""
        matches = power((self._waves * shape.conj()) @ self._beams.spots.T)
        same = (matches > alike * power(shape).sum() * power(self._waves) @ power(self._beams.spots).T)[..., None]
        same = same & (np.arange(self._logs.shape[2]) < len(self._beams.kernels))
        return total(self._logs[same]), total(self._logs[~same])

    @lazy
    def candidates(self) -> Candidates:
        """The likeliest beams."""
        beams, back, crosses = self._beams, self._snapshot.weights.conj().T, []
        index, logs = likeliest(self._logs)
        for direction, spot, kind in zip(*index, strict=True):
            row, root = (self._waves[direction] * beams.spots[spot])[:, None], [*beams.kernels, None][kind]
            inner = row.conj() * back
            crosses.append(row * (inner if root is None else root @ (root.T @ inner)))
        return Candidates(logs, np.array(crosses) + _STRAY * back, np.full(len(logs), len(back) * (1 + _STRAY)))

    def spatial(self) -> Spatial:
        """Return a covariance whose linear estimate is the posterior mean, with even odds on the diffuse part."""
        snapshot = self._snapshot
        mean, filters, _ = snapshot.mixed(self.candidates)
        price = snapshot.ratios(mean[None].astype(np.complex64), 0.0)[0] - total([0, self.evidence]) + math.log(2)
        cross = filters @ (mean + np.eye(len(mean)) / snapshot.levels[0]) * snapshot.scale
        found = Spatial.of(mean, cross, len(cross) * snapshot.scale**2, max(price, 0))
        return found._replace(rotation=found.rotation @ snapshot.diffuse.spatial.rotation)
