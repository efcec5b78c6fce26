"""The Gaussian parts of the model: errors of the antennas, smooth changes of one path across the array, and `diffuse`.

The first two multiply the paths by 1 + e, which is linear in e: they add B e to the frame, where column n of B is what
antenna n contributes. With e Gaussian the frame's covariance is noise (C + B V B^H), and the paths are fitted by
generalised least squares. So errors that look like a move of the user widen the error bars by themselves. The variances
V are set by MacKay's evidence updates.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from ..linear import lazy, power
from .diffuse import Diffuse
from .evidence import PART_PRICE, SCALE_PRICE
from .fit import Fit
from .model import Model
from .residual import Residual
from .shapes import smooth_basis
from .slots import ANY_PHASE

MOST_VARIANCE = 0.5
"""Of a relative error. A chosen limit, about 40 degrees: beyond it a path is no path, and the rival takes over."""

SMALL_ERRORS = 0.1
"""Chosen, about 18 degrees: a larger variance of the antennas' errors may well stand in for something else."""

ALL_PATHS = DRIFT = -1
MOST_ANTENNAS, _MOST_BYTES = 1024, 256e6  # chosen limits. Larger arrays' errors are taken as diffuse
_RATIO_STEP = 2.5  # chosen
_RATIOS = 0.1 * _RATIO_STEP ** np.arange(21, dtype=np.float32)  # chosen: errors' energies over the noise's, to screen
_PROBES = 12  # chosen
_NEGLIGIBLE = 0.02  # noise variances: chosen, of the errors' energy in a direction that is left out
_WORTH_SHRINKING = 1e5  # measured: values of B from which it pays to keep only the occupied taps
_CONDITION = 1e6  # derived: what a Gram matrix in single precision allows


class Effect(NamedTuple):
    """One family of relative errors."""

    label: int  # of the path that it changes, or ALL_PATHS for the antennas' own errors
    detail: int  # which `smooth_basis` it has; 0 for one value an antenna; DRIFT for the calibration's patterns
    ratio: float  # its variance over the noise's


class Disturbance:
    """`effects` on the paths of `fit` as they stand, and a `diffuse` part.

    Attributes:
        price: the log determinant of the covariance over the noise's, and the price of its parameters, in nats.
    """

    def __init__(self, fit: Fit, effects: list[Effect], diffuse: Diffuse | None) -> None:
        self.effects, self.diffuse, self._shape = effects, diffuse, fit.y.shape
        self.price = diffuse.price if diffuse else 0.0
        if not effects:
            return
        model, self.signal = fit.model, fit.signal()
        self._channels = [_channel(fit, effect.label) for effect in effects]
        self._bases = [_basis(model, effect.detail) for effect in effects]
        self._ends = np.cumsum([model.link.antennas if basis is None else basis.shape[1] for basis in self._bases])
        scaled = [h * np.float32(math.sqrt(e.ratio)) for e, h in zip(effects, self._channels, strict=True)]
        if model.manifold.response is not None:
            scaled = [h * model.manifold.response[:, None] for h in scaled]
        self._band = None if diffuse or len(fit.span) else _occupied(fit, sum(e.ratio for e in effects))
        if self._band is not None:
            scaled = [self._band.conj() @ h for h in scaled]
        parts = [_by_antenna(h, model.manifold.weights) for h in scaled]
        parts = [part if basis is None else basis.T @ part for part, basis in zip(parts, self._bases, strict=True)]
        self._rows = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if diffuse or len(fit.span):
            self._rows = self._coloured(fit.span.remove(self._rows.reshape(-1, *self._shape)))
        if diffuse or len(fit.span) or any(effect.detail for effect in effects):
            gram = blas.cherk(1, self._rows.T, trans=2, lower=1)
        else:  # B^H B = (F^H F) o (h^H h), which is P times cheaper
            gram = blas.cherk(1, scaled[0], trans=2, lower=1)
            gram *= _beam_gram(model)
        diagonal = np.einsum("ii->i", gram)
        self._ridge = max(1.0, float(diagonal.real.sum()) / _CONDITION)
        diagonal += self._ridge
        self._lower = lapack.cpotrf(gram, lower=1, overwrite_a=1, clean=0)[0]
        self.price += float(np.log(self._lower.diagonal().real ** 2 / self._ridge).sum(dtype=float))
        self.price += (PART_PRICE + SCALE_PRICE) * len(effects)

    def laid_for(self, fit: Fit) -> bool:
        """Whether every path that has an effect is still in `fit`."""
        return all(len(fit) and effect.label in (ALL_PATHS, *fit.paths.labels) for effect in self.effects)

    def _coloured(self, z: np.ndarray) -> np.ndarray:
        """Whiten frames (K, P, M) for the diffuse part alone, as rows."""
        return (z if self.diffuse is None else self.diffuse.whitened(z)).reshape(len(z), math.prod(self._shape))

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Return rows x (K, P M) as [x - B e, e] with the e that explains each best, whose energy is x^H C^-1 x."""
        rows = self._coloured(rows.reshape(-1, *self._shape))
        if not self.effects:
            return rows
        if not len(rows):
            return np.zeros((0, rows.shape[1] + len(self._rows)), np.complex64)
        band, count = self._band, len(rows)
        seen = rows.conj() if band is None else (rows.conj().reshape(-1, self._shape[1]) @ band.T).reshape(count, -1)
        errors = lapack.cpotrs(self._lower, (seen @ self._rows.T).conj().T, lower=1)[0].T
        explained = errors @ self._rows
        if band is not None:
            explained = (explained.reshape(-1, len(band)) @ band).reshape(count, -1)
        return np.concatenate([rows - explained, errors * np.float32(math.sqrt(self._ridge))], axis=1)

    def weighed(self, white: np.ndarray) -> np.ndarray:
        """Return C^-1 z, (P, M), from `whitened` z."""
        z = white[: math.prod(self._shape)].reshape(self._shape)
        return z if self.diffuse is None else self.diffuse.weighed(z)

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self._ends[:-1])

    @lazy
    def unseen(self) -> list[np.ndarray]:
        """For each effect, the share of each coefficient's variance that the frame leaves unknown.

        That is the diagonal of an inverse. For a large one it is estimated from a few probes, after Hutchinson.
        """
        if not self.effects:
            return []
        probed = lapack.ctrtrs(self._lower, _probes(len(self._lower)), lower=1, trans=2)[0]
        return self._split(power(probed).sum(1) * self._ridge)

    def errors(self, fit: Fit) -> list[np.ndarray]:
        """Return each effect's posterior mean e, (N,)."""
        parts = self._split(fit.white_residual[fit.y.size :]) if self.effects else []
        return [
            (part if basis is None else basis @ part) * np.float32(math.sqrt(effect.ratio / self._ridge))
            for effect, basis, part in zip(self.effects, self._bases if parts else [], parts, strict=True)
        ]

    def effect_signal(self, fit: Fit) -> np.ndarray:
        """Return (P, M): what the effects' posterior means add to the frame."""
        manifold, total = fit.model.manifold, np.zeros(self._shape, np.complex64)
        for number, errors in enumerate(self.errors(fit)):
            total += ((self._channels[number] * errors) @ manifold.weights).T
        return total if manifold.response is None else total * manifold.response

    def updated(self, fit: Fit) -> list[Effect]:
        """Return the effects after one of MacKay's updates: a variance is |e|^2 over how many coefficients are seen."""
        parts = self._split(fit.white_residual[fit.y.size :])
        energies, seen = [float(power(part).sum()) for part in parts], [float((1 - u).sum()) for u in self.unseen]
        noise = max((fit.left - sum(energies)) / max(fit.free - sum(seen), 1), fit.floor)
        effects = []
        for effect, energy, count in zip(self.effects, energies, seen, strict=True):
            taken = fit.used / len(fit) * (min(len(fit), count / len(fit.y)) if effect.label == ALL_PATHS else 1)
            taken += fit.slots.phases_used if fit.slots and fit.slots.variance == ANY_PHASE else 0
            ratio = effect.ratio / self._ridge * energy / (max(count - 0.8 * taken, count / 3, 1e-9) * noise)
            effects.append(effect._replace(ratio=min(max(ratio, 1e-9), MOST_VARIANCE / noise)))
        return effects

    def channel_error(self, fit: Fit) -> tuple[float, float]:
        """Return the energy of these parts at the antennas, and how much of it their posterior mean misses."""
        whole, missed = (self.diffuse.energy, self.diffuse.error) if self.diffuse else (0.0, 0.0)
        for number, (effect, unseen) in enumerate(zip(self.effects, self.unseen, strict=True)):
            basis, each = self._bases[number], power(self._channels[number]).sum(0) * (effect.ratio / self._ridge)
            each = each if basis is None else each @ power(basis)
            whole, missed = whole + float(each.sum()), missed + float(each @ unseen)
        return whole * fit.noise, missed * fit.noise


def _basis(model: Model, detail: int) -> np.ndarray | None:
    return model.setup.drift if detail == DRIFT else smooth_basis(model, detail) if detail else None


def antenna_rows(model: Model, h: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return (N, P M): what each antenna contributes to the frame of a channel `h` (M, N), under `weights` (N, P)."""
    manifold = model.manifold
    seen = h if manifold.response is None else h * manifold.response[:, None]
    return _by_antenna(seen, manifold.weights if weights is None else weights)


def _by_antenna(h: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (weights[:, :, None] * np.ascontiguousarray(h.T)[:, None]).reshape(len(weights), -1)


@cache
def _probes(size: int) -> np.ndarray:
    """(size, K) columns whose outer products add up to about the identity."""
    if size <= 4 * _PROBES:
        return np.asfortranarray(np.eye(size, dtype=np.complex64))
    phases = np.random.default_rng(0).random((size, _PROBES))
    return np.asfortranarray(np.exp(2j * np.pi * phases) / math.sqrt(_PROBES), np.complex64)


def _occupied(fit: Fit, ratio: float) -> np.ndarray | None:
    """Orthonormal rows (T, M) that hold all that errors of this `ratio` lift above the noise; None if they are many."""
    delays, subcarriers = fit.model.delays, fit.y.shape[1]
    counts = np.ceil(2 * fit.spreads).astype(int) + 1
    if counts.sum() + len(fit) > subcarriers or fit.y.size * fit.model.link.antennas < _WORTH_SHRINKING:
        return None
    owner = np.repeat(np.arange(len(fit)), counts + 1)
    lags = ((np.arange(len(owner)) - np.searchsorted(owner, owner)) / counts[owner] - 0.5) * fit.spreads[owner]
    sizes = np.sqrt(ratio * fit.energies / ((counts + 1) * power(fit.gains).sum(1) + 1e-30))
    spectra = (fit.gains * sizes[:, None])[owner] * delays.ramps(lags)
    if fit.model.manifold.response is not None:
        spectra = spectra * fit.model.manifold.response
    gram = spectra @ spectra.conj().T
    top = float(gram.diagonal().real.max())
    lower, pivots, rank, _ = lapack.zpstrf(gram, tol=max(min(_NEGLIGIBLE, 0.5 * top), 1e-12 * top), lower=1)
    return lapack.ztrtrs(lower[:rank, :rank], spectra[pivots[:rank] - 1], lower=1)[0].astype(np.complex64, order="C")


def _channel(fit: Fit, label: int) -> np.ndarray:
    """(M, N) of the path with this label, or of all."""
    paths, gains = fit.paths, fit.gains
    if label != ALL_PATHS:
        index = [paths.labels.index(label)]
        paths, gains = paths.take(index), gains[index]
    return fit.model.manifold.channel(paths.points, gains, paths.visibility)


def _beam_gram(model: Model) -> np.ndarray:
    if "beam gram" not in model.cache:
        model.cache["beam gram"] = np.asfortranarray(model.manifold.weights.conj() @ model.manifold.weights.T)
    return model.cache["beam gram"]


def antenna_variance(fit: Fit) -> float:
    """Return the variance of the antennas' relative errors; 0 if the fit has none."""
    effects = fit.disturbance.effects if fit.disturbance else []
    return sum(effect.ratio * fit.noise for effect in effects if effect.label == ALL_PATHS)


def affordable(fit: Fit) -> bool:
    """Whether the link is small enough for effects."""
    return fit.model.link.antennas <= MOST_ANTENNAS and 8 * fit.model.link.antennas * fit.y.size <= _MOST_BYTES


def screen_antenna_errors(residual: Residual) -> tuple[Effect, float]:
    """Return about how large the antennas' errors are, and the nats that they promise.

    They put into each tap a share of what the paths put there. Taking the taps as independent makes this test cheap.
    """
    fit = residual.fit
    left = residual.loudness[::2].astype(np.float32)
    signal = Residual(fit, fit.signal()).loudness[::2].astype(np.float32)
    spreads = 1 + np.outer(_RATIOS, signal / signal.max())
    noises = (left / spreads).mean(1)
    costs = fit.free * np.log(noises / left.mean()) + fit.y.size * np.log(spreads).mean(1)
    best = int(costs.argmin())
    before, at, after = costs[max(best - 1, 0)], costs[best], costs[min(best + 1, len(costs) - 1)]
    share = _RATIOS[best] * _RATIO_STEP ** ((before - after) / (2 * (before - 2 * at + after) + 1e-9))  # a parabola
    ratio = min(float(share * len(fit.y) / signal.max()), MOST_VARIANCE * len(fit.y) / float(noises[best]))
    return Effect(ALL_PATHS, 0, ratio), -float(costs[best]) - PART_PRICE - SCALE_PRICE
