"""Spreads over the band alone that lie on all paths at once. They are common, and cheap to screen and to fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...linear import energy, power
from .. import constants as k
from ..covariance import ALL_PATHS, Factor, Mean, Part, Signal
from ..evidence import gaussian_price, likelihood_gain
from ..fit import Fit
from .spread import FLAT, Spread, bases_of, has_room


class Ripple(Spread):
    """h[m, n] (1 + sum_j e[j] band[j, m]): the response of a radio that is not calibrated."""

    @staticmethod
    def _carriers(each: np.ndarray) -> np.ndarray:
        """From the values (L, ...) of the paths, those that have coefficients of their own."""
        return each.sum(0, keepdims=True)

    @property
    def key(self) -> tuple[Any, ...]:
        return type(self), ALL_PATHS

    @classmethod
    def screen(cls, fit: Fit) -> Iterator[tuple[float, Part]]:
        """Least squares with the first polynomials, as many of them as gain most."""
        if not len(fit) or not has_room(fit.model) or any(type(part) is cls for part in fit.parts):
            return
        bases, z = bases_of(fit.model), fit.weighed.z
        yield from cls._behind_a_spread(fit) if cls is Ripple else ()
        signals = cls._carriers(fit.signal.atoms * fit.gains[:, None])
        band = bases.band[: k.BAND_TERMS // len(signals)]
        matched = (signals.conj() * z).sum(1) / np.sqrt(power(signals).sum(1) * z.shape[1] + 1e-30)
        roughly = likelihood_gain(energy(matched @ band[1:].T), energy(z), fit.free)  # as if the rows were orthogonal
        if len(band) < 2 or roughly < 2 * fit.weighed.diffuse_gain / len(z):  # any error gives them 1 / P of it
            return
        rows = (band[:, None, None] * signals).reshape(-1, z.size)
        gram = (rows.conj() @ rows.T).astype(complex)
        lower = lapack.zpotrf(gram + np.eye(len(gram)) * gram.trace() / k.CONDITION, lower=1)[0]
        captured = power(lapack.ztrtrs(lower, rows.conj() @ z.ravel(), lower=1)[0]).reshape(len(band), -1)
        sums, size = np.cumsum(captured[1:].sum(1)).tolist(), energy(signals)
        ratios = [likelihood_gain(each, energy(z), fit.free) for each in sums]
        gains = [ratio - gaussian_price(ratio, (terms + 1.0) * len(signals)) for terms, ratio in enumerate(ratios)]
        best = int(np.argmax(gains))
        ratio = sums[best] / energy(z) * energy(fit.residual.z) / (size * fit.residual.floor)
        unseen = bases.spectra[:FLAT, (best + 1) * len(bases.array)] * ratio * size < len(signals)
        part = cls.of(fit.signal, ALL_PATHS, ratio, min(int(unseen.sum()), FLAT - 1))
        yield gains[best] - cls.price, part

    @classmethod
    def _behind_a_spread(cls, fit: Fit) -> Iterator[tuple[float, Part]]:
        """The strongest path's spread hides a ripple from the residual. It may be half of that spread."""
        label, gain = fit.paths.labels[leader := fit.order[0]], float(power(fit.gains[leader, 0]))
        for part in fit.parts:
            if isinstance(part, Spread) and part.label == label and part.varies_in_band(fit.model):
                yield cls.price, cls.of(fit.signal, ALL_PATHS, part.ratio / (2 * gain), k.HIDDEN_RIPPLE)

    def _terms(self, signal: Signal) -> np.ndarray:
        bases = bases_of(signal.model)
        return bases.band[self.index // len(bases.array)] * self.sizes(signal.model)[:, None]

    def rows(self, signal: Signal) -> np.ndarray:
        signals = self._carriers(signal.atoms * signal.gains[:, None])
        return (signals[:, None] * self._terms(signal)[:, None]).reshape(-1, signal.model.size)

    def _by_term(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, len(self.index))

    def updated(self, signal: Signal, energies: np.ndarray, seen: np.ndarray, noise: float) -> Factor:
        return super().updated(signal, self._by_term(energies).sum(0), self._by_term(seen).sum(0), noise)

    def band_gains(self, signal: Signal, posterior: np.ndarray) -> np.ndarray:
        return signal.gains * (self._by_term(posterior) @ self._terms(signal))

    def mean(self, signal: Signal, posterior: np.ndarray, unseen: np.ndarray) -> Mean:
        windows, variances = signal.paths.visibility, self.sizes(signal.model) ** 2
        lit = signal.model.link.antennas if windows is None else np.square(windows).sum(1)
        sizes = self._carriers(power(signal.gains).sum(1) * lit)
        channel = signal._replace(gains=self.band_gains(signal, posterior)).channel()
        whole = float(sizes.sum()) * self.ratio
        return Mean(channel, whole, whole - float(sizes @ (1 - self._by_term(unseen)) @ variances))


class Slopes(Ripple):
    """The same with other coefficients for each path, as absorption along its own way gives."""

    @staticmethod
    def _carriers(each: np.ndarray) -> np.ndarray:
        return each

    @classmethod
    def screen(cls, fit: Fit) -> Iterator[tuple[float, Part]]:
        return super().screen(fit) if len(fit) > 1 else iter(())
