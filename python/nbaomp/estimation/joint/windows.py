"""Which part of the array a path lights: all of it, a region with sharp edges or the rest of one, or a spot.

With b_n what antenna n contributes to a path and z the frame without the other paths, a window w captures the energy

    |sum_n w_n b_n^H z|^2 / |sum_n w_n b_n|^2

A coarse set of windows is tried first, and the best are then polished (`edges`).
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ..linear import energy, power
from . import edges
from .fit import Fit
from .model import Model
from .paths import Paths, Window
from .shapes import coarse_spots, places, sides, spots

_TILES = 16  # chosen: the coarse windows are made of about this many
_FIRST_LEAK = 0.45  # chosen: of an obstacle's shadow
_SPOT_LIMITS = ((-0.5, 1.5), (-3, 1))  # chosen: of a spot's centre and of its log radius, in lengths of the array
_EDGE_ROUNDS, _SPOT_ROUNDS = 4, 9  # chosen
_FEW_DIMENSIONS = 48  # pilots times taps. Chosen: with more, one edge at a time finds both
_HOPEFUL = 0.25  # of the highest: chosen. An atom whose tiles match less, each by itself, is not scored with windows
_TILED_BYTES = 64e6  # a chosen limit on the dictionary of tiles
_DELAY_REACH = 1.5  # taps: chosen, around a misplaced path's delay


class _Coarse(NamedTuple):
    tiles: list[np.ndarray]  # the antennas of each
    windows: list[Window]
    sharp: np.ndarray  # (K,) which of them have edges
    on_tiles: np.ndarray  # (K, tiles) their mean amplitudes
    by_antenna: np.ndarray  # (N, K) their amplitudes
    squared: np.ndarray  # the same, squared
    shares: np.ndarray  # (N,) the power that the beams give each antenna


class _Cut(NamedTuple):
    """The antennas at or beyond a depth in each of some directions are lit, or else all the others are."""

    thresholds: np.ndarray  # (sides,) minus infinity where there is no edge
    inverted: bool = False
    leak: float = 0.0  # the amplitude in the shadow

    def window(self, model: Model) -> Window | None:
        inside, choices = edges.outline(self.thresholds, self.inverted, sides(model))
        if choices < 0:
            return None
        return Window(
            np.where(inside ^ self.inverted, 1, self.leak).astype(np.float32), choices, int(self.leak > 0), self
        )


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
        depth, windows = sides(model).depths, [_spot(model, row) for row in coarse_spots(model)]
        half = len(depth) // 2
        for direction in range(0, half, max(1, half // 4)):
            steps = np.linspace(depth[direction].min() - 1e-6, depth[direction].max() + 1e-6, side + 1)
            for (low, high), inverted in itertools.product(itertools.combinations(steps, 2), (False, True)):
                if not inverted or (low > steps[0] and high < steps[-1]):
                    thresholds = np.full(len(depth), -np.inf)
                    thresholds[[direction, direction + half]] = low, -high
                    windows += filter(None, [_Cut(thresholds, inverted).window(model)])
        amplitudes = np.array([window.amplitudes for window in windows])
        on_tiles = np.column_stack([amplitudes[:, tile].mean(1) for tile in tiles])
        columns, shares = np.ascontiguousarray(amplitudes.T), power(model.manifold.weights).sum(1)
        sharp = np.array([is_sharp(window) for window in windows])
        model.cache["coarse windows"] = _Coarse(tiles, windows, sharp, on_tiles, columns, columns**2, shares)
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
        self.model, manifold = fit.model, fit.model.manifold
        size = np.float32(math.sqrt(power(fit.gains[path]).mean()) + 1e-30)
        back, z = fit.gains[path].conj() / size, fit.residual if nudging else fit.residual + fit.signal([path])
        parts = (manifold.by_antenna(fit.paths.points.take([path])) * size).view(np.float32)
        probes = manifold.compressed(np.array([z, 1j * z, *(fit.tangents if nudging else ())], np.complex64) * back)
        rows = np.concatenate([parts, parts @ probes.view(np.float32).T], axis=1)
        self.target = edges.Target(rows, rows.sum(0), parts.shape[1], energy(z), float(fit.free))
        self._few_taps = bool(len(fit.y) * (1 + fit.spreads[path]) < _FEW_DIMENSIONS)

    def gain(self, window: Window | None) -> float:
        """Nats, but for a constant."""
        if window is None:
            return edges.gain(self.target.whole, -1.0, 0, self.target)
        return edges.gain(window.amplitudes @ self.target.rows, window.choices, window.continuous, self.target)

    def polished(self, window: Window) -> Window | None:
        if not is_sharp(window):
            return self._spot(np.array(window.shape))
        cut, rounds = window.shape, _EDGE_ROUNDS * min(self.model.dimensions, 2)
        thresholds, leak = edges.polished(
            cut.thresholds, cut.inverted, cut.leak, rounds, self._few_taps, self.target, sides(self.model)
        )
        return _Cut(thresholds, cut.inverted, leak).window(self.model)

    def _spot(self, parameters: np.ndarray) -> Window:
        """By a pattern search."""
        pattern = np.array(list(itertools.product((0, -1, 1), repeat=len(parameters))), float)
        pattern[:, :-1] *= math.exp(parameters[-1])
        step, (lowest, highest) = 0.25, np.repeat(_SPOT_LIMITS, (len(parameters) - 1, 1), axis=0).T
        for _ in range(_SPOT_ROUNDS):
            trials = np.minimum(np.maximum(parameters + step * pattern, lowest), highest)
            best = edges.lefts(spots(self.model, trials).astype(np.float32) @ self.target.rows, self.target).argmin()
            parameters, step = trials[best], step / (1.5 if best else 3)
        return _spot(self.model, parameters)


def relit(fit: Fit, path: int, afresh: bool) -> Fit:
    """Return the fit in which one path has the best window near its present one or, if `afresh`, the best of all."""
    present = fit.paths.windows[path]
    if present is None and not afresh:
        return fit
    scan, starts = _Scan(fit, path, not afresh and not len(fit.span)), [present] if present else []
    if afresh:
        coarse = _coarse(fit.model)
        sharp, sums = coarse.sharp, coarse.by_antenna.T @ scan.target.rows
        lefts = edges.lefts(sums, scan.target)
        starts.append(coarse.windows[int(np.where(sharp, np.inf, lefts).argmin())])
        leaking = edges.lefts(sums + np.float32(_FIRST_LEAK) * (scan.target.whole - sums), scan.target)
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
