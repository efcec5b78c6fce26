"""Least squares on each subcarrier. It needs N pilots; with fewer it sees only P of N dimensions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..method import Method, Setup
from ..result import Result, positions_only


class LeastSquares(Method):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._inverse = np.linalg.pinv(self.link.weights, rcond=1e-6).astype(np.complex64)

    def estimate(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        return [positions_only(self.link, y.T @ self._inverse.T, np.nan) for y in ys]
