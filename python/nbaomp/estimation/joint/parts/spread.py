"""A gain that varies over the band and the array together: a slope, ripple, a horn, diffraction or a small cluster.

    h[m, n] (1 + sum_jk e[j, k] band[j, m] array[k, n]),    e[j, k] ~ CN(0, variance * decay^j * spectrum[k])

This is a Gaussian process with a separable kernel. The band has orthonormal polynomials, and the array has cosines with
the spectrum of a Matern kernel. Either may be flat. It lies on one path.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from ...linear import power
from .. import constants as k
from .. import signs
from ..covariance import Factor, Mean, Part, Signal
from ..evidence import SCALE_PRICE
from ..fit import Fit
from ..model import Model, per_array
from ..shapes import places

FLAT = len(k.BAND_DECAYS) - 1  # so many kernels come first, and are flat across the array


class _Bases(NamedTuple):
    band: np.ndarray  # (J, M) and
    array: np.ndarray  # (K, N), each of mean square 1. The first of each is constant
    spectra: np.ndarray  # (kernels, J K), each with a sum of 1, and none on the constant
    largest: np.ndarray  # (kernels, rows) where each spectrum is largest
    broad: list[int]  # the kernels that are tried where a path fits poorly


@per_array
def bases_of(model: Model) -> _Bases:
    offsets, shares = model.manifold.offsets, places(model)
    terms = legvander(offsets / np.abs(offsets).max(), min(k.BAND_TERMS, len(offsets) // 2) - 1)
    band = np.linalg.qr(terms)[0].T * math.sqrt(len(offsets))
    band[0] = 1
    count = round(min(k.ARRAY_TERMS, len(shares)) ** (1 / model.dimensions))
    orders = np.array(list(itertools.product(range(count), repeat=model.dimensions)))
    array = np.cos(np.pi * orders[:, None] * shares).prod(2)
    array /= np.sqrt(np.square(array).mean(1, keepdims=True)) + 1e-30
    squares = np.square(np.pi * orders).sum(1)
    across = [squares == 0] + [
        (1 + squares * length**2) ** -(smoothness + model.dimensions / 2) for length, smoothness in k.MATERN_KERNELS
    ]
    spectra = np.array(
        [np.outer(decay ** np.arange(len(band)), each).ravel() for each in across for decay in k.BAND_DECAYS], float
    )
    spectra[:, 0] = 0
    spectra = spectra[spectra.any(1)]
    spectra /= spectra.sum(1, keepdims=True)
    largest, decays = np.argsort(-spectra, kind="stable")[:, : k.SPREAD_ROWS], len(k.BAND_DECAYS)
    broad = [(matern + 1) * decays + decay - 1 for matern, decay in k.BROAD_KERNELS]
    return _Bases(band.astype(np.float32), array.astype(np.float32), spectra, largest, broad)


def has_room(model: Model) -> bool:
    return k.BYTES_A_ROW * k.SPREAD_ROWS * model.size <= model.spare


@dataclass(frozen=True, eq=False)
class Spread(Factor):
    """Attributes:
    kernel: which of the spectra it has.
    index: (rows,) the coefficients that could show above the noise.
    """

    label: int = field()
    ratio: float
    kernel: int
    index: np.ndarray
    price = k.USUAL_PART_PRICE + 2 * SCALE_PRICE

    @classmethod
    def of(cls, signal: Signal, label: int, ratio: float, kernel: int) -> Spread:
        bases, size = bases_of(signal.model), float(power(signal.of(label).pilots()).sum())
        index = bases.largest[kernel]
        rows = np.count_nonzero(bases.spectra[kernel, index] * ratio * size > k.NEGLIGIBLE_ROW)
        return cls(label, ratio, kernel, index[: max(rows, 1)])

    @staticmethod
    def broad(fit: Fit, path: int) -> list[Spread]:
        """Return the roughest kernels, for all that is left around a path. The updates narrow them if they can."""
        label = fit.paths.labels[path]
        ratio = signs.misfits(fit)[path] / (
            float(power(fit.signal.of(label).pilots()).sum()) * fit.residual.floor + 1e-30
        )
        return [Spread.of(fit.signal, label, ratio, kernel) for kernel in bases_of(fit.model).broad if ratio > 0]

    @property
    def key(self) -> tuple[Any, ...]:
        return Spread, self.label, self.kernel

    @classmethod
    def screen(cls, fit: Fit) -> Iterator[tuple[float, Part]]:
        """A path that needs one is often misplaced, so the move `spread_path` finds them."""
        return iter(())

    def varies_in_band(self, model: Model) -> bool:
        return bool(self.index.max() >= len(bases_of(model).array))

    def sizes(self, model: Model) -> np.ndarray:
        """Return (rows,) the rms of each coefficient."""
        return np.sqrt(self.ratio * bases_of(model).spectra[self.kernel, self.index]).astype(np.float32)

    def rows(self, signal: Signal) -> np.ndarray:
        own, bases = signal.rippled().of(self.label), bases_of(signal.model)
        term, shape = np.divmod(self.index, len(bases.array))
        shapes, which = np.unique(shape, return_inverse=True)
        tapered = signal.model.manifold.tapered(own.paths.points, own.paths.visibility, bases.array[shapes])[:, 1:]
        summed = (tapered * own.gains[:, None, None]).sum(0)
        return (summed[which] * (bases.band[term] * self.sizes(signal.model)[:, None])[:, None]).reshape(len(term), -1)

    def updated(self, signal: Signal, energies: np.ndarray, seen: np.ndarray, noise: float) -> Factor:
        """Each coefficient counts by how much of it is seen. That has the evidence's fixed point, for any kernel."""
        kernels = FLAT if self.kernel < FLAT else None  # it has seen nothing of a shape across the array
        spectra, total = bases_of(signal.model).spectra[:kernels, self.index] + 1e-12, float(seen.sum()) + 1e-9
        ratios = self.ratio * (energies * spectra[self.kernel] / spectra).sum(1) / total + 1e-30
        costs = np.log(spectra) @ seen + total * np.log(ratios)
        kernel = int(costs.argmin()) if costs.min() < costs[self.kernel] - 1 else self.kernel
        if kernel == self.kernel and 1 / k.SAME_VARIANCE < ratios[kernel] / self.ratio < k.SAME_VARIANCE:
            return self
        return self.of(signal, self.label, float(ratios[kernel]), kernel)

    def _coefficients(self, model: Model, posterior: np.ndarray) -> np.ndarray:
        bases = bases_of(model)
        values = np.zeros(bases.spectra.shape[1], np.complex64)
        values[self.index] = posterior * self.sizes(model)
        return values.reshape(len(bases.band), -1)

    def band_gains(self, signal: Signal, posterior: np.ndarray) -> np.ndarray:
        bases = bases_of(signal.model)
        values = self._coefficients(signal.model, posterior) @ bases.array.mean(1) @ bases.band
        return values * signal.rippled().ramps * self._mine(signal)

    def array_gains(self, signal: Signal, posterior: np.ndarray) -> np.ndarray | None:
        bases = bases_of(signal.model)
        if not (self.index % len(bases.array)).any():
            return None
        return self._coefficients(signal.model, posterior)[0] @ bases.array * self._mine(signal)

    def _mine(self, signal: Signal) -> np.ndarray:
        return np.equal(signal.paths.labels, self.label)[:, None].astype(np.float32)

    def mean(self, signal: Signal, posterior: np.ndarray, unseen: np.ndarray) -> Mean:
        bases, h = bases_of(signal.model), signal.rippled().of(self.label).channel()
        whole, seen = float(power(h).sum()) * self.ratio, float(bases.spectra[self.kernel, self.index] @ (1 - unseen))
        return Mean(
            h * (bases.band.T @ self._coefficients(signal.model, posterior) @ bases.array), whole, whole * (1 - seen)
        )
