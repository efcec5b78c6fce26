"""Which part of the array a path lights: all of it, a region with sharp edges or the rest of one, or a spot.

With b_n what antenna n contributes to a path and z the frame without the other paths, a window w captures the energy

    |sum_n w_n b_n^H z|^2 / |sum_n w_n b_n|^2

For an edge this is found at every antenna at once, by cumulative sums.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..compiled import kernel
from ..linear import power
from .evidence import window_price
from .fit import Fit
from .model import Model
from .paths import Paths, Window
from .shapes import coarse_spots, depths, places, spots

_TILES = 16  # chosen: the coarse windows are made of about this many
_FEWEST_LIT = 0.1  # of the antennas: a chosen limit
_MOST_LEAK, _FIRST_LEAK = 0.9, 0.45  # chosen: of an obstacle's shadow
_EDGE_ROUNDS, _SPOT_ROUNDS = 4, 9  # chosen
_EDGE_REACH = 16  # chosen: places to each side of an edge that are tried together with those of the opposite edge
_FEW_DIMENSIONS = 48  # pilots times taps. Chosen: with more, one edge at a time finds both
_HOPEFUL = 0.25  # of the highest: chosen. An atom whose tiles match less, each by itself, is not scored with windows
_TILED_BYTES = 64e6  # a chosen limit on the dictionary of tiles
_DELAY_REACH = 1.5  # taps: chosen, around a misplaced path's delay


class _Coarse(NamedTuple):
    tiles: list[np.ndarray]  # the antennas of each
    windows: list[Window]
    on_tiles: np.ndarray  # (K, tiles) their mean amplitudes
    by_antenna: np.ndarray  # (N, K) their amplitudes
    squared: np.ndarray  # the same, squared
    shares: np.ndarray  # (N,) the power that the beams give each antenna


class _Cut(NamedTuple):
    """The antennas at or beyond a depth in each of some directions are lit, or else all the others are."""

    thresholds: dict[int, float]
    inverted: bool = False
    leak: float = 0.0  # the amplitude in the shadow

    def without(self, side: int) -> _Cut:
        return self._replace(thresholds={other: value for other, value in self.thresholds.items() if other != side})

    def inside(self, model: Model) -> np.ndarray:
        """(N,) which antennas are at or beyond all the depths."""
        inside = np.ones(model.link.antennas, bool)
        for side, value in self.thresholds.items():
            inside &= depths(model)[side] >= value
        return inside

    def window(self, model: Model) -> Window | None:
        depth = depths(model)
        thresholds = {side: value for side, value in self.thresholds.items() if value > depth[side].min()}
        lit = self.inside(model) ^ self.inverted
        if lit.all() or lit.mean() < _FEWEST_LIT:
            return None
        choices = (math.log(len(depth)) + math.log(len(lit)) / model.dimensions) * len(thresholds)
        amplitudes = np.where(lit, 1, self.leak).astype(np.float32)
        return Window(amplitudes, choices, int(self.leak > 0), self._replace(thresholds=thresholds))


def is_sharp(window: Window | None) -> bool:
    """Return whether a window has the edges of an obstacle's shadow."""
    return window is not None and isinstance(window.shape, _Cut)


def _spot(model: Model, parameters: np.ndarray) -> Window:
    return Window(spots(model, parameters[None])[0].astype(np.float32), 0.0, len(parameters), tuple(parameters))


def _coarse(model: Model) -> _Coarse:
    if "coarse windows" not in model.cache:
        side = round(_TILES ** (1 / model.dimensions))
        cells = np.minimum(places(model) * side, side - 1).astype(int) @ side ** np.arange(model.dimensions)
        tiles = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
        depth, windows = depths(model), [_spot(model, row) for row in coarse_spots(model)]
        half = len(depth) // 2
        for direction in range(0, half, max(1, half // 4)):
            edges = np.linspace(depth[direction].min() - 1e-6, depth[direction].max() + 1e-6, side + 1)
            for (low, high), inverted in itertools.product(itertools.combinations(edges, 2), (False, True)):
                if not inverted or (low > edges[0] and high < edges[-1]):
                    windows += filter(None, [_Cut({direction: low, direction + half: -high}, inverted).window(model)])
        amplitudes = np.array([window.amplitudes for window in windows])
        on_tiles = np.column_stack([amplitudes[:, tile].mean(1) for tile in tiles])
        columns, shares = np.ascontiguousarray(amplitudes.T), power(model.manifold.weights).sum(1)
        model.cache["coarse windows"] = _Coarse(tiles, windows, on_tiles, columns, columns**2, shares)
    return model.cache["coarse windows"]


def contrast(fit: Fit, path: int, z: np.ndarray) -> float:
    """Return about the most energy of `z` (P, M) that a coarse window would capture, were the antennas independent."""
    manifold, coarse = fit.model.manifold, _coarse(fit.model)
    h = manifold.channel(fit.paths.points.take([path]), fit.gains[[path]])
    matched = (((z if manifold.response is None else z * manifold.response).conj() @ h) * manifold.weights.T).sum(0)
    sizes = coarse.shares * power(h[len(h) // 2]) * np.float32(len(h))
    matched -= sizes * (matched.sum() / sizes.sum())  # what the path's own gain would take
    real, imag, lit = np.array([matched.real, matched.imag, sizes]) @ coarse.by_antenna
    variances = sizes @ coarse.squared - lit * lit / sizes.sum()
    return float(((real * real + imag * imag) / (variances + 1e-6 * sizes.sum())).max())


class _Scan:
    """The windows of one path of a fit.

    Args:
        nudging: score small changes, with every path free to follow them to first order. Otherwise score any window,
            with only this path's gain free. An edge and the path's place pull on each other, so both are needed.
    """

    def __init__(self, fit: Fit, path: int, nudging: bool) -> None:
        self.model, manifold, self.free = fit.model, fit.model.manifold, fit.free
        size = np.float32(math.sqrt(power(fit.gains[path]).mean()) + 1e-30)
        back, target = fit.gains[path].conj() / size, fit.residual if nudging else fit.residual + fit.signal([path])
        self.real = (manifold.by_antenna(fit.paths.points.take([path])) * size).view(np.float32)
        self._whole, self._few_taps = self.real.sum(0), len(fit.y) * (1 + fit.spreads[path]) < _FEW_DIMENSIONS
        self._target, self._total = manifold.compressed(target * back), float(power(target).sum())
        self._tangents = (
            manifold.compressed(fit.tangents.astype(np.complex64) * back).view(np.float32) if nudging else None
        )

    def left(self, sums: np.ndarray) -> np.ndarray:
        """(K,) the energy left by each of the path's responses `sums` (K, ...), which add up rows of `real`."""
        matched, sizes = sums.view(np.complex64) @ self._target.conj(), np.einsum("ki,ki->k", sums, sums).astype(float)
        if self._tangents is None:
            return np.maximum(self._total - power(matched) / (sizes + 1e-30), 1e-6 * self._total)
        return np.maximum(
            self._total - 2 * matched.real + sizes - np.square(sums @ self._tangents.T).sum(1), 1e-3 * self._total
        )

    def best(self, amplitudes: np.ndarray) -> int:
        """Which of the windows (K, N) leaves least."""
        return int(self.left(amplitudes.astype(np.float32) @ self.real).argmin())

    def gain(self, window: Window | None) -> float:
        """Nats, but for a constant."""
        response = self._whole if window is None else window.amplitudes @ self.real
        left = float(self.left(response[None])[0])
        snr = self.free * float(response @ response) / left
        price = window_price(window, snr) if window else 0.0
        return -self.free * math.log(left) - price

    def polished(self, window: Window) -> Window | None:
        return self._edges(window) if is_sharp(window) else self._spot(np.array(window.shape))

    def _spot(self, parameters: np.ndarray) -> Window:
        """By a pattern search."""
        pattern = np.array(list(itertools.product((0, -1, 1), repeat=len(parameters))), float)
        pattern[:, :-1] *= math.exp(parameters[-1])
        step = 0.25
        for _ in range(_SPOT_ROUNDS):
            trials = np.clip(
                parameters + step * pattern, [-0.5] * (len(parameters) - 1) + [-3], [1.5] * (len(parameters) - 1) + [1]
            )
            best = self.best(spots(self.model, trials))
            parameters, step = trials[best], step / (1.5 if best else 3)
        return _spot(self.model, parameters)

    def _edges(self, window: Window) -> Window | None:
        """Make the one change to the edges or to the leak that gains most, a few times over."""
        best, gain, sides = window, self.gain(window), len(depths(self.model))
        for _ in range(_EDGE_ROUNDS * min(self.model.dimensions, 2)):
            cut: _Cut = best.shape
            cuts = [self._edge(cut, side) for side in range(sides)] + [cut.without(side) for side in cut.thresholds]
            for side in cut.thresholds if sides > 2 else ():  # an edge across a plane may also turn
                cuts += [self._edge(cut.without(side), (side + turn) % sides) for turn in (-1, 1)]
            trials = [each.window(self.model) for each in (*cuts, self._leaking(best), cut._replace(leak=0.0))]
            gains = [self.gain(trial) for trial in trials]
            if max(gains) <= gain + 1e-3 and self._few_taps and cut.thresholds:
                trials = [self._both_edges(cut, min(cut.thresholds) % (sides // 2)).window(self.model)]
                gains = [self.gain(trials[0])]
            if max(gains) <= gain + 1e-3:
                break
            gain, chosen = max(gains), trials[int(np.argmax(gains))]
            if chosen is None:
                return None
            best = chosen
        return best

    def _leaking(self, window: Window) -> _Cut:
        lit, shadow = (window.amplitudes == 1) @ self.real, (window.amplitudes < 1) @ self.real
        leak = 0.5
        for width in (0.45, 0.05, 0.006):  # a grid search in three steps
            leaks = np.clip(leak + np.linspace(-width, width, 19, dtype=np.float32), 0, _MOST_LEAK)
            leak = float(leaks[self.left(lit + leaks[:, None] * shadow).argmin()])
        return window.shape._replace(leak=leak)

    def _both_edges(self, cut: _Cut, side: int) -> _Cut:
        """The cut with the best pair of opposite edges near its own, and no leak.

        In few taps each edge can make up for some of the other's error by chance, so that neither will move alone.
        """
        depth, opposite = depths(self.model)[side], side + len(depths(self.model)) // 2
        rest = cut.without(side).without(opposite)
        order = np.flatnonzero(rest.inside(self.model))
        order = order[np.argsort(depth[order], kind="stable")]
        sums = np.vstack([np.zeros_like(self._whole), _running_sums(self.real, order)])
        bounds = np.append(np.flatnonzero(np.diff(depth[order], prepend=-np.inf)), len(order))
        present = cut.thresholds.get(side, -np.inf), 1e-12 - cut.thresholds.get(opposite, -np.inf)
        first, last = (
            bounds[max(at - _EDGE_REACH, 0) : at + _EDGE_REACH + 1]
            for at in np.searchsorted(depth[order[bounds[:-1]]], present)
        )
        first, last = (each.ravel() for each in np.meshgrid(first, last))
        first, last = first[first < last], last[first < last]
        if not len(first):
            return cut
        lit = sums[last] - sums[first]
        best = int(self.left(self._whole - lit if cut.inverted else lit).argmin())
        edges = {side: depth[order[first[best]]], opposite: -depth[order[last[best] - 1]]}
        return rest._replace(thresholds={**rest.thresholds, **edges}, leak=0.0)

    def _edge(self, cut: _Cut, side: int) -> _Cut:
        """The cut with the best edge on one side, the others staying."""
        depth, inside = depths(self.model), cut.without(side).inside(self.model)
        order = np.flatnonzero(inside)[np.argsort(-depth[side][inside], kind="stable")]
        ends = np.flatnonzero(np.diff(depth[side][order], append=-np.inf))
        sums, lit = _running_sums(self.real, order)[ends], ends + 1
        if cut.inverted:
            sums, lit = self._whole - sums, len(inside) - lit
        if cut.leak:
            sums += np.float32(cut.leak) * (self._whole - sums)
        best = int(np.where(lit >= _FEWEST_LIT * len(inside), self.left(sums), np.inf).argmin())
        value = -np.inf if best == len(ends) - 1 else depth[side][order[ends[best]]]
        return cut._replace(thresholds={**cut.thresholds, side: value})


@kernel
def _running_sums(rows: np.ndarray, order: np.ndarray) -> np.ndarray:
    sums, total = np.empty((len(order), rows.shape[1]), np.float32), np.zeros(rows.shape[1], np.float32)
    for i in range(len(order)):
        for j in range(rows.shape[1]):
            total[j] += rows[order[i], j]
            sums[i, j] = total[j]
    return sums


def relit(fit: Fit, path: int, afresh: bool) -> Fit:
    """Return the fit in which one path has the best window near its present one or, if `afresh`, the best of all."""
    present = fit.paths.windows[path]
    if present is None and not afresh:
        return fit
    scan, starts = _Scan(fit, path, not afresh and not len(fit.span)), [present] if present else []
    if afresh:
        coarse = _coarse(fit.model)
        sharp = np.array([is_sharp(window) for window in coarse.windows])
        sums = coarse.by_antenna.T @ scan.real
        lefts = scan.left(sums)
        starts.append(coarse.windows[int(np.where(sharp, np.inf, lefts).argmin())])
        leaking = scan.left(sums + np.float32(_FIRST_LEAK) * (scan.real.sum(0) - sums))
        lefts, leaking = np.where(sharp, lefts, np.inf), np.where(sharp, leaking, np.inf)
        if sharp.any():
            starts.append(coarse.windows[int(lefts.argmin())])
        if leaking.min() < lefts.min():
            starts.append(coarse.windows[int(leaking.argmin())].shape._replace(leak=_FIRST_LEAK).window(fit.model))
    best = max([present, None, *map(scan.polished, starts)], key=scan.gain)
    if best is present or scan.gain(best) < scan.gain(present) + 0.1:
        return fit
    return fit.with_paths(fit.paths.with_window(path, best))


def windowed_starts(model: Model, target: np.ndarray, delay: float, count: int, wider: float = 0.0) -> list[Paths]:
    """Return the `count` paths near `delay`, each with a coarse window, that capture most of `target` (P, M).

    A path that lights part of the array matches its own atom poorly, so here every atom is tried with every window.

    Args:
        wider: taps by which `delay` may be off, beyond what a misplaced path's is.
    """
    coarse, search, manifold = _coarse(model), model.search, model.manifold
    if "tiled atoms" not in model.cache:
        each = 8 * len(coarse.tiles) * manifold.compressed(target).size + 4 * len(coarse.windows)
        index = np.lexsort([search.spreads, search.ring > 1])[: int(_TILED_BYTES / each)]
        chunks = np.array_split(index, 1 + len(index) // 256)
        parts = np.concatenate([manifold.by_tile(search.points.take(chunk), coarse.tiles) for chunk in chunks])
        real = parts.view(np.float32)
        pairs = (coarse.on_tiles[:, :, None] * coarse.on_tiles[:, None]).reshape(len(coarse.windows), -1)
        sizes = (real @ real.swapaxes(1, 2)).reshape(len(index), -1) @ pairs.T
        model.cache["tiled atoms"] = index, parts.reshape(-1, parts.shape[2]), 1 / (sizes + 1e-4 * sizes.mean())
    index, parts, scales = model.cache["tiled atoms"]
    steps = round(2 * (_DELAY_REACH + wider))
    lags = delay + np.arange(-steps, steps + 1) / 2
    targets = manifold.compressed(target * model.delays.ramps(-lags)[:, None])
    scores, timing = np.zeros((len(index), len(coarse.windows)), np.float32), np.zeros(len(index), int)
    highest = np.zeros(len(index), np.float32)
    for step, matched in enumerate(targets.conj() @ parts.T):
        tiles = matched.reshape(len(index), -1)
        hopeful = np.flatnonzero(power(tiles).sum(1) > _HOPEFUL * power(tiles).sum(1).max())
        each = np.square(tiles[hopeful].real @ coarse.on_tiles.T) + np.square(tiles[hopeful].imag @ coarse.on_tiles.T)
        each *= scales[hopeful]
        better = each.max(1) > highest[hopeful]
        scores[hopeful[better]], timing[hopeful[better]] = each[better], step
        highest[hopeful[better]] = each[better].max(1)
    # The best atom is nearly always right, but in few taps its best window may be a chance match.
    first, *others = search.distinct(index, highest, max(count // 2, 1))
    around = np.flatnonzero(model.aperture.distance(search.points.take(index), search.points.take(index[[first]])) < 1)
    ranked = np.argsort(-scores[around], axis=None)[: count - len(others)]
    chosen = [(around[k // scores.shape[1]], k % scores.shape[1]) for k in ranked]
    chosen[1:1] = [(q, scores[q].argmax()) for q in others]
    return [Paths.new(search.points.take(index[[q]]), [lags[timing[q]]], window=coarse.windows[w]) for q, w in chosen]
