"""Which part of the array a path lights: a region with sharp edges, the rest of one, or a Gaussian spot.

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
from . import constants as k
from . import edges
from .fit import Fit
from .model import Model, per_array, per_weights
from .paths import Paths, Window
from .shapes import coarse_spots, places, sides, spots


class _Coarse(NamedTuple):
    tiles: list[np.ndarray]  # the antennas of each
    windows: list[Window]
    on_tiles: np.ndarray  # (K, tiles) their mean amplitudes
    by_antenna: np.ndarray  # (N, K) their amplitudes
    squares: np.ndarray  # of those
    spots: int  # so many come first, and the rest have edges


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

    def polished(self, scan: _Scan) -> _Cut:
        rounds, directions = k.EDGE_ROUNDS * min(scan.model.dimensions, 2), sides(scan.model)
        thresholds, leak = edges.polished(*self, rounds, scan.few_taps, scan.target, directions)
        return _Cut(thresholds, self.inverted, leak)


class _Spot(NamedTuple):
    """A Gaussian beam, such as a horn's."""

    parameters: np.ndarray  # its centre, and the log of its radius

    def window(self, model: Model) -> Window:
        return Window(spots(model, self.parameters[None])[0].astype(np.float32), 0.0, len(self.parameters), self)

    def polished(self, scan: _Scan) -> _Spot:
        """By a pattern search."""
        best, size = self.parameters, len(self.parameters)
        pattern = np.array(list(itertools.product((0, -1, 1), repeat=size)), float)
        pattern[:, :-1] *= math.exp(best[-1])
        lowest, highest = np.repeat(k.SPOT_LIMITS, (size - 1, 1), axis=0).T
        for step in k.SPOT_STEPS:
            trials = np.minimum(np.maximum(best + step * pattern, lowest), highest)
            best = trials[
                edges.lefts(spots(scan.model, trials).astype(np.float32) @ scan.target.rows, scan.target).argmin()
            ]
        return _Spot(best)


@per_array
def _coarse(model: Model) -> _Coarse:
    side = round(k.TILES ** (1 / model.dimensions))
    cells = np.minimum(places(model) * side, side - 1).astype(int) @ side ** np.arange(model.dimensions)
    tiles = [np.flatnonzero(cells == cell) for cell in np.unique(cells)]
    depth, windows = sides(model).depths, [_Spot(row).window(model) for row in coarse_spots(model)]
    half, smooth = len(depth) // 2, len(windows)
    for direction in range(0, half, max(1, half // 4)):
        steps = np.linspace(depth[direction].min() - 1e-6, depth[direction].max() + 1e-6, side + 1)
        for (low, high), inverted in itertools.product(itertools.combinations(steps, 2), (False, True)):
            if not inverted or (low > steps[0] and high < steps[-1]):
                thresholds = np.full(len(depth), -np.inf)
                thresholds[[direction, direction + half]] = low, -high
                windows += filter(None, [_Cut(thresholds, inverted).window(model)])
    amplitudes = np.array([window.amplitudes for window in windows])
    on_tiles = np.column_stack([amplitudes[:, tile].mean(1) for tile in tiles])
    by_antenna = np.ascontiguousarray(amplitudes.T)
    return _Coarse(tiles, windows, on_tiles, by_antenna, by_antenna**2, smooth)


def may_be_shaded(model: Model) -> bool:
    """Return whether the array is large enough to show a shadow, and small enough to search for one."""
    return (
        model.link.antennas >= k.FEWEST_SHADED
        and k.BYTES_A_ROW * model.link.antennas * model.size <= k.SHARES_OF_MEMORY * model.spare
    )


def contrast(fit: Fit, path: int) -> float:
    """Return about the nats by which the best coarse window matches the residual, beside the rest in its taps.

    That is the plain residual. A diffuse part would have taken up the edges of a small shadow.
    """
    coarse, sizes = _coarse(fit.model), fit.model.sensing.shares * power(fit.gains[path]).sum()
    if window := fit.paths.windows[path]:
        sizes = sizes * np.square(window.amplitudes)
    h = fit.signal.of(fit.paths.labels[path])._replace(gains=fit.gains[[path]]).channel()
    matched = (h.conj() * fit.model.sensing.adjoint(fit.residual.z)).sum(0)
    matched -= sizes * (matched.sum() / sizes.sum())  # what the path's own gain would take
    real, imag, lit = np.array([matched.real, matched.imag, sizes], np.float32) @ coarse.by_antenna
    variances = sizes.astype(np.float32) @ coarse.squares - lit * lit / sizes.sum()
    captured = (real * real + imag * imag) / (variances + 1e-4 * sizes.sum())
    return float(captured.max() / fit.residual.level(fit.paths.delay[[path]], fit.spreads[[path]])[0])


class _Scan:
    """The windows of one path of a fit.

    Args:
        nudging: score small changes, with every path free to follow them to first order. Otherwise score any window,
            with only this path's gain free. An edge and the path's place pull on each other, so both are needed.
    """

    def __init__(self, fit: Fit, path: int, nudging: bool) -> None:
        self.model, manifold = fit.model, fit.model.manifold
        size = np.float32(math.sqrt(power(fit.gains[path]).mean()) + 1e-30)
        back, z = fit.gains[path].conj() / size, fit.residual.z + (0 if nudging else fit.pilots([path]))
        parts, band = manifold.by_antenna(fit.paths.points.take([path]))
        parts = (parts * size).view(np.float32)
        probes = band.compressed(np.array([z, 1j * z, *(fit.tangents if nudging else ())], np.complex64) * back)
        rows = np.concatenate([parts, parts @ probes.view(np.float32).T], axis=1)
        self.target = edges.Target(rows, rows.sum(0), parts.shape[1], energy(z), float(fit.free))
        self.few_taps = bool(len(fit.y) * (1 + fit.spreads[path]) < k.PAIRED_EDGES)

    def gain(self, window: Window | None) -> float:
        """Nats, but for a constant."""
        if window is None:
            return edges.gain(self.target.whole, -1.0, 0, self.target)
        return edges.gain(window.amplitudes @ self.target.rows, window.choices, window.continuous, self.target)

    def polished(self, window: Window) -> Window | None:
        return window.shape.polished(self).window(self.model)


def _rewindowed(fit: Fit, path: int, afresh: bool) -> Fit:
    """The fit in which one path has the best window near its present one or, if `afresh`, the best of all."""
    present = fit.paths.windows[path]
    if present is None and not afresh:
        return fit
    scan, starts = _Scan(fit, path, not afresh), [present] if present else []
    if afresh:
        coarse = _coarse(fit.model)
        sums = coarse.by_antenna.T @ scan.target.rows
        lefts, cuts = edges.lefts(sums, scan.target), coarse.windows[coarse.spots :]
        starts.append(coarse.windows[int(lefts[: coarse.spots].argmin())])
        sums, lefts = sums[coarse.spots :], lefts[coarse.spots :]
        leaking = edges.lefts(sums + np.float32(k.FIRST_LEAK) * (scan.target.whole - sums), scan.target)
        starts.append(cuts[int(lefts.argmin())])
        if leaking.min() < lefts.min():
            starts.append(cuts[int(leaking.argmin())].shape._replace(leak=k.FIRST_LEAK).window(fit.model))
    best = max([present, None, *map(scan.polished, starts)], key=scan.gain)
    fit.budget.left -= k.WINDOW_SCAN
    if best is present or scan.gain(best) < scan.gain(present) + 0.1:
        return fit
    return fit.with_paths(fit.paths.with_window(path, best))


def with_window(fit: Fit, path: int) -> Fit:
    """Return a fit of paths alone with the best window on one. Windows and paths are refined by turns."""
    fit, afresh = fit.refined(), True
    for _ in range(k.WINDOW_ROUNDS):
        before = fit
        for each in [path] if afresh else range(len(fit)):
            trial = _rewindowed(fit, each, afresh)
            if trial is not fit and (trial := trial.refined()).cost < fit.cost:
                fit = trial
        if fit is before and not afresh:
            break
        afresh = afresh and fit is not before
    return fit


@per_weights
def _tiled(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As many atoms as there is room for, their responses tile by tile, and one over their energy under each window."""
    coarse, search, manifold = _coarse(model), model.search, model.manifold
    each = 8 * len(coarse.tiles) * model.link.pilots * manifold.bands[-1].basis.shape[1]
    room = min(k.TABLE_BYTES, model.spare) / (each + 8 * len(coarse.windows))
    index = np.lexsort([search.spreads, search.ring > 1])[: max(int(room), 1)]
    chunks = np.array_split(index, 1 + len(index) // 256)
    parts = np.concatenate([manifold.by_tile(search.points.take(chunk), coarse.tiles) for chunk in chunks])
    real = parts.view(np.float32)
    pairs = (coarse.on_tiles[:, :, None] * coarse.on_tiles[:, None]).reshape(len(coarse.windows), -1)
    sizes = (real @ real.swapaxes(1, 2)).reshape(len(index), -1) @ pairs.T
    return index, parts.reshape(-1, parts.shape[2]), 1 / (sizes + 1e-4 * sizes.mean())


def windowed_starts(model: Model, target: np.ndarray, delay: float, count: int, wider: float = 0.0) -> list[Paths]:
    """Return the `count` paths near `delay`, each with a coarse window, that capture most of `target` (P, M).

    A path that lights part of the array matches its own atom poorly, so here every atom is tried with every window.

    Args:
        wider: taps by which `delay` may be off, beyond what a misplaced path's is.
    """
    coarse, search, manifold = _coarse(model), model.search, model.manifold
    index, parts, scales = _tiled(model)
    steps = round(2 * (k.SAME_GROUP + wider))
    lags = delay + np.arange(-steps, steps + 1) / 2
    targets = manifold.bands[-1].compressed(target * model.delays.ramps(-lags)[:, None])
    tiles = (targets.conj() @ parts.T).reshape(len(lags) * len(index), -1)
    apart = np.einsum("qt,qt->q", tiles.view(np.float32), tiles.view(np.float32))  # each tile matched by itself
    hopeful = np.argpartition(-apart, min(k.HOPEFUL_ATOMS, len(apart) - 1))[: k.HOPEFUL_ATOMS]
    (timing, atoms), tiles = np.divmod(hopeful, len(index)), tiles[hopeful]
    real, imag = (np.ascontiguousarray(part) @ coarse.on_tiles.T for part in (tiles.real, tiles.imag))
    scores, index = (real * real + imag * imag) * scales[atoms], index[atoms]
    highest = scores.max(1)
    # The best atom is nearly always right, but in few taps its best window may be a chance match.
    first, *others = search.distinct(index, highest, max(count // 2, 1))
    around = np.flatnonzero(model.aperture.distance(search.points.take(index), search.points.take(index[[first]])) < 1)
    ranked = np.argsort(-scores[around], axis=None)[: count - len(others)]
    chosen = [(around[i // scores.shape[1]], i % scores.shape[1]) for i in ranked]
    chosen[1:1] = [(q, scores[q].argmax()) for q in others]
    return [Paths.new(search.points.take(index[[q]]), [lags[timing[q]]], window=coarse.windows[w]) for q, w in chosen]
