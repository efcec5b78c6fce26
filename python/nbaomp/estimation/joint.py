"""The `joint` estimator: one gain and one delay a path, off the grid, with richer gains where the data ask for them.

Each round makes the one kind of change that explains most of the residual (new paths, or richer gains for known
ones), refines all paths together, and drops those that no longer stand out from the noise.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from . import roughness
from .describe import describe
from .fit import FREE, Fit, Model
from .linear import evidence, noise_bar, power
from .manifold import Manifold
from .method import Method, Setup
from .result import Result
from .search import Search
from .tracking import Track, resume

MAX_PATHS = 64
_FIRST_ALARM = 0.002  # the chance that noise alone gives a path
_LATER_ALARM = 0.02  # that it adds one to true paths: a miss costs as much as a false path, so this is laxer
_GRID_LOSS = 0.8  # of a path's energy, what the coarse search typically sees
_TOLERANCE = 0.25  # noise variances
_FIRST_SHARE = 0.3  # of the delays, tried before all are
_TRACKING_SHARE = 0.06
_FULL_SEARCH_EVERY = 16  # frames, when tracking


class Joint(Method):
    tracks = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        link = self.link
        measurements = link.pilots * link.subcarriers
        if link.subcarriers < 2 or measurements < 8:
            raise ValueError("method 'joint' needs at least 2 subcarriers, and 8 subcarriers times pilots")
        self._most = min(MAX_PATHS, measurements // 5)
        if setup.paths is not None and setup.paths > self._most:
            raise ValueError(f"paths must be at most {self._most} on this link, not {setup.paths}")
        self._most = setup.paths or self._most
        manifold = Manifold(link)
        self._search = Search(manifold, setup.ranges, setup.memory - 2000 * measurements)
        self._model = Model(manifold, setup.ranges)
        self._beamwidth = link.wavelength / (link.antennas * link.spacing)
        self._bars = [_peak_bar(self._search.cells, chance) for chance in (_FIRST_ALARM, _LATER_ALARM)]

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        return [self._one(y, last._track if last else None) for y, last in zip(ys, previous, strict=True)]

    def _one(self, y: np.ndarray, track: Track | None) -> Result:
        fit, share, age = self._start(y, track)
        for _ in range(3 * self._most if y.any() else 0):
            better = self._improved(fit, share)
            if better is None and (share == 1 or (age and len(fit))):
                break
            fit, share, age = better or fit, 1.0, 0
        return describe(fit, self._search.delays, track, age)

    def _start(self, y: np.ndarray, track: Track | None) -> tuple[Fit, float, int]:
        """The first fit, the share of the delays to search first, and the frames since a full search."""
        model = self._model
        if track is None or not len(track.theta) or not y.any():
            return Fit(model, y, np.zeros((0, 3)), np.zeros(0, int)), _FIRST_SHARE, 0
        sensed = model.manifold.sense_with_slopes(track.theta[:, 0], track.theta[:, 1])
        theta = resume(track, y, self._search.delays, sensed[:, 2])
        fit = self._settled(self._pruned(Fit(model, y, theta, np.ones(len(theta), int), sensed), 0.25), strict=True)
        age = track.age + 1
        if len(fit) < len(theta) or age >= _FULL_SEARCH_EVERY or len(fit) < (self.setup.paths or 0):
            return fit, 1.0, 0
        return fit, _TRACKING_SHARE, age

    def _improved(self, fit: Fit, share: float) -> Fit | None:
        """One round; None if it finds nothing."""
        room = self._most - len(fit)
        peaks, best = self._peaks(fit, share, room) if room else (np.zeros((0, 3)), 0.0)
        richer = roughness.upgrades(fit, best) if len(fit) else []
        if room and share == 1 and (len(fit.span) or not (len(fit) or len(peaks))):
            rough = self._rough_path(fit, max([3 * best, *(upgrade.captured for upgrade in richer)]))
            if rough is not None and (better := self._tried(fit, rough, FREE)):
                return better
        if richer and (better := self._enriched(fit, richer)):
            return better
        return self._tried(fit, peaks, 1) if len(peaks) else None

    def _tried(self, fit: Fit, theta: np.ndarray, terms: int) -> Fit | None:
        both = np.concatenate([fit.terms, np.full(len(theta), terms)])
        trial = self._settled(Fit(fit.model, fit.y, np.concatenate([fit.theta, theta]), both))
        gained = len(trial) > len(fit) or trial.left < fit.left - 2 * fit.noise
        return trial if gained else None

    def _enriched(self, fit: Fit, richer: list[roughness.Upgrade]) -> Fit | None:
        terms, sines = fit.terms.copy(), []
        for upgrade in richer:
            sine = fit.theta[upgrade.path, 0]
            apart = all(abs(sine - other) > 2 * self._beamwidth for other in sines)
            if not sines or (apart and upgrade.terms != FREE and upgrade.benefit > 0.3 * richer[0].benefit):
                terms[upgrade.path] = upgrade.terms
                sines.append(sine)
        trial = self._settled(fit.with_terms(terms), strict=True)
        return trial if trial.left < fit.left - 2 * fit.noise else None

    def _peaks(self, fit: Fit, share: float, room: int) -> tuple[np.ndarray, float]:
        """New paths (L, 3) that stand out in the residual, far apart in delay, and the energy of the best."""
        search, delays = self._search, self._search.delays
        heights, atoms = search.coherent(fit.residual, share)
        heights /= 1 - len(fit.span) / self.link.pilots
        open_, found = heights.copy(), []
        top = float(heights.max())
        left, reach = max(fit.left, fit.floor * fit.free), np.arange(-2 * search.reach - 4, 2 * search.reach + 5)
        for _ in range(min(room, 8)):
            index = int(open_.argmax())
            height = min(float(open_[index]), 0.9 * left)
            bar = self._bars[bool(len(fit) or found)] * (1.0 if found else _GRID_LOSS)
            forced = self.setup.paths is not None and not found
            if not forced and (height <= 0.02 * top or evidence(height, left, fit.free, 1) < bar):
                break
            found.append((search.sine[atoms[index]], search.inverse[atoms[index]], delays.peak(heights, index)))
            left -= height
            open_.put(index + reach, 0, mode="wrap")
        return np.reshape(found, (-1, 3)), top / _GRID_LOSS if found else 0.0

    def _rough_path(self, fit: Fit, rival: float) -> np.ndarray | None:
        """A new path (1, 3) with a gain on every subcarrier, if one stands out and captures more than `rival`."""
        if not roughness.room_for_free_path(fit):
            return None
        search, subcarriers = self._search, self.link.subcarriers
        short = search.incoherent(fit.residual, 16)
        atoms = fit.span.remove(fit.model.manifold.sense(search.sine[short], search.inverse[short]))
        sizes = power(atoms).sum(1)
        captured = (power((atoms.conj() * fit.residual).sum(1)) / (sizes + 1e-4 * sizes.mean() + 1e-30)).sum(1)
        best = int(captured.argmax())
        residual = max(fit.left, fit.floor * fit.free)
        stands_out = evidence(captured[best], residual, fit.free, subcarriers) > self._free_bar()
        if not stands_out or captured[best] - subcarriers * fit.noise < rival:
            return None
        return np.array([[search.sine[short[best]], search.inverse[short[best]], 0.0]])

    def _free_bar(self) -> float:
        return noise_bar(self.link.subcarriers, _FIRST_ALARM / (4 * len(self._search.sine)))

    def _settled(self, fit: Fit, strict: bool = False) -> Fit:
        """Refine and prune until neither changes anything. Paths that the user counted stay unless `strict`."""
        while True:
            fit = fit.refined(_TOLERANCE)
            pruned = self._pruned(fit, 1.0) if strict or self.setup.paths is None else fit
            pruned = pruned if pruned.flat else roughness.simplified(pruned)
            if pruned is fit:
                return fit
            fit = pruned

    def _pruned(self, fit: Fit, leniency: float) -> Fit:
        """Drop, one by one, the paths that noise could have given."""
        while len(fit):
            bar, residual = self._bars[len(fit) > 1], fit.noise * fit.free
            margins = []
            for terms, worth in zip(fit.terms.tolist(), fit.worths().tolist(), strict=True):
                size = terms or self.link.subcarriers
                needed = self._free_bar() if terms == FREE else bar + 1.5 * (terms - 1)
                margins.append(evidence(worth, residual + max(worth, 0), fit.free + size, size) / needed)
            if min(margins) >= leniency:
                break
            fit = fit.select(np.arange(len(fit)) != np.argmin(margins))
        return fit


def _peak_bar(cells: float, chance: float) -> float:
    """The height that the highest peak of noise, refined off the grid, passes with this chance.

    A smooth field has about cells * t * exp(-t) peaks above t; refinement in range adds a factor near 2.
    """
    bar = math.log(2 * cells / chance)
    return bar + math.log(bar + math.log(bar))
