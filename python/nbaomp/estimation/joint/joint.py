"""The `joint` estimator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...model.checks import listed
from ..method import Method, Setup
from ..result import Result
from . import starts
from .dead import dead_antennas
from .describe import Finding, describe
from .fit import Fit
from .growth import Growth, opened
from .loading import load_kernels
from .margins import best_margin
from .model import Model
from .multistart import best_atoms
from .paths import Paths
from .peaks import top_peak
from .resuming import Followed, resumed
from .roughness import owners
from .settling import disturbed
from .tracking import Track
from .verdict import Verdict, judged

_SEARCH_EVERY = 16  # frames: chosen. So often a tracker searches even though nothing is loud
_PLAIN_PATHS = 4  # chosen: in the quick fits of a diagnosis


class Joint(Method):
    """Off-grid spherical paths, fitted to all subcarriers at once, and whatever else the frame shows to be there:

        y[p, m] = c[p] response[m] sum_n F[p, n] a[n] sum_l g[l, m] w[l, n] wave(point l, n, m) + diffuse + noise

    y is (P, M). A path has a point, and a gain g that is one number times its delay's ramp. The phases c of the slots,
    the errors a of the antennas, the windows w, gains that vary across the band and the diffuse part are each switched
    on only where the Bayesian evidence favours them (`evidence`). Paths are found by a matched filter (`peaks`) and
    refined by Levenberg-Marquardt with variable projection (`least_squares`), in a greedy search (`growth`). The fit is
    then held against a rival with no paths (`verdict`).
    """

    tracks = True
    models_hardware = True

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        if self.link.subcarriers < 2 or self.link.pilots * self.link.subcarriers < 8:
            raise ValueError("method 'joint' needs at least 2 subcarriers, and 8 subcarriers times pilots")
        if setup.sync != "frame" and self.link.slots == 1:
            self.setup = setup = setup.replace(sync="frame")  # one slot has one phase anyway
        self.model = Model(setup)
        load_kernels(Joint)
        if setup.paths is not None and setup.paths > self.model.most_paths:
            raise ValueError(f"paths must be at most {self.model.most_paths} on this link, not {setup.paths}")
        self._most = self.model.most_paths if setup.paths is None else min(self.model.most_paths, 2 * setup.paths + 2)

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None], elapsed: Sequence[float]) -> list[Result]:
        """All users take each stage together. They share its calls, and its code and tables stay in the cache."""
        tracks, findings = [last._track if last else None for last in previous], []
        for (verdict, age), track, gap in zip(self._verdicts(ys, tracks, elapsed), tracks, elapsed, strict=True):
            counted = None
            if self.setup.paths and verdict.fit.y.any():
                fit, counted = self._counted(verdict.fit, self.setup.paths)
                if fit is not verdict.fit:
                    verdict = verdict._replace(fit=fit, seats=[], tap=None)
            findings.append(Finding(verdict, counted, track, age, gap))
        return describe(findings)

    def verdict(self, y: np.ndarray) -> Verdict:
        """Return the verdict on one frame `y` (P, M)."""
        return self._verdicts(y[None], [None], [0.0])[0][0]

    def _verdicts(
        self, ys: np.ndarray, tracks: Sequence[Track | None], elapsed: Sequence[float]
    ) -> list[tuple[Verdict, int]]:
        """The verdict on each of `ys` (K, P, M), and the frames since its last full search."""
        model, coherent, heard = self.model, self.setup.sync == "frame", listed(np.flatnonzero(ys.any((1, 2))))
        found = {k: (Verdict(Fit(model, y, model.no_paths), []), 0) for k, y in enumerate(ys) if k not in heard}
        followed = {k: Followed(ys[k], track, elapsed[k]) for k in heard if (track := tracks[k]) and track.fit}
        fits: dict[int, list[Fit]] = {}  # to grow from, and after it any rivals from other starts
        for (k, user), (fit, holds) in zip(followed.items(), resumed(model, [*followed.values()]), strict=True):
            if len(fit) and holds and (age := (user.track.age + 1) % _SEARCH_EVERY):
                found[k] = Verdict(fit, []), age
            elif len(fit) and (holds or coherent):
                fits[k] = [fit]
        fresh = [k for k in heard if k not in found and k not in fits]
        if coherent:
            first = opened([Fit(model, ys[k], model.no_paths) for k in fresh], self._most)
            fits |= {k: [fit] for k, fit in zip(fresh, first, strict=True)}
        else:
            fits |= {k: starts.first_fits(model, ys[k]) for k in fresh}
        growths = {k: Growth(self._most) for k in fits}
        grown = {k: growth.grown(fits[k][0]) for k, growth in growths.items()}
        found |= {k: (judged(fit, growths[k], fits[k][1:]), 0) for k, fit in grown.items()}
        return [found[k] for k in range(len(ys))]

    def _plain_fit(self, y: np.ndarray) -> Fit:
        if self.setup.sync != "frame":
            return starts.first_fits(self.model, y, thorough=False)[0]
        return Growth(min(_PLAIN_PATHS, self.model.most_paths), plain=True).grown(
            Fit(self.model, y, self.model.no_paths)
        )

    def top_peak(self, y: np.ndarray) -> float:
        """Return the most energy that one coarse atom captures of `y` (P, M)."""
        if self.setup.sync != "frame":
            return starts.top_score(self.model, y)
        return top_peak(Fit(self.model, y, self.model.no_paths))

    def plain_score(self, y: np.ndarray) -> float:
        """Return by how many nats a few plain paths explain `y` (P, M) better than chance, at a bounded cost."""
        return best_margin(self._plain_fit(y))

    def dead_antennas(self, y: np.ndarray) -> np.ndarray:
        """Return the numbers of the antennas that `y` (P, M) shows to be dead."""
        return dead_antennas(self.verdict(y).fit)

    def _counted(self, fit: Fit, paths: int) -> tuple[Fit, np.ndarray]:
        """The fit with as many paths as the user asked for, and which of its components (L,) are those paths."""
        owner, search = owners(fit), self.model.search
        counted = owner == np.arange(len(fit))
        if counted.sum() > paths:
            keep = np.isin(owner, np.argsort(-fit.energies * counted)[:paths])
            fit, counted = fit.select(keep), counted[keep]
            fit = (
                disturbed(fit, fit.disturbance.effects, fit.disturbance.diffuse) if fit.disturbance else fit
            ).refined()
        while counted.sum() < paths:
            heights, atoms = best_atoms(fit)
            index = int(heights.argmax())
            more = Paths.new(search.points.take(atoms[[index]]), [search.delays.peak(heights, index)])
            fit, counted = fit.extended(more).refined(), np.append(counted, True)
        return fit, counted
