"""Fit given paths to one frame: gains by least squares, positions and delays by damped Gauss-Newton."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv, zposv

from ...model.geometry import phasor
from ...model.link import SPEED_OF_LIGHT
from ..dictionary.manifold import Manifold
from ..linear import Span, energy, power

FREE = 0
"""In `terms`: the path has a gain of its own on every subcarrier. Otherwise that many polynomial terms."""

MAX_PATHS = 64
MAX_TERMS = 64
_ITERATIONS = 25
# Of one frame, in evaluations of one path. 50 paths take under half; input that no model fits would take many times it.
_BUDGET = 4000.0
_PRECISION = 1e-11  # of a frame's energy: what single precision leaves of a perfect fit, with a margin


class Model:
    """What all fits on one link share. Each frame gets a copy, which counts down the work that it may cause."""

    def __init__(self, manifold: Manifold, ranges: tuple[float, float]) -> None:
        link, offsets = manifold.link, manifold.offsets
        self.manifold = manifold
        wavenumber = 2 * np.pi / SPEED_OF_LIGHT * (offsets + manifold.centre)
        self.factors = (-1j * np.stack([wavenumber, wavenumber, 2 * np.pi * offsets * 1e-9])).astype(np.complex64)
        self.units = np.array([1, 1, 1e-9])  # delays are stepped in nanoseconds, to stay within single precision
        nearest = max(ranges[0] - link.aperture / 2, min(ranges[0], link.aperture / 2))
        self.low = np.array([-1, 1e-3 / max(link.fraunhofer_distance, ranges[0]), -np.inf])
        self.high = np.array([1, 4 / nearest, np.inf])
        # A weak prior on inverse range, which decides only where the data do not: at endfire, or in deep noise.
        self.prior_mean, self.prior_width = (ranges[0] * ranges[1]) ** -0.5, 0.5 / nearest

        self.budget = _BUDGET
        # (terms, M): orthogonal over the subcarriers, of mean square 1, the first one constant.
        terms = max(1, min(MAX_TERMS, len(offsets) // 2))
        basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(offsets / offsets[-1], terms - 1))[0].T
        self.polynomials = (basis * np.sign(basis[:, -1:]) * np.sqrt(len(offsets))).astype(np.complex64)


class Fit:
    """The best gains for `y` (P, M) of paths with `theta` (L, 3): sine, inverse range, delay at the centre.

    Attributes:
        terms: (L,) the size of each path's gain model.
        atoms: (L, P, M) F h of each path, without gain or delay.
        gains: (L, M) on each subcarrier, with the delay's phase.
        left: the energy of `residual` (P, M).
        floored_left: the same, but no less than single precision can show.
        free: complex dimensions that the fit has not used up.
        noise: the variance that the residual suggests.
    """

    def __init__(
        self, model: Model, y: np.ndarray, theta: np.ndarray, terms: np.ndarray, sensed: np.ndarray | None = None
    ) -> None:
        self.model, self.y, self.theta, self.terms = model, y, theta, terms
        manifold = model.manifold
        self._sensed = manifold.sense_with_slopes(theta[:, 0], theta[:, 1]) if sensed is None else sensed
        self.atoms = self._sensed[:, 2]
        unknowns = len(terms) + int(terms.sum()) + 4 * len(terms) * int((terms == FREE).sum())
        model.budget -= 2 + (unknowns / 2 + unknowns**2 / 300) * (0.3 if sensed is not None else 1)
        self.ramps = phasor(theta[:, 2:] * manifold.offsets)
        self.span = Span()
        self.flat = bool((terms == 1).all())
        if self.flat:
            self._solve(self.atoms * self.ramps[:, None, :], y)
            self.gains = self.ramps * self._coefficients[:, None]
            used = 2.5 * len(terms)
        else:
            self._solve_mixed()
            used = float(np.where(terms == FREE, y.shape[1] + 1, terms + 1.5).sum())
        self.left = energy(self.residual)
        self.free = max(y.size - used, 1.0)
        self.floor = _PRECISION * y.size
        self.floored_left = max(self.left, self.floor * self.free)
        self.noise = max(self.left / self.free, self.floor)

    def _solve(self, columns: np.ndarray, y: np.ndarray) -> None:
        count = len(columns)
        self._columns = columns.reshape(count, y.size)
        self._conjugates = self._columns.conj()
        gram = (self._conjugates @ self._columns.T).astype(complex)
        gram.flat[:: count + 1] += 2e-6 * gram.diagonal().real.max(initial=1e-20)
        self._inverse = _solve(zposv, gram, np.eye(count, dtype=complex))
        self._coefficients = (self._inverse @ (self._conjugates @ y.ravel())).astype(np.complex64)
        self.residual = y - (self._coefficients @ self._columns).reshape(y.shape)

    def _solve_mixed(self) -> None:
        terms, loose = self.terms, np.flatnonzero(self.terms == FREE)
        for atom in self.atoms[loose]:
            self.span.add(atom)
        owner = np.repeat(np.arange(len(terms)), terms)
        shapes = self.ramps[owner] * self.model.polynomials[np.arange(len(owner)) - (np.cumsum(terms) - terms)[owner]]
        self._solve(self.span.remove(self.atoms[owner] * shapes[:, None, :]), self.span.remove(self.y))
        self.gains = ((owner == np.arange(len(terms))[:, None]) * self._coefficients) @ shapes
        if len(loose):
            self.gains[loose] = self.span.gains(self.y - (self.atoms * self.gains[:, None, :]).sum(0))

    def __len__(self) -> int:
        return len(self.terms)

    def with_terms(self, terms: np.ndarray) -> Fit:
        return Fit(self.model, self.y, self.theta, terms, self._sensed)

    def extended(self, theta: np.ndarray, terms: np.ndarray | int) -> Fit:
        sensed = np.concatenate([self._sensed, self.model.manifold.sense_with_slopes(theta[:, 0], theta[:, 1])])
        both = np.concatenate([self.terms, np.full(len(theta), terms)])
        return Fit(self.model, self.y, np.concatenate([self.theta, theta]), both, sensed)

    def select(self, keep: np.ndarray) -> Fit:
        return Fit(self.model, self.y, self.theta[keep], self.terms[keep], self._sensed[keep])

    def worth(self, path: int, first: int = 0) -> float:
        """The energy that the fit would lose without a path, or without its polynomial terms from `first` on."""
        if self.terms[path] == FREE:
            return self.select(np.arange(len(self)) != path).left - self.left
        end = int(self.terms[: path + 1].sum())
        part = slice(end - int(self.terms[path]) + first, end)
        c = self._coefficients[part]
        return float(np.vdot(c, np.linalg.solve(self._inverse[part, part], c)).real)

    def worths(self) -> np.ndarray:
        """`worth` of every path, (L,)."""
        if self.flat:
            return power(self._coefficients) / self._inverse.diagonal().real
        return np.array([self.worth(path) for path in range(len(self))])

    @cached_property
    def _normal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of half the cost: curvature (3L, 3L) and slope (3L,) with the gains eliminated; each (L, 3) own curvature."""
        model, count = self.model, 3 * len(self)
        jacobian = self._sensed * (self.gains[:, None, :] * model.factors)[:, :, None, :]
        if not self.flat:
            jacobian[self.terms != 1, 2] = 0  # a gain that varies takes up a change of delay by itself
            jacobian = self.span.remove(jacobian)
        rows = jacobian.reshape(count, self.y.size)
        real = rows.view(np.float32)
        cross = (self._conjugates @ rows.T).astype(complex)
        own = (real @ real.T).astype(float)
        curvature = own - (cross.conj().T @ self._inverse @ cross).real
        slope = (real @ self.residual.ravel().view(np.float32)).astype(float)
        pull = self.noise / (2 * model.prior_width**2)
        extra = 1e-6 * own.diagonal() + 1e-30
        extra[1::3] += pull
        curvature.flat[:: count + 1] += extra
        slope[1::3] += pull * (model.prior_mean - self.theta[:, 1])
        return curvature, slope, own.diagonal().reshape(-1, 3)

    def _cost(self, noise: float) -> float:
        straying = (self.theta[:, 1] - self.model.prior_mean) / self.model.prior_width
        return self.left + noise / 2 * float(straying @ straying)

    def _step(self, damping: float) -> tuple[np.ndarray, float]:
        """The next theta, and by how much the cost should fall."""
        curvature, slope, _ = self._normal
        model, matrix = self.model, curvature.copy()
        pinned = np.where(slope < 0, (self.theta <= model.low).ravel(), (self.theta >= model.high).ravel())
        matrix.flat[:: len(slope) + 1] *= 1 + damping + 1e12 * pinned
        step = _solve(dposv, matrix, slope)
        theta = np.minimum(np.maximum(self.theta + step.reshape(-1, 3) * model.units, model.low), model.high)
        return theta, float(step @ slope)

    def _last_step(self, theta: np.ndarray, tolerance: float) -> Fit | None:
        """The fit at `theta` with the atoms moved to first order, if what that neglects is within `tolerance`."""
        step = (theta - self.theta) / self.model.units
        moved = (self._normal[2] * step * step).sum(1)
        if (moved * (moved + 8 * self.noise) / (self.worths() + 1e-30)).sum() > tolerance * self.noise:
            return None
        sensed = self._sensed.copy()
        slopes = step[:, None, :2].astype(np.float32) @ sensed[:, :2].reshape(len(self), 2, -1).view(np.float32)
        sensed[:, 2] += slopes.view(np.complex64).reshape(self.atoms.shape) * self.model.factors[0]
        fit = Fit(self.model, self.y, theta, self.terms, sensed)
        fit._normal = self._normal
        return fit if fit.left <= self.left + tolerance * self.noise else None

    def refined(self, tolerance: float, least: float = 0.0) -> Fit:
        """Move the paths until a step would gain less than `tolerance` noise variances.

        It gives up once a path is worth less than `least` of them: such a path only wanders.
        """
        fit, damping = self, 0.0
        for _ in range(_ITERATIONS if len(self) else 0):
            theta, promised = fit._step(damping)
            if promised < tolerance * fit.noise or fit.model.budget < 0:
                break
            if fit.flat and not damping and (last := fit._last_step(theta, 2 * tolerance)):
                return last
            trial = Fit(fit.model, fit.y, theta, fit.terms)
            gained = fit._cost(fit.noise) - trial._cost(fit.noise)
            damping = damping / 8 * (damping > 0.01) if gained > 0.25 * promised else max(8 * damping, 0.05)
            if gained > 0:
                fit = trial
                if least and fit.flat and fit.worths().min() < least * fit.noise:
                    break
        return fit

    def covariances(self) -> np.ndarray:
        """(L, 2, 2): of each path's sine and inverse range."""
        count = len(self)
        inverse = _solve(dposv, self._normal[0], np.eye(3 * count)).reshape(count, 3, count, 3)
        return self.noise / 2 * inverse[np.arange(count), :2, np.arange(count), :2]


def _solve(cholesky: Callable, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve a small positive system by LAPACK directly: NumPy's wrapper takes longer than the work."""
    if not len(matrix):
        return right
    for lift in (0, 1e-4, 1e-2, 1):  # rounding can cost a nearly singular matrix its definiteness
        _, solution, failed = cholesky(matrix + lift * np.diag(np.abs(matrix.diagonal())) if lift else matrix, right)
        if not failed:
            return solution
    return np.linalg.pinv(matrix) @ right
