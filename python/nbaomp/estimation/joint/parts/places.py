"""The posterior over the place of one path on an imperfect array, for a `Snapshot`:

    S = D (1 1^T + drift U U^H) D^H + stray I,    D = diag(wave)

U holds the patterns of a calibration's drift, if it has any. The sum runs over a few sizes of both errors, and over the
best cells of the coarse grid, which are halved wherever the posterior is high (adaptive quadrature).
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ....model.aperture import Points
from ...dictionary.limits import OVERSAMPLING
from ...linear import lazy, power
from .. import constants as k
from ..model import Model, per_array
from .snapshot import Candidates, Snapshot, likeliest, total


class _Boxes(NamedTuple):
    centres: np.ndarray  # (B, dimensions + 1) as the coordinates of points, and
    sizes: np.ndarray  # along each of those
    priors: np.ndarray  # (B,) their logs

    def take(self, index: np.ndarray) -> _Boxes:
        return _Boxes(*(values[index] for values in self))

    def halved(self) -> _Boxes:
        """Return each cut in two on every axis."""
        corners = np.array(list(itertools.product((-0.25, 0.25), repeat=self.sizes.shape[1])))
        centres, sizes, priors = (values.repeat(len(corners), 0) for values in self)
        shifts = np.tile(corners, (len(self.priors), 1)) * sizes
        return _Boxes(centres + shifts, sizes / 2, priors - math.log(len(corners)))


@per_array
def _cells(model: Model) -> _Boxes:
    """Those of the coarse grid. Each direction is as likely, and along it each octave of range."""
    search, across = model.search, model.link.wavelength / (OVERSAMPLING * model.aperture.lengths)
    direction, shares = np.cumsum(search.ring == 0) - 1, 1 / (1.0 + search.ring)
    sizes = np.column_stack([np.tile(across, (len(shares), 1)), search.ring_steps[direction]])
    priors = np.log(shares / np.bincount(direction, shares)[direction] / (direction[-1] + 1))
    return _Boxes(search.points.coordinates, sizes, priors)


class Places:
    """Args:
        scores: (Q,) of the matched filter on the coarse grid.

    Attributes:
        evidence: the log of the Bayes factor of one such path over the diffuse part.
    """

    def __init__(self, snapshot: Snapshot, scores: np.ndarray) -> None:
        self._snapshot, model = snapshot, snapshot.model
        drift, pilots = model.setup.drift, model.link.pilots
        self._patterns = np.column_stack(
            [np.ones(model.link.antennas, np.complex64), *([] if drift is None else [drift])]
        )
        self._errors = np.array(list(itertools.product((0.0,) if drift is None else k.DRIFTS, k.STRAYS)))
        room = min(model.spare, k.TABLE_BYTES) / (2 * k.BYTES_A_ROW * self._patterns.size * 2 ** (model.dimensions + 1))
        count, boxes = max(min(k.PLACE_BUDGET // pilots**2, int(room)), k.ZOOMED), _cells(model)
        if drift is not None:  # the matched filter does not know it, and so ranks the cells only roughly
            boxes = boxes.take(np.argsort(-scores)[: k.DRIFT_SHORT_LIST * count])
            scores = self._weighed(boxes, [(k.MOST_ERROR, 1 - k.GRID_SHARE)])[:, 0]
        logs = self._weighed(boxes := boxes.take(np.argsort(-scores)[:count]).halved(), self._errors)
        for _ in range(k.PLACE_ZOOMS):
            best, rest = np.split(np.argsort(-logs.max(1)), [k.ZOOMED])
            halves = boxes.take(best).halved()
            boxes = _Boxes(*map(np.concatenate, zip(boxes.take(rest), halves, strict=True)))
            logs = np.concatenate([logs[rest], self._weighed(halves, self._errors)])
        self._points = model.confined(boxes.centres)
        self._logs = logs + (0.0 if model.setup.calibrated else k.UNCALIBRATED_ODDS)
        self.evidence = total(self._logs)

    def _columns(self, points: Points) -> tuple[np.ndarray, np.ndarray]:
        """(B, 1 + patterns, N) D 1 and D U, for what the points put into one tap, and (..., P) F times those."""
        waves, lags = self._snapshot.model.search.tap_waves(points)
        waves = waves * np.sinc(lags)
        waves = waves / (np.sqrt(power(waves).mean(1, keepdims=True)) + np.float32(1e-20))
        columns = waves[:, None] * self._patterns.T
        return columns, (columns.reshape(-1, waves.shape[1]) @ self._snapshot.weights.T).reshape(*columns.shape[:2], -1)

    def _weighed(self, boxes: _Boxes, errors: Iterable[Sequence[float]]) -> np.ndarray:
        """(B, errors): the logs of their parts of the Bayes factor, for each pair of a drift and a stray."""
        roots = self._columns(self._snapshot.model.confined(boxes.centres))[1]
        own, drifting = (part.swapaxes(1, 2) @ part.conj() for part in (roots[:, :1], roots[:, 1:]))
        logs = [self._snapshot.ratios(own + np.float32(drift) * drifting, stray) for drift, stray in errors]
        return (np.array(logs) + boxes.priors - math.log(len(logs))).T

    @lazy
    def candidates(self) -> Candidates:
        """The likeliest places and sizes of the errors."""
        (point, size), logs = likeliest(self._logs)
        (drift, stray), (columns, roots) = self._errors[size].T, self._columns(self._points.take(point))
        variances = np.where(np.arange(roots.shape[1]), drift[:, None], 1)[..., None]
        back = self._snapshot.weights.conj().T
        crosses = (columns * variances).swapaxes(1, 2) @ roots.conj() + stray[:, None, None] * back
        return Candidates(logs, crosses, (power(columns) * variances).sum((1, 2)) + stray * len(back))

    @property
    def likeliest(self) -> Points:
        return self._points.take([int(np.logaddexp.reduce(self._logs, 1).argmax())])

    def evidence_at(self, point: Points) -> float:
        """Return the part of `evidence` that lies within a beam of one `point`."""
        return total(self._logs[self._snapshot.model.aperture.distance(self._points, point)[:, 0] < 1])
