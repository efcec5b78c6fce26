"""The `joint` estimator: one gain and one delay a path, off the grid, with richer gains where the data ask for them.

Each round makes the one kind of change that explains most of the residual (new paths, or richer gains for known
ones), refines all paths together, and drops those that no longer stand out from the noise.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from ..dictionary.manifold import Manifold
from ..dictionary.search import Search
from ..linear import evidence, noise_bar, power
from ..method import Method, Setup
from ..result import Result
from . import roughness
from .describe import describe
from .diffuse import Diffuse
from .fit import FREE, MAX_PATHS, Fit, Model
from .reseating import contested, doubtful, members, reseat
from .tracking import Track, resume

# The chance that noise gives a path. Beside k known paths a faint one is likelier, and to miss it costs as much
# as a false one, so the chance allowed grows as k^2.
_FIRST_ALARM = 0.002
_LATER_ALARM = 0.003
_MOST_ALARM = 0.5

_GRID_LOSS = 0.8  # of a path's energy, what the coarse search typically sees
_SIDE_LOBE = 1.6  # over P: the share of a path's energy that another atom may pick up at a delay nearby
_TOLERANCE = 0.25  # noise variances: refinement stops here
_RICH = 4  # with this many paths known, all delays are searched
_RICH_EFFORT = 4.0
_SEARCH_EVERY = 16  # frames, when tracking and the residual is quiet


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
        self._most = min(self._most, 2 * (setup.paths or MAX_PATHS) + 2)
        manifold = Manifold(link)
        self._search = Search(manifold, setup.ranges, setup.memory - 2000 * measurements)
        self._model = Model(manifold, setup.ranges)
        self._diffuse = Diffuse(link)
        self._beamwidth = link.wavelength / (link.antennas * link.spacing)
        chances = [_FIRST_ALARM, *(min(_LATER_ALARM * known**2, _MOST_ALARM) for known in range(1, 2 * MAX_PATHS + 1))]
        self._bars = [_peak_bar(self._search.cells, chance) for chance in chances]

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        return [self._one(y, last._track if last else None) for y, last in zip(ys, previous, strict=True)]

    def _one(self, y: np.ndarray, track: Track | None) -> Result:
        fit, age = self._resumed(y, track)
        if not age and y.any():
            rounds = [fit]
            while fit.model.budget > 0 and (better := self._improved(rounds[-1])) is not None:
                rounds.append(better)
            fit = self._diffuse.choose(rounds, self._bars)
            fit = self._reseated(fit, doubtful(fit, self._search))
        owners = roughness.ripple_owners(fit, self._beamwidth, self._search.delays)
        listed = owners == np.arange(len(fit))
        if self.setup.paths and y.any():
            fit, listed = self._counted(fit, owners, self.setup.paths)
        result = describe(fit, listed, self._trust(fit), self._search.delays, track, age)
        self._diffuse.add_to(result.channel, fit)
        return result

    def _resumed(self, y: np.ndarray, track: Track | None) -> tuple[Fit, int]:
        """The last frame's paths fitted to `y`, and the frames since a search: 0 if one is due."""
        model = copy.copy(self._model)
        if track is None or not len(track.theta) or not y.any():
            return Fit(model, y, np.zeros((0, 3)), np.zeros(0, int), np.zeros((0, 3, *y.shape), np.complex64)), 0
        count, age = len(track.theta), (track.age + 1) % _SEARCH_EVERY
        expected = np.minimum(np.maximum(track.theta + track.steps, model.low), model.high)
        sensed = model.manifold.sense_with_slopes(expected[:, 0], expected[:, 1])
        theta = resume(expected, track.steps, y, self._search.delays, sensed[:, 2])
        fit = self._pruned(Fit(model, y, theta, np.ones(count, int), sensed), 0.25)
        if age and len(fit) == count and (track.terms != 1).any():
            fit = fit.refined(_TOLERANCE).with_terms(track.terms)
        fit = self._settled(fit)
        return fit, age if len(fit) == count and self._search.is_quiet(fit.residual, fit.noise) else 0

    def _improved(self, fit: Fit) -> Fit | None:
        """One round; None if it finds nothing."""
        room = max(0, self._most - len(fit))
        peaks, best = self._peaks(fit, room) if room else (np.zeros((0, 3)), 0.0)
        if len(peaks):
            reseated = self._reseated(fit, contested(fit, self._search, peaks[:, 2]))
            if reseated.left < fit.left - fit.noise:
                return reseated
        richer = roughness.upgrades(fit, best, self._search.delays) if len(fit) else []
        if room and len(fit.span):
            rival = max([3 * best, *(upgrade.captured for upgrade in richer)])
            if better := self._tried(fit, self._rough_path(fit, rival), FREE):
                return better
        if better := self._enriched(fit, richer) or self._tried(fit, peaks, 1):
            return better
        # A path with wholly rough gains has no peak in delay, so look for one while much is unexplained.
        unexplained = room and fit.left > 0.3 * fit.y.size
        return self._tried(fit, self._rough_path(fit, 0.0), FREE) if unexplained else None

    def _tried(self, fit: Fit, theta: np.ndarray, terms: int) -> Fit | None:
        """The fit with new paths `theta` (L, 3), if they hold."""
        if not len(theta):
            return None
        trial = self._settled(fit.extended(theta, terms))
        return trial if len(trial) > len(fit) or trial.left < fit.left - 2 * fit.noise else None

    def _counted(self, fit: Fit, owners: np.ndarray, paths: int) -> tuple[Fit, np.ndarray]:
        """The fit with as many paths as the user asked for, and which of its components are those paths."""
        listed = owners == np.arange(len(fit))
        if listed.sum() > paths:
            keep = np.isin(owners, np.argsort(-power(fit.gains).sum(1) * listed)[:paths])
            return fit.select(keep).refined(_TOLERANCE), listed[keep]
        search = self._search
        while listed.sum() < paths:
            heights, atoms = search.coherent(fit.residual, 1, near=True)
            index = int(heights.argmax())
            theta = [[search.sine[atoms[index]], search.inverse[atoms[index]], search.delays.peak(heights, index)]]
            fit, listed = fit.extended(np.array(theta), 1).refined(_TOLERANCE), np.append(listed, True)
        return fit, listed

    def _enriched(self, fit: Fit, richer: list[roughness.Upgrade]) -> Fit | None:
        """The fit with the best of the `richer` gain models, and those others that are independent of it."""
        if not richer:
            return None
        terms = fit.terms.copy()
        sines: list[float] = []
        for upgrade in richer:
            sine = fit.theta[upgrade.path, 0]
            apart = all(abs(sine - other) > 2 * self._beamwidth for other in sines)
            if not sines or (apart and upgrade.terms != FREE and upgrade.benefit > 0.3 * richer[0].benefit):
                terms[upgrade.path] = upgrade.terms
                sines.append(sine)
        trial = self._settled(fit.with_terms(terms))
        return trial if trial.left < fit.left - 2 * fit.noise else None

    def _peaks(self, fit: Fit, room: int) -> tuple[np.ndarray, float]:
        """New paths (L, 3) that stand out in the residual, far apart in delay, and the energy of the best."""
        search, delays = self._search, self._search.delays
        rich = len(fit) >= _RICH
        near = search.has_near_rings and (rich or not len(fit) or not search.is_quiet(fit.residual, fit.noise))
        heights, atoms = search.coherent(fit.residual, _RICH_EFFORT if rich else 1, near)
        heights /= 1 - len(fit.span) / self.link.pilots
        open_ = heights.copy()
        found: list[tuple[float, float, float]] = []
        top = float(heights.max())
        left, reach = fit.floored_left, np.arange(-2 * search.reach - 4, 2 * search.reach + 5)
        for _ in range(min(room, 8)):
            index = int(open_.argmax())
            height = min(float(open_[index]), 0.9 * left)
            bar = self._bars[len(fit) + len(found)] * (1.0 if found else _GRID_LOSS)
            if height <= 0.01 * top or evidence(height, left, fit.free, 1) < bar:
                break
            found.append((search.sine[atoms[index]], search.inverse[atoms[index]], delays.peak(heights, index)))
            left -= height
            # Hide the path's own peak, and what its side lobes could be among the delays that it overlaps.
            around = (index + reach) % len(open_)
            open_[around] *= (np.abs(reach) > 3) & (open_[around] > _SIDE_LOBE / self.link.pilots * height)
        return np.reshape(found, (-1, 3)), top / _GRID_LOSS if found else 0.0

    def _rough_path(self, fit: Fit, rival: float) -> np.ndarray:
        """A new path (1, 3) with a gain on every subcarrier, if one stands out and captures more than `rival`."""
        if not roughness.room_for_free_path(fit):
            return np.zeros((0, 3))
        search, subcarriers = self._search, self.link.subcarriers
        short = search.incoherent(fit.residual, 16)
        atoms = fit.span.remove(fit.model.manifold.sense(search.sine[short], search.inverse[short]))
        sizes = power(atoms).sum(1)
        captured = (power((atoms.conj() * fit.residual).sum(1)) / (sizes + 1e-4 * sizes.mean() + 1e-30)).sum(1)
        best = int(captured.argmax())
        residual = fit.floored_left
        stands_out = evidence(captured[best], residual, fit.free, subcarriers) > self._free_bar()
        if not stands_out or captured[best] - subcarriers * fit.noise < rival:
            return np.zeros((0, 3))
        return np.array([[search.sine[short[best]], search.inverse[short[best]], 0.0]])

    def _reseated(self, fit: Fit, groups: list[np.ndarray]) -> Fit:
        """Replace groups of paths with one path each where that explains as much."""
        for group in groups if fit.model.budget > 0 else ():
            here = members(fit, group, self._search, self._beamwidth)
            allowance = ((here.sum() - 1) * self._bars[len(fit)] - 1) * fit.noise
            if here.any() and (moved := reseat(fit, here, self._search, self._beamwidth, allowance)):
                trial = self._settled(moved)
                saved = (len(fit) - len(trial)) * self._bars[len(fit)] - 1
                if trial.left < fit.left + saved * min(fit.noise, trial.noise):
                    fit = trial
        return fit

    def _trust(self, fit: Fit) -> np.ndarray:
        """(L,) the weight of each path in the channel: about the chance that it is no peak of the noise."""
        heights = np.maximum(fit.worths() / fit.noise, 2.5)
        return np.where(fit.terms == 1, expit(0.7 * (heights - self._bars[len(fit) - 1])) * (1 - 2.5 / heights), 1)

    def _free_bar(self) -> float:
        return noise_bar(self.link.subcarriers, _FIRST_ALARM / (4 * len(self._search.sine)))

    def _settled(self, fit: Fit) -> Fit:
        """Refine and prune until neither changes anything."""
        while True:
            fit = fit.refined(_TOLERANCE, 0.5 * self._bars[len(fit)])
            pruned = self._pruned(fit, 1.0)
            pruned = pruned if pruned.flat else roughness.simplified(pruned)
            if pruned is fit:
                return fit
            fit = pruned

    def _pruned(self, fit: Fit, leniency: float) -> Fit:
        """Drop, one by one, the paths that noise could have given."""
        while len(fit):
            bar, residual = self._bars[len(fit) - 1], fit.noise * fit.free
            margins = []
            for terms, worth in zip(map(int, fit.terms), map(float, fit.worths()), strict=True):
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
