"""The `joint` estimator."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..method import Method, Setup
from ..result import Result
from . import starts, tracking
from .dead import dead_antennas
from .describe import describe
from .diffuse import Diffuse
from .fit import Fit
from .growth import Growth
from .loading import load_kernels
from .margins import best_margin
from .model import Model
from .paths import Paths
from .peaks import top_peak
from .residual import Residual
from .roughness import owners
from .settling import disturbed, pruned, settled
from .slots import Slots
from .tracking import Track
from .verdict import Verdict, judged

_SEARCH_EVERY = 16  # frames: chosen. So often a tracker searches even though nothing is loud
_NOISIER = 4.0  # chosen: and whenever it leaves this many times the noise of the last frame
_PLAIN_PATHS = 4  # chosen: in the quick fits of a diagnosis
_UNREFINED = 12.0  # nats: chosen. A predicted path is dropped at once only if it falls this far short of its price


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
        return [
            self._one(y, last._track if last else None, gap) for y, last, gap in zip(ys, previous, elapsed, strict=True)
        ]

    def _one(self, y: np.ndarray, track: Track | None, elapsed: float) -> Result:
        verdict, age = self.verdict(y, track, elapsed)
        listed = None
        if self.setup.paths and y.any():
            fit, listed = self._counted(verdict.fit, self.setup.paths)
            if fit is not verdict.fit:
                verdict = verdict._replace(fit=fit, seats=[], tap=None)
        return describe(verdict, listed, track, age, elapsed)

    def verdict(self, y: np.ndarray, track: Track | None = None, elapsed: float = 0.0) -> tuple[Verdict, int]:
        """Return the verdict on `y` (P, M), and the frames since the last full search."""
        model, growth, others = self.model, Growth(self._most), []
        if not y.any():
            return Verdict(Fit(model, y, model.no_paths), []), 0
        resumed, holds = self._resumed(y, track, elapsed) if track and track.fit else (None, False)
        if resumed and holds and track and (age := (track.age + 1) % _SEARCH_EVERY):
            return Verdict(resumed, []), age
        if resumed and (holds or self.setup.sync == "frame"):
            fit = resumed
        elif self.setup.sync == "frame":
            fit = Fit(model, y, model.no_paths)
        else:
            fit, *others = starts.first_fits(model, y)
        return judged(growth.grown(fit), growth, others), 0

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
        return dead_antennas(self.verdict(y)[0].fit)

    def _resumed(self, y: np.ndarray, track: Track, elapsed: float) -> tuple[Fit, bool]:
        """The last frame's explanation fitted to `y`, and whether it still explains all of it."""
        assert track.fit is not None
        last, model = track.fit, self.model
        paths, responses = tracking.predicted(model, track, y, elapsed)
        fit = Fit(
            model, y, paths if last.flat else paths._replace(terms=np.ones_like(paths.terms)), responses=responses
        )
        if self.setup.sync != "frame":
            fit = starts.phased(fit, y, last.gains)
        elif last.slots:
            fit = fit.with_slots(Slots.zero(model, last.slots.variance))
        fit = pruned(fit, _UNREFINED)
        if len(fit) == len(last) and not (last.flat and last.disturbance is None):
            fit = fit.refined().with_terms(paths.terms)
            if last.disturbance:
                diffuse = last.disturbance.diffuse and Diffuse(model, fit.residual, last.disturbance.diffuse.spatial)
                fit = disturbed(fit, last.disturbance.effects, diffuse)
        fit = settled(fit)
        if len(fit) != len(last):
            return fit.with_disturbance(None), False
        z = fit.residual if fit.disturbance is None else fit.disturbance.weighed(fit.white_residual)
        return fit, Residual(fit, z).quiet and fit.noise < _NOISIER * last.noise

    def _counted(self, fit: Fit, paths: int) -> tuple[Fit, np.ndarray]:
        """The fit with as many paths as the user asked for, and which of its components (L,) are those paths."""
        owner, search = owners(fit), self.model.search
        listed = owner == np.arange(len(fit))
        if listed.sum() > paths:
            keep = np.isin(owner, np.argsort(-fit.energies * listed)[:paths])
            fit, listed = fit.select(keep), listed[keep]
            fit = (
                disturbed(fit, fit.disturbance.effects, fit.disturbance.diffuse) if fit.disturbance else fit
            ).refined()
        while listed.sum() < paths:
            everywhere = np.ones((len(search.widths), search.delays.size), bool)
            heights, atoms = search.coherent(search.profile(fit.residual), everywhere, False)
            index = int(heights.argmax())
            more = Paths.new(search.points.take(atoms[[index]]), [search.delays.peak(heights, index)])
            fit, listed = fit.extended(more).refined(), np.append(listed, True)
        return fit, listed
