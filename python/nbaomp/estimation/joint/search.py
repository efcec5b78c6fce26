"""The one loop of `joint`: large neighbourhood search over hypotheses, in which only the cost accepts.

    while a move proposes a fit that is cheaper once it has settled, and the budget lasts:
        go on from that fit

Every settled fit is kept, and the posterior is taken over them.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

from . import constants as k
from . import signs
from .covariance import Part
from .fit import Fit
from .peaks import Peaks, find_peaks
from .settling import settled


class Move(NamedTuple):
    propose: Callable[[Fit, Search], Iterator[Fit]]  # yields nothing where it does not apply
    reserve: float = 0  # fits that it may make beyond the budget, since the verdict needs what it proposes
    always: bool = False  # whether it applies even to a fit that shows none of the `signs`

    @property
    def name(self) -> str:
        return self.propose.__name__


class Search:
    """The search of one frame.

    Args:
        moves: in the order in which they are tried.
        parts: the kinds that may be switched on.
        most: paths.

    Attributes:
        seen: every fit that it has met.
        tried, won: for each move's name, how many of its proposals were settled, and how many accepted.
    """

    def __init__(self, moves: Sequence[Move], parts: Sequence[type[Part]], most: int) -> None:
        self.moves, self.parts, self.most = moves, parts, most
        self.seen: list[Fit] = []
        self.tried: Counter[str] = Counter()
        self.won: Counter[str] = Counter()
        self._done: set[Hashable] = set()
        self._peaks: tuple[Fit | None, Peaks | None] = None, None

    def run(self, fit: Fit) -> Fit:
        """Return the fit at which no move gains, on the way from `fit`."""
        self.seen.append(fit)
        while (better := self._first_improvement(fit)) is not None:
            fit = better
        return fit

    def _first_improvement(self, fit: Fit) -> Fit | None:
        for move in self.moves:
            if not move.always and signs.calm(fit):
                continue
            least = -move.reserve
            for proposal in move.propose(fit, self) if fit.budget.left > least else ():
                self.seen.append(trial := settled(proposal, fit.cost + k.NEGLIGIBLE))
                self.tried[move.name] += 1
                if trial.cost < fit.cost - k.LEAST_GAIN:
                    self.won[move.name] += 1
                    return trial
                if fit.budget.left <= least:
                    break
        return None

    def first_time(self, *key: Hashable) -> bool:
        """Return whether this is the first time that `key` is given: a tabu list for the moves."""
        new = key not in self._done
        self._done.add(key)
        return new

    def screened(self, fit: Fit, kinds: Iterable[type[Part]], share: float = 0.0) -> Iterator[Part]:
        """Yield the parts of these kinds that promise a gain, and this `share` of the best one's. Each comes once."""
        present = frozenset((type(part), part.key) for part in fit.parts)
        found = [each for kind in kinds if kind in self.parts for each in kind.screen(fit) if each[0] > 0]
        for promise, part in (ranked := sorted(found, key=lambda each: -each[0])):
            new = (type(part), part.key) not in present and promise >= share * ranked[0][0]
            if new and self.first_time(type(part), part.key, fit.paths.labels, present):
                yield part

    def peaks(self, fit: Fit) -> Peaks | None:
        """Return the new paths that the residual of `fit` suggests. Two moves share them."""
        if self._peaks[0] is not fit:
            self._peaks = fit, find_peaks(fit, self.most - len(fit)) if len(fit) < self.most else None
            fit.budget.left -= k.PEAK_SEARCH
        return self._peaks[1]
