"""A slower search for plain paths, for links with so few pilots that the greedy one is easily led astray.

A wrong atom picks up about 1/P of a path, and the best of many far more, while the right one loses some to the coarse
grid. With few pilots the highest peak is therefore often wrong, and further wrong paths, a window or errors of the
antennas make up the difference. Here many peaks are each refined with all other paths before one is chosen, as in
look-ahead orthogonal matching pursuit.
"""

from __future__ import annotations

import numpy as np

from ...model.checks import listed
from . import multistart
from .fit import Fit
from .growth import Growth
from .margins import CLEAR, crowd_margin, crowd_margins
from .paths import Paths
from .residual import Residual
from .settling import settled

# Fitted: with more pilots, and also more pilots times taps in some path, the greedy search seldom fails.
_FEW_PILOTS, _FEW_DIMENSIONS = 4, 10
_ATOMS, _STARTS, _REFINED = 32, 96, 16  # chosen: the atoms at one delay, at all delays, and those that are refined
_SEARCHED = np.arange(-4, 5)  # half taps: derived, the delays whose own starts overlap those of a peak
_MORE_PATHS = 3  # a chosen limit, beyond those of the greedy fit


def with_lookahead(fit: Fit, growth: Growth) -> Fit:
    """Return the fit, or a clearly cheaper one that grows from those of its paths that stand out by themselves."""
    pilots = len(fit.y)
    few = pilots <= _FEW_PILOTS or pilots * (1 + fit.spreads.max(initial=0)) < _FEW_DIMENSIONS
    if not few or fit.model.setup.sync != "frame" or len(fit.span) or _at_ease(fit):
        return fit
    plain, most = Fit(fit.model, fit.y, _standing_out(fit)).refined(), min(growth.most, len(fit) + _MORE_PATHS)
    while len(plain) < most and (larger := _with_one_more(plain)).cost < plain.cost - 1:
        plain = larger
    return growth.grown(plain) if plain.cost < fit.cost - CLEAR else fit


def _at_ease(fit: Fit) -> bool:
    """Whether a fit has only plain paths, and chance could have given none of them."""
    if not fit.flat or fit.disturbance or fit.slots or any(fit.paths.windows):
        return False
    return min(crowd_margins(fit), default=np.inf) > CLEAR


def _standing_out(fit: Fit) -> Paths:
    """The plain paths that explain their taps far better than chance, with no help from weaker ones."""
    kept: list[int] = []
    for path in listed(np.argsort(-fit.energies)):
        if fit.paths.terms[path] == 1 and not fit.paths.windows[path]:
            trial = Fit(fit.model, fit.y, fit.paths.take([*kept, path]))
            if crowd_margin(trial, np.arange(len(trial)) == len(kept), float(Residual(trial).levels[-1])) > CLEAR:
                kept.append(path)
    return fit.paths.take(np.array(kept, int))


def _with_one_more(fit: Fit) -> Fit:
    """The fit with the one new path that is best once it has been refined."""
    heights, starts = multistart.best_atoms(fit)[0], list[Paths]()
    least = multistart.LEAST_SCORE * heights.max()
    while len(starts) < _STARTS and heights.max() > least:
        peak = int(heights.argmax())
        starts += multistart.starts(fit, peak / 2, _ATOMS, least, near=True)
        heights.put(peak + _SEARCHED, 0, mode="wrap")
    hopeful = sorted(map(fit.extended, starts), key=lambda trial: trial.foreseen)[:_REFINED]
    refined = (trial.refined(multistart.ROUGH) for trial in hopeful)
    return settled(min(refined, key=lambda trial: trial.cost, default=fit))
