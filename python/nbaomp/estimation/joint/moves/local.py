"""A few paths taken out of a fit, to be searched for by themselves. Without the parts that is far quicker."""

from __future__ import annotations

import math

import numpy as np

from .. import constants as k
from .. import signs
from ..fit import Fit
from ..parts import Clusters, Diffuse, Rough
from ..paths import Paths
from ..settling import uncoloured, with_part


def alone(fit: Fit, members: np.ndarray) -> Fit:
    """A fit of the `members` (L,) alone, with no parts, to what the other paths leave."""
    index = np.flatnonzero(members)
    y = fit.residual.z + fit.pilots(index)
    return Fit(fit.model, y, fit.budget, fit.paths.take(index), responses=fit.responses[index])


def emptied(local: Fit) -> Fit:
    return Fit(local.model, local.y, local.budget)


def replaced(fit: Fit, members: np.ndarray, paths: Paths) -> Fit:
    """The fit with `paths` for the `members` (L,), and without its coloured parts if it needs them no more."""
    trial = fit.select(~members).extended(paths)
    if not fit.coloured or (bare := uncoloured(trial)).cost < fit.cost:
        return bare if fit.coloured else trial
    if fit.covariance and not fit.covariance.lies_on(trial.paths) and not fit.part(Diffuse):
        return with_part(trial, Diffuse())  # for what a spread held
    return trial


def has_places(fit: Fit) -> bool:
    """Whether its paths are worth seeking anew. Rough gains have no delay, and the peaks of clusters no place."""
    return not (fit.part(Rough) or fit.part(Clusters))


def clustered(fit: Fit) -> bool:
    """Whether its diffuse part is worth giving directions at once."""
    return any(Clusters.screen(fit)) and fit.part(Diffuse).rich


def suspects(fit: Fit) -> list[int]:
    """The strongest paths that lead their delay groups, if they are worth seeking anew."""
    return signs.leaders(fit) if has_places(fit) else []


def state(fit: Fit, members: np.ndarray, path: int) -> tuple[int, ...]:
    """For the tabu list: some paths, and about how much is left around one of them."""
    return *np.array(fit.paths.labels)[members].tolist(), round(
        math.log(1 + signs.misfits(fit)[path] / fit.y.size * 1e4, 4)
    )


def setting(fit: Fit, members: np.ndarray, delay: float) -> tuple[int, ...]:
    """For the tabu list: what lies around some `members` (L,), which is all that a search in their place sees."""
    around = ~members & (fit.model.delays.distance(fit.paths.delay, delay) < k.SAME_GROUP + fit.spreads)
    return round(delay), int(around.sum()), sum(bool(fit.paths.windows[path]) for path in np.flatnonzero(around))


def vacant_delay(fit: Fit) -> float | None:
    """The loudest delay of the residual, if no path lies there."""
    delay = fit.residual.loudest
    return delay if (fit.model.delays.distance(fit.paths.delay, delay) > k.SAME_GROUP).all() else None


def is_near(fit: Fit, path: int) -> bool:
    return fit.model.search.has_near_rings and fit.paths.points.inverse_range[path] > fit.model.search.far_limit


def best_atoms(
    local: Fit, delay: float, count: int, least: float = 0.0, near: bool = True, widest: float = math.inf
) -> list[Paths]:
    """The best atoms for the residual around a delay, a beam apart, that score `least` and near the best."""
    search, taps = local.model.search, k.GAPPED_REACH if local.model.delays.gapped else 1
    scores, delays = search.around(local.residual.profile, delay, taps, near, widest=widest)
    local.budget.left -= k.PEAK_SEARCH
    index = np.flatnonzero(scores > max(k.LEAST_SCORE * scores.max(), least))
    return [
        Paths.new(search.points.take([q]), [delays[q]]) for q in index[search.distinct(index, scores[index], count)]
    ]
