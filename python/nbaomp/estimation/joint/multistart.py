"""A second hearing for paths that fill few taps: near broadside, or on any link with little beam split.

P pilots tell such a path poorly from the other atoms at its delay, so the coarse grid may favour a wrong one, and
further wrong paths then crowd in to make up the difference. The cure is a multistart: take out the paths at that delay,
and grow them anew from each of the best atoms. It also shows whether another direction fits as well, as a grating lobe
does.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ...model.aperture import Points
from .fit import Fit
from .margins import crowd_margin
from .model import Model
from .paths import FREE, Paths
from .peaks import ALIKE
from .residual import Residual
from .settling import relit
from .windows import windowed_starts

_FEW_DIMENSIONS = 32  # pilots times taps. Chosen: with more, a wrong atom seldom captures half of a path
LEAST_SCORE = 0.5  # of the best: derived from the most that a path loses to the coarse grid
_STARTS = 12  # chosen
_RANK_MARGIN = 5.0  # chosen: over the mean eigenvalue of noise, whose largest is about 3
_SEQUELS = 8  # chosen: atoms that are tried for each further path
_OTHER_SEATS = 6  # chosen
_WINDOWED_STARTS = 6  # chosen
_MOST_REGROWN = 4  # a chosen limit on the paths that are grown from one start
ROUGH = 2.0  # noise variances: chosen, the tolerance to which starts are refined
_FAINT = 200.0  # noise variances: chosen. Below this, the misfit of a wrong atom does not show in the residual
_FORESIGHT = 0.1  # of a path's energy: chosen, by how much one Gauss-Newton step may misjudge a start
SAME_DELAY = 0.2  # taps: chosen
SAME_TAP = 1.0  # taps: chosen. A path this near another may only be mending its shape
_SAME_SEAT = 0.6  # beamwidths: chosen
_EXPLAINED = 0.002  # of their energy: chosen, what other paths' side lobes may leave around paths that fit
_NEGLIGIBLE = 12.0  # nats: chosen. A seat that costs this much more is no rival


def narrow(fit: Fit) -> np.ndarray:
    """Return (L,) which paths are easily misplaced."""
    few = (len(fit.y) * (1 + fit.spreads) < _FEW_DIMENSIONS) | (fit.spreads < 1) | fit.model.delays.gapped
    return few & (fit.paths.terms != FREE)


def twins(fit: Fit, path: int) -> np.ndarray:
    """Return (L,) the path and the weaker ones that are so close to it that they may only be mending its shape."""
    paths, aperture = fit.paths, fit.model.aperture
    close = aperture.angular_distance(paths.points.cosines, paths.points.cosines[[path]])[:, 0] < ALIKE
    close &= fit.model.delays.distance(paths.delay, paths.delay[path]) < SAME_TAP
    return close & (fit.energies <= fit.energies[path]) & (paths.terms != FREE)


def shaping(fit: Fit, path: int) -> np.ndarray:
    """Return (L,) the path and those `twins` that have its very delay, as the parts of one beam do."""
    close = fit.model.delays.distance(fit.paths.delay, fit.paths.delay[path]) < SAME_DELAY
    return close & twins(fit, path) if close.sum() > 1 else close


def alone(fit: Fit, members: np.ndarray) -> Fit:
    """Return an empty fit of what is left of the frame without the paths that are not `members`."""
    return Fit(fit.model, fit.residual + fit.signal(members), fit.model.no_paths)


def best_atoms(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Return for every delay, in half taps, the score of the residual's best atom on the far rings, and that atom."""
    search = fit.model.search
    everywhere = np.ones((len(search.widths), search.delays.size), bool)
    return search.coherent(search.profile(fit.residual), everywhere, False)


def starts(
    local: Fit, delay: float, count: int, least: float = 0.0, near: bool = False, widest: float = math.inf
) -> list[Paths]:
    """Return the best atoms for the residual around a delay, a beam apart, that score `least` and near the best."""
    search = local.model.search
    scores, delays = search.around(
        search.profile(local.residual), delay, 3 if local.model.delays.gapped else 1, near, widest=widest
    )
    index = np.flatnonzero(scores > max(LEAST_SCORE * scores.max(), least))
    chosen = index[search.distinct(index, scores[index], count)]
    return [Paths.new(search.points.take([q]), [delays[q]]) for q in chosen]


def _plain_starts(empty: Fit, delay: float) -> Iterator[Paths]:
    """The best atoms and, if those are not enough, the ones nearest to the signal subspace, as in MUSIC.

    Paths in one tap may hide each other from the matched filter. At a high SNR even a small difference of delay gives
    each a dimension of its own.
    """
    yield from starts(empty, delay, _STARTS, near=True)
    model, search = empty.model, empty.model.search
    basis = np.linalg.qr(model.delays.ramps(delay + np.arange(-2, 3) / 2).T)[0]
    vectors, values, _ = np.linalg.svd(empty.y @ basis.conj(), full_matrices=False)
    rank = min(int((values**2 > _RANK_MARGIN * len(empty.y) * Residual(empty).floor).sum()), len(empty.y) // 2)
    if rank > 1:
        ramp = model.delays.ramps(np.array(round(2 * delay) / 2))
        scores = np.sum(
            [search.around(search.profile(np.outer(vector, ramp)), delay, 0, True)[0] for vector in vectors.T[:rank]],
            axis=0,
        )
        for q in search.distinct(np.arange(len(scores)), scores, _STARTS // 2):
            yield Paths.new(search.points.take([q]), [delay])


def _with_windows(empty: Fit, path: Paths) -> Iterator[Paths]:
    """The path where it is, and only if that is not enough, the best atoms with their best coarse windows."""
    yield Paths.new(path.points, path.delay, window=path.windows[0])
    yield from windowed_starts(empty.model, empty.y, float(path.delay[0]), _WINDOWED_STARTS)


def _is_near(fit: Fit, path: int) -> bool:
    return fit.model.search.has_near_rings and fit.paths.points.inverse_range[path] > fit.model.search.far_limit


def regrown(fit: Fit, members: np.ndarray, windowed: bool) -> Fit | None:
    """Return the fit with the `members` (L,) replaced by the best paths that grow from any start, if those are better.

    Args:
        windowed: start from paths that light part of the array.
    """
    anchor = int((fit.energies * members).argmax())
    empty, delay, count = alone(fit, members), float(fit.paths.delay[anchor]), int(members.sum())
    present = best = empty.with_paths(fit.paths.take(np.flatnonzero(members)), fit.responses[members])
    most = 1 if windowed else min(count + 1, _MOST_REGROWN, max(1, len(fit.y) // 3))
    firsts = _with_windows(empty, fit.paths.take([anchor])) if windowed else _plain_starts(empty, delay)
    near = _is_near(fit, anchor)
    for start in firsts:
        local = empty.extended(start).refined(ROUGH)
        if windowed:
            local = relit(local, list(local.paths.labels))
        while len(local) < most and (more := starts(local, delay, _SEQUELS, near=near)):
            larger = min(map(local.extended, more), key=lambda trial: trial.foreseen).refined(ROUGH)
            if larger.cost > local.cost:
                break
            local = larger
        if local.cost < best.cost - 1:
            best = local
            if _explains(best):
                break
    return None if best is present else fit.select(~members).extended(best.paths)


def _explains(local: Fit) -> bool:
    """Whether a few paths leave only noise around them, and are too cheap to have done so by chance."""
    residual = Residual(local)
    excess, dimensions = residual.near(local.paths.delay, local.spreads)
    quiet = (excess < 4 * np.sqrt(dimensions) * residual.floor + _EXPLAINED * local.energies.sum()).all()
    return bool(quiet) and crowd_margin(local, local.energies > 0, residual.floor) > _NEGLIGIBLE


def other_seats(fit: Fit, path: int) -> list[tuple[Paths, float]]:
    """Return other places for one path, each with the nats by which it would cost more there."""
    model, only, own = fit.model, np.arange(len(fit)) == path, fit.paths.take([path])
    strong = fit.deletion_costs[path] > _FAINT * fit.noise and not fit.slots and not own.windows[0]
    if strong and not model.delays.gapped and not model.search.confusable(own.points):
        return []
    empty, seats, present = alone(fit, only), [], None
    least = LEAST_SCORE * fit.deletion_costs[path]
    widest = math.inf if model.delays.gapped else (1 + fit.spreads[path]) / LEAST_SCORE
    for start in starts(empty, float(own.delay[0]), _OTHER_SEATS + 1, least, _is_near(fit, path), widest):
        if _same_seat(model, start, own):
            continue
        if present is None:
            present = empty.with_paths(own, fit.responses[only])
            noise = _local_noise(fit, present)
        local = empty.extended(start._replace(terms=own.terms, windows=own.windows))
        if local.foreseen > present.left + _NEGLIGIBLE * noise + _FORESIGHT * fit.energies[path]:
            continue
        local = local.refined(ROUGH / 4)
        inside = model.aperture.outside(local.paths.points, model.setup.sector).min() < _SAME_SEAT
        if inside and not _same_seat(model, local.paths, own) and local.left < present.left + _NEGLIGIBLE * noise:
            seats.append((local.paths._replace(labels=own.labels), (local.left - present.left) / noise))
    return seats


def _local_noise(fit: Fit, present: Fit) -> float:
    """The variance of whatever shares a path's taps: under a disturbance, more than that of the noise."""
    if fit.disturbance is None:
        return fit.noise
    level = float(Residual(present).level(present.paths.delay, present.spreads)[0])
    return max(fit.noise, level * len(fit.y) / max(len(fit.y) - 2, 1))


def _same_seat(model: Model, a: Paths, b: Paths) -> bool:
    if model.delays.distance(a.delay, b.delay)[0] >= _SAME_SEAT:
        return False
    signatures = model.aperture.signatures(Points(np.concatenate([a.points.coordinates, b.points.coordinates])))
    return math.dist(*signatures.tolist()) < _SAME_SEAT
