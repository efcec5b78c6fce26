"""One explanation of one frame: given paths with their best gains, and how to improve them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...model.aperture import Points
from ...model.checks import listed
from ..linear import Span, lazy, power
from . import least_squares
from .evidence import crowd_discount, margins, path_prices, window_price
from .model import Model
from .paths import FREE, Paths
from .slots import Slots

if TYPE_CHECKING:
    from .disturbance import Disturbance

TOLERANCE = 0.25
"""Noise variances. Chosen: refinement stops when a step would gain less, which is half a standard error."""

FEW_PATHS = 3
"""Chosen. Beyond so many, the tolerance grows with the number of paths, as their own error does."""

_ITERATIONS = 25  # a chosen limit
_PRECISION = 1e-11  # of a frame's energy: chosen as what single precision leaves of a perfect fit, with a margin
_FIRST_DAMPING, _DAMPING_FACTOR, _GOOD_STEP = 0.05, 8, 0.25  # Marquardt's schedule; chosen
_INDEPENDENT = 1e-8  # chosen: the least eigenvalue of the Gram matrix of single-precision unit vectors that counts
_NO_SPAN = Span()


class Fit:
    """The generalised least-squares gains of `paths` in the frame `y` (P, M).

    Args:
        disturbance: the Gaussian parts of the model beside white noise, if there are any.
        slots: the phases and delays by which each slot is off, if they are unknowns.
        responses: `Manifold.beamspace_with_slopes` of the paths, if it is at hand.

    Attributes:
        aligned: `y` with the slots' phases and delays taken out.
        memo: what other modules have worked out about this fit.
        span: of the atoms with free gains, which are projected out of everything.
        left: the energy of the whitened residual.
        free: complex dimensions that the fit has not used up.
        noise: the variance that the residual suggests.
    """

    _at_rest = False  # its last step was so small that it kept the normal equations from before it

    def __init__(
        self,
        model: Model,
        y: np.ndarray,
        paths: Paths,
        disturbance: Disturbance | None = None,
        slots: Slots | None = None,
        responses: np.ndarray | None = None,
    ) -> None:
        self.model, self.y, self.paths, self.disturbance, self.slots = model, y, paths, disturbance, slots
        self.memo: dict[str, Any] = {}
        if responses is None:
            responses = model.manifold.beamspace_with_slopes(paths.points, paths.visibility)
        self.responses, self.aligned = responses, y if slots is None else slots.removed(y)
        terms = listed(paths.terms)
        self.flat, self.span = terms.count(1) == len(terms), _NO_SPAN
        if FREE in terms:
            self.span = Span()
            for atom in self.atoms[paths.terms == FREE]:
                self.span.add(atom)
        columns, self._shapes = least_squares.columns(
            responses, paths.delay, paths.terms, model.delays.cycles, model.polynomials
        )
        self._columns, target = columns, self.aligned.ravel()
        if disturbance or len(self.span):
            white = self.whitened(np.concatenate([columns, target[None]]))
            self._columns, target = white[:-1], white[-1]
        self._coefficients, self._root, self.white_residual, self.left, self._energies, self._deletion_costs = (
            least_squares.solve(self._columns, target)
        )
        self.used = len(columns) + len(terms) * min(model.unknowns, 4) / 2 + len(self.span) * y.shape[1]
        self.free = max(y.size - self.used - (slots.used if slots else 0), 1.0)
        self.floor = _PRECISION * y.size
        self.noise = max(self.left / self.free, self.floor)

    def __len__(self) -> int:
        return self.paths.size

    def whitened(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (K, P M) in coordinates in which all that the gains do not explain is white."""
        if len(self.span):
            rows = self.span.remove(rows.reshape(-1, *self.y.shape)).reshape(len(rows), self.y.size)
        return rows if self.disturbance is None else self.disturbance.whitened(rows)

    @property
    def atoms(self) -> np.ndarray:
        """(L, P, M) the response of each path, without gain or delay."""
        return self.responses[:, 0]

    @lazy
    def gains(self) -> np.ndarray:
        """(L, M) on each subcarrier, with the delay's ramp."""
        gains = least_squares.gains(self._coefficients, self._shapes, self.paths.terms)
        if len(self.span):
            gains[self.paths.terms == FREE] = self.span.gains(self.aligned - (self.atoms * gains[:, None]).sum(0))
        return gains

    def signal(self, index: Any = slice(None)) -> np.ndarray:
        """Return (P, M): what the paths with this `index` add up to."""
        return (self.atoms[index] * self.gains[index, None]).sum(0)

    @lazy
    def residual(self) -> np.ndarray:
        """(P, M) what the paths leave of `aligned`, the disturbance included."""
        return self.white_residual.reshape(self.y.shape) if self.disturbance is None else self.aligned - self.signal()

    @lazy
    def energies(self) -> np.ndarray:
        """(L,) of each path through the beams."""
        if self.flat and self.disturbance is None:
            return self._energies
        return (power(self.atoms).sum(1) * power(self.gains)).sum(1).astype(float)

    @lazy
    def spreads(self) -> np.ndarray:
        """(L,) over how many taps the aperture spreads each path."""
        return self.model.search.spread(self.paths.points) if len(self) else np.zeros(0)

    # Other fits of the same frame.

    def with_paths(self, paths: Paths, responses: np.ndarray | None = None) -> Fit:
        return Fit(self.model, self.y, paths, self.disturbance, self.slots, responses)

    def with_terms(self, terms: np.ndarray) -> Fit:
        return self.with_paths(self.paths._replace(terms=terms), self.responses)

    def with_disturbance(self, disturbance: Disturbance | None) -> Fit:
        return Fit(self.model, self.y, self.paths, disturbance, self.slots, self.responses)

    def with_slots(self, slots: Slots | None) -> Fit:
        return Fit(self.model, self.y, self.paths, self.disturbance, slots, self.responses)

    def extended(self, paths: Paths) -> Fit:
        if not len(self):
            return self.with_paths(paths)
        responses = self.model.manifold.beamspace_with_slopes(paths.points, paths.visibility)
        return self.with_paths(self.paths.joined(paths), np.concatenate([self.responses, responses]))

    def select(self, keep: np.ndarray) -> Fit:
        """Return the fit of the paths for which `keep` (L,) is true."""
        index = np.flatnonzero(keep)
        return self.with_paths(self.paths.take(index), self.responses[index])

    # The evidence.

    def term_energies(self, path: int) -> np.ndarray:
        """Return the whitened energy of each term of a path's gain polynomial."""
        return self._energies[self._terms_of(path)]

    def _terms_of(self, path: int) -> slice:
        end = int(self.paths.terms[: path + 1].sum())
        return slice(end - int(self.paths.terms[path]), end)

    @lazy
    def deletion_costs(self) -> np.ndarray:
        """(L,) by how much `left` would grow without each path, were the others' gains fitted again."""
        if self.flat:
            return self._deletion_costs
        costs = np.empty(len(self))
        for path, terms in enumerate(self.paths.terms):
            if terms == FREE:
                costs[path] = self.select(np.arange(len(self)) != path).left - self.left
            else:
                c, root = self._coefficients[self._terms_of(path)], self._root[:, self._terms_of(path)].copy()
                costs[path] = np.vdot(c, np.linalg.solve(root.conj().T @ root, c)).real
        return costs

    @lazy
    def prices(self) -> np.ndarray:
        """(L,) of each path with its gain model and its window, in nats, before the discount for a crowd."""
        model, paths = self.model, self.paths
        snrs = self._energies / self.noise
        own = snrs if self.flat else np.where(paths.terms == FREE, self.deletion_costs, self.energies) / self.noise
        prices = path_prices(
            snrs, own, paths.terms, paths.points.coordinates, self.y.shape[1], model.information, model.range_widths
        )
        for path, window in enumerate(paths.windows):
            if window:
                prices[path] += window_price(window, own[path])
        return prices

    @lazy
    def margins(self) -> np.ndarray:
        """(L,) nats: by how much the cost would rise without each path."""
        fixed = min(self.model.unknowns, 4) / 2
        return margins(self.deletion_costs / self.noise, self.prices, self.paths.terms, fixed, self.free, *self.y.shape)

    @lazy
    def price(self) -> float:
        """Of all that the fit holds, in nats."""
        price = float(self.prices.sum()) - crowd_discount(len(self))
        if self.slots:
            snr = self.energies.sum() / self.noise  # a disturbance hides a slot's phase, but not its delay
            hidden = self._energies.sum() / self.noise if self.disturbance and not len(self.span) else snr
            price += self.slots.phase_price(hidden, self.y) + self.slots.delay_price(snr, self.y)
        return price + (self.disturbance.price if self.disturbance else 0.0)

    @lazy
    def cost(self) -> float:
        """Minus the log evidence: see `evidence`."""
        return self.left / self.noise + self.y.size * math.log(self.noise) + self.price

    # Levenberg-Marquardt.

    def _jacobian(self) -> np.ndarray:
        rows = least_squares.jacobian(self.responses, self.gains, self.paths.terms, self.model.slope_factors)
        return np.concatenate([rows, self.slots.jacobian(self.signal())]) if self.slots else rows

    @property
    def changes(self) -> np.ndarray:
        """(K, P M): the slopes of the paths' signal by each real unknown. Those of the points and delays come first."""
        return np.concatenate([self._jacobian(), self._columns, 1j * self._columns]).astype(complex)

    @lazy
    def tangents(self) -> np.ndarray:
        """(K, P, M): a basis of the `changes` that is orthonormal over the reals."""
        rows = self.changes.view(float)
        rows = rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30)
        values, vectors = np.linalg.eigh(rows @ rows.T)
        kept = values > _INDEPENDENT
        return ((vectors[:, kept] / np.sqrt(values[kept])).T @ rows).view(complex).reshape(-1, *self.y.shape)

    @lazy
    def _normal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model, paths = self.model, self.paths
        normal = least_squares.normal_equations(
            self._columns,
            self._root,
            self.whitened(self._jacobian()),
            self.white_residual,
            paths.points.coordinates,
            model.limits,
            self.noise,
        )
        if self.slots:
            self.slots.add_prior(normal[0], normal[1], self.noise)
        return normal

    def _objective(self, noise: float) -> float:
        """What refinement minimises: `left` and the priors, in units of energy."""
        nats = least_squares.straying(self.paths.points.coordinates, self.model.limits)
        return self.left + noise * (nats + (self.slots.straying if self.slots else 0.0))

    @property
    def foreseen(self) -> float:
        """What `left` should come to after one Gauss-Newton step."""
        paths = self.paths
        return (
            self.left
            - least_squares.step(*self._normal[:2], 0.0, paths.points.coordinates, paths.delay, self.model.limits)[3]
        )

    def refined(self, tolerance: float = TOLERANCE, least: float = 0.0) -> Fit:
        """Move the paths until a step would gain less than `tolerance` noise variances.

        It gives up once a path's deletion cost is under `least` of them: such a path only wanders.
        """
        return refined_together([self], tolerance, least)[0]

    def _step(self, damping: float, tolerance: float) -> Fit | _Step:
        """The next step to try, or the fit at rest."""
        model, (curvature, slope, _) = self.model, self._normal
        tolerance *= max(1.0, len(self) / FEW_PATHS)
        coordinates, delay, change, promised = least_squares.step(
            curvature, slope, damping, self.paths.points.coordinates, self.paths.delay, model.limits
        )
        if promised < tolerance * self.noise:
            return self
        paths = Paths(Points(coordinates), delay, *self.paths[2:])
        slots = self.slots and self.slots.moved(change[len(self) * model.unknowns :])
        if self.flat and not (damping or slots) and self._within_first_order(change, 2 * tolerance):
            last = self.with_paths(paths, least_squares.shifted(self.responses, change, model.slope_factors))
            if last.left <= self.left + tolerance * self.noise:
                last._normal, last._at_rest = self._normal, True
                return last
        return _Step(paths, slots, promised)

    def overshoot(self, covariances: np.ndarray) -> np.ndarray:
        """Return (L,): how far each inverse range would go on, were it not held at its lowest."""
        pinned = self.paths.points.inverse_range <= self.model.limits[0]
        if not pinned.any():
            return np.zeros(len(self))
        slopes = self._normal[1][: len(self) * self.model.unknowns].reshape(len(self), -1)[:, -2]
        return pinned * np.minimum(2 * covariances[:, -2, -2] * slopes / self.noise, 0)

    def moved(self, points: Points, covariances: np.ndarray) -> Fit:
        """Return the fit with its paths at nearby `points`, and their delays where the `covariances` then put them."""
        if not len(self):
            return self
        change = least_squares.conditional_step(points.coordinates - self.paths.points.coordinates, covariances)
        paths = Paths(
            points, self.paths.delay + change[self.model.unknowns - 1 :: self.model.unknowns], *self.paths[2:]
        )
        if self.flat and self._within_first_order(change, 1.0):
            return self.with_paths(paths, least_squares.shifted(self.responses, change, self.model.slope_factors))
        return self.with_paths(paths)

    def _within_first_order(self, change: np.ndarray, tolerance: float) -> bool:
        """Whether moving the atoms to first order by this step misjudges under `tolerance` noise variances."""
        error = least_squares.second_order_error(
            change, self._normal[2], self._deletion_costs, self.model.unknowns, self.noise
        )
        return error < tolerance * self.noise

    def covariances(self) -> np.ndarray:
        """Return (L, unknowns, unknowns): of each path's cosines, inverse range and delay."""
        if not len(self):
            return np.zeros((0, self.model.unknowns, self.model.unknowns))
        return least_squares.covariances(self._normal[0], self.paths.points.coordinates, self.noise)


class _Step(NamedTuple):
    paths: Paths
    slots: Slots | None
    promised: float  # by how much `left` should fall


def refined_together(fits: Sequence[Fit], tolerance: float = TOLERANCE, least: float = 0.0) -> list[Fit]:
    """Return `Fit.refined` of several users' fits on one link. They step together, and each stops by itself."""
    best, dampings = list(fits), {k: 0.0 for k, fit in enumerate(fits) if len(fit) and not fit._at_rest}
    for _ in range(_ITERATIONS):
        steps = {}
        for k, damping in dampings.items():
            if isinstance(step := best[k]._step(damping, tolerance), Fit):
                best[k] = step
            else:
                steps[k] = step, damping
        if not steps:
            break
        model, dampings = best[0].model, {}
        responses = model.responses([step.paths for step, _ in steps.values()])
        for (k, (step, damping)), own in zip(steps.items(), responses, strict=True):
            fit = best[k]
            trial = Fit(model, fit.y, step.paths, fit.disturbance, step.slots, own)
            gained = fit._objective(fit.noise) - trial._objective(fit.noise)
            if gained > 0:
                best[k] = trial
                if least and trial.flat and trial._deletion_costs.min() < least * trial.noise:
                    continue
            if gained > _GOOD_STEP * step.promised:
                dampings[k] = damping / _DAMPING_FACTOR * (damping > _FIRST_DAMPING / 5)
            else:
                dampings[k] = max(_DAMPING_FACTOR * damping, _FIRST_DAMPING)
    return best
