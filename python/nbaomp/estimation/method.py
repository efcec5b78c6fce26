"""What every estimation method is given, and what it has to provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..model.link import Link
from .result import Result


@dataclass(frozen=True, eq=False)
class Setup:
    """The checked arguments of an `Estimator`."""

    link: Link
    paths: int | None
    ranges: tuple[float, float]
    memory: float
    covariance: np.ndarray | None


class Method(ABC):
    """One way to estimate. It keeps nothing between calls, so that users and threads can share it."""

    batches = False  # is faster on several frames at once
    tracks = False
    takes_covariance = False

    def __init__(self, setup: Setup) -> None:
        self.setup, self.link = setup, setup.link

    @abstractmethod
    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        """Estimate from `ys`, (K, P, M) complex64, each with a mean power near 1. `previous` is for tracking."""
