"""Least squares with a free gain on every subcarrier, and the tests that say whether a fit is more than noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import Any, Generic, TypeVar

import numpy as np
from scipy.special import gammainccinv

Value = TypeVar("Value")


class lazy(Generic[Value]):
    """A property that is computed once. Before Python 3.12, `cached_property` makes all threads share one lock."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self._name, self.__doc__ = compute, compute.__name__, compute.__doc__

    def __get__(self, owner: Any, kind: Any = None) -> Value:
        if owner is None:
            return self  # type: ignore[return-value]
        value = owner.__dict__[self._name] = self._compute(owner)
        return value


def power(z: np.ndarray) -> np.ndarray:
    """|z|^2, without the square root that `abs` takes."""
    return z.real * z.real + z.imag * z.imag


def energy(z: np.ndarray) -> float:
    """The sum of |z|^2."""
    return float(np.vdot(z, z).real)


def shares(rows: np.ndarray, counts: Iterable[int]) -> list[np.ndarray]:
    """Return `rows` in runs of these lengths: each user's share of what was computed for all at once."""
    return [rows[first:end] for first, end in pairwise(accumulate(counts, initial=0))]


class Span:
    """An orthonormal basis, on each subcarrier, of atoms (..., P, M) that are added one by one."""

    def __init__(self) -> None:
        self._units: list[np.ndarray] = []
        self._overlaps: list[list[np.ndarray]] = []
        self._scales: list[np.ndarray] = []

    def __len__(self) -> int:
        return len(self._units)

    def add(self, atom: np.ndarray) -> None:
        """Add an atom. On a subcarrier where it brings nothing new it gets no gain."""
        rest, overlaps = self._split(atom)
        size = power(rest).sum(-2, keepdims=True)
        new = size > 1e-6 * power(atom).sum(-2, keepdims=True).mean(-1, keepdims=True)
        scale = new / np.sqrt(size + np.float32(1e-30))
        self._units.append(rest * scale)
        self._overlaps.append(overlaps)
        self._scales.append(scale)

    def _split(self, v: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        parts = []
        for unit in self._units:
            parts.append((unit.conj() * v).sum(-2, keepdims=True))
            v = v - unit * parts[-1]
        return v, parts

    def remove(self, v: np.ndarray) -> np.ndarray:
        """Return what the atoms leave of `v`, (..., P, M)."""
        return self._split(v)[0]

    def gains(self, v: np.ndarray) -> list[np.ndarray]:
        """Return the least-squares gain (..., M) of each atom in `v`."""
        parts = self._split(v)[1]
        for i in reversed(range(len(parts))):
            parts[i] = parts[i] * self._scales[i]
            for j, overlap in enumerate(self._overlaps[i]):
                parts[j] = parts[j] - overlap * parts[i]
        return [part[..., 0, :] for part in parts]


def wiener_gains(
    atoms: np.ndarray, y: np.ndarray, variances: np.ndarray, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the MMSE gains (L, M) of `atoms` (L, P, M) in `y` (P, M), and their error variances (L, M)."""
    a = atoms.transpose(2, 0, 1).astype(complex, order="C")
    inverse = np.linalg.inv(a.conj() @ a.swapaxes(1, 2) + np.diag(noise / variances))
    matched = a.conj() @ y.T.astype(complex, order="C")[..., None]
    return (inverse @ matched)[..., 0].T, noise * np.einsum("mll->lm", inverse).real


def log_likelihood_ratio(captured: float, residual: float, free: float, terms: float) -> float:
    """The log likelihood ratio of `terms` more complex gains that capture part of a residual with `free` dimensions.

    For noise alone it is close to Gamma(terms) whatever the noise level.
    """
    return -(free - terms / 2) * math.log(max(1 - captured / residual, 1e-12))


@lru_cache(maxsize=256)
def noise_threshold(terms: int, chance: float) -> float:
    """The `log_likelihood_ratio` that noise exceeds with this chance."""
    return float(gammainccinv(terms, chance))
