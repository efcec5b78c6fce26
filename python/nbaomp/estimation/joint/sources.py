"""The posterior over the place of one path on an imperfect array, for a `Snapshot`.

    S = D (1 1^T + drift U U^H) D^H + stray I,    D = diag(wave)

U holds the patterns by which a calibration's own captures disagreed, since hardware tends to go on drifting in the same
way. The sum runs over a few sizes of both errors, and over the best cells of the coarse grid, which are halved
wherever the posterior is high (adaptive quadrature).
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...model.aperture import Points
from ..dictionary.limits import OVERSAMPLING
from ..linear import lazy, power
from .disturbance import MOST_VARIANCE
from .model import Model
from .snapshot import Candidates, Snapshot, likeliest, total

_STRAYS = 0.001, 0.008, 0.04, 0.15, MOST_VARIANCE  # chosen: variances of the antennas' errors, from 2 to 40 degrees
_DRIFTS = 0.0, 0.1, MOST_VARIANCE  # chosen: variances of the drift
_BUDGET, _FEWEST_CELLS = 65536, 8  # chosen limits: cells times P^2, and cells
_ZOOMS, _ZOOMED = 3, 24  # chosen: how often the likeliest boxes are halved again, and how many
_GRID_LOSS = 0.2  # derived: about the most of a path that its nearest coarse atom misses
_CHUNK = 1 << 18  # points times antennas: chosen


class Place(NamedTuple):
    point: Points
    evidence: float  # nats: its part of the Bayes factor, with its neighbours'
    stray: float  # the likeliest variances there
    drift: float


class _Cells:
    """The coarse grid of one link.

    Attributes:
        roots: (Q, 1 + patterns, P) F D 1 and F D U.
        priors: (Q,) their logs. Each direction is as likely, and along it each octave of range.
        sizes: (Q, dimensions + 1) of each cell.
    """

    def __init__(self, model: Model, weights: np.ndarray) -> None:
        search, drift = model.search, model.setup.drift
        self.patterns = patterns = np.hstack([np.ones((weights.shape[1], 1)), *([] if drift is None else [drift])])
        self._model, self._weights = model, (patterns.T[:, None] * weights).reshape(-1, len(patterns)).T.astype("F")
        chunks = np.array_split(np.arange(len(search.ring)), 1 + len(search.ring) * len(patterns) // _CHUNK)
        self.roots = np.concatenate([self.seen(search.points.take(chunk))[1] for chunk in chunks])
        direction, shares = np.cumsum(search.ring == 0) - 1, 1 / (1.0 + search.ring)
        self.priors = np.log(shares / np.bincount(direction, shares)[direction] / (direction[-1] + 1))
        across = model.link.wavelength / (OVERSAMPLING * model.aperture.lengths)
        self.sizes = np.column_stack([np.tile(across, (len(shares), 1)), search.ring_steps[direction]])

    def seen(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """Return what the points put into one tap: at the antennas (Q, N), of mean square 1, and as `roots`."""
        waves, lags = self._model.search.tap_waves(points)
        waves = waves * np.sinc(lags)
        waves = waves / (np.sqrt(power(waves).mean(1, keepdims=True)) + np.float32(1e-20))
        return waves, (waves @ self._weights).reshape(len(waves), -1, self._model.link.pilots)


class Sources:
    """Attributes:
    evidence: the log of the Bayes factor of one such path over the diffuse part.
    """

    def __init__(self, snapshot: Snapshot) -> None:
        self._snapshot, model = snapshot, snapshot.model
        if "cells" not in model.cache:
            model.cache["cells"] = _Cells(model, snapshot.weights)
        cells, pilots = model.cache["cells"], model.link.pilots
        drifts = _DRIFTS if cells.roots.shape[1] > 1 else _DRIFTS[:1]
        scores = cells.priors + _screened(snapshot, cells.roots, drifts[-1])
        best = np.argsort(-scores)[: max(_BUDGET // pilots**2, _FEWEST_CELLS)]
        self._sizes, self._patterns = list(itertools.product(drifts, _STRAYS)), cells.patterns
        boxes = model.search.points.coordinates[best], cells.sizes[best], cells.priors[best]
        leaves = self._halved(cells, *boxes)
        for _ in range(_ZOOMS):
            order = np.argsort(-leaves[-1].max(1))
            halves = self._halved(cells, *(values[order[:_ZOOMED]] for values in leaves[:3]))
            leaves = [np.concatenate([old[order[_ZOOMED:]], new]) for old, new in zip(leaves, halves, strict=True)]
        self._points, (self._waves, self._roots), self._logs = self._confined(leaves[0]), leaves[3:5], leaves[-1].T
        self.evidence = total(self._logs)

    def _confined(self, coordinates: np.ndarray) -> Points:
        model = self._snapshot.model
        return Points.of(model.aperture.confined(coordinates[:, :-1]), np.clip(coordinates[:, -1], *model.limits[:2]))

    def _halved(self, cells: _Cells, centres: np.ndarray, sizes: np.ndarray, priors: np.ndarray) -> list[np.ndarray]:
        """Cut boxes in two on each axis. Return the new ones, their waves and roots, and their log evidence."""
        corners = np.array(list(itertools.product((-0.25, 0.25), repeat=centres.shape[1])))
        centres = (centres[:, None] + corners * sizes[:, None]).reshape(-1, centres.shape[1])
        sizes, priors = sizes.repeat(len(corners), 0) / 2, priors.repeat(len(corners)) - math.log(len(corners))
        waves, roots = cells.seen(self._confined(centres))
        own, drifting = (part.swapaxes(1, 2) @ part.conj() for part in (roots[:, :1], roots[:, 1:]))
        logs = np.array([self._snapshot.ratios(own + np.float32(d) * drifting, stray) for d, stray in self._sizes])
        return [centres, sizes, priors, waves, roots, (logs + priors - math.log(len(logs))).T]

    @lazy
    def candidates(self) -> Candidates:
        """The likeliest places and sizes of the errors."""
        (size, point), logs = likeliest(self._logs)
        drift, stray = np.array(self._sizes)[size].T
        variances = np.where(np.arange(self._patterns.shape[1]), drift[:, None], 1)[:, None]
        columns, back = self._waves[point, :, None] * self._patterns, self._snapshot.weights.conj().T
        crosses = (columns * variances) @ self._roots[point].conj() + stray[:, None, None] * back
        return Candidates(logs, crosses, (power(columns) * variances).sum((1, 2)) + stray * len(back))

    def _near(self, shape: np.ndarray, alike: float) -> np.ndarray:
        return power(self._waves @ shape.conj()) > alike * power(shape).sum() * len(shape)

    def split(self, shape: np.ndarray, alike: float, count: int) -> tuple[float, list[Place], float]:
        """Divide `evidence` among the points whose waves correlate with `shape` (N,) by `alike`, the `count` likeliest
        other places, and all the rest."""
        logs, near, places = self._logs.copy(), self._near(shape, alike), list[Place]()
        own = total(logs[:, near])
        logs[:, near] = -np.inf
        while len(places) < count and np.isfinite(logs.max()):
            best = int(np.logaddexp.reduce(logs).argmax())
            near, (drift, stray) = self._near(self._waves[best], alike), self._sizes[logs[:, best].argmax()]
            places.append(Place(self._points.take([best]), total(logs[:, near]), stray, drift))
            logs[:, near] = -np.inf
        return own, places, total(logs)

    def best(self, alike: float) -> Place:
        """Return the likeliest place."""
        return self.split(np.zeros(self._waves.shape[1], np.complex64), alike, 1)[1][0]


def _screened(snapshot: Snapshot, roots: np.ndarray, drift: float) -> np.ndarray:
    """(Q,) about the log-likelihood of each cell, with errors as large as the grid's, one column of S at a time."""
    scales = (snapshot.floor(_GRID_LOSS) ** -0.5).astype(np.float32)
    left, columns = snapshot.taps[0].astype(np.complex64) * scales, roots * scales
    columns[:, 1:] *= np.float32(math.sqrt(drift))
    misfits, volumes = np.full(len(roots), power(left).sum()), np.zeros(len(roots))
    for k in range(roots.shape[1]):  # each update of Woodbury's, as a square root that acts on the later columns
        column = columns[:, k]
        size = np.sqrt(1 + power(column).sum(1))
        along = (column.conj() * left).sum(1)
        misfits, volumes = misfits - power(along) / size**2, volumes + 2 * np.log(size)
        if k + 1 < roots.shape[1]:
            shrunk = column / (size * (1 + size))[:, None]
            left = left - shrunk * along[:, None]
            columns[:, k + 1 :] -= shrunk[:, None] * (column.conj()[:, None] * columns[:, k + 1 :]).sum(2)[..., None]
    return -len(scales) * np.log(np.maximum(misfits, 1e-12)) - volumes
