"""One Monte-Carlo trial of a sweep. Its numbers depend on the settings and its own index alone."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..estimation.bounds import cramer_rao_bound
from ..estimation.estimator import METHODS, Estimator
from ..estimation.linear import power, wiener_gains
from ..model.link import Link
from ..model.scene import Scene
from ..model.sounding import nmse, noise_variance, noiseless_pilots, sound

PATHS = 3


class Curve(NamedTuple):
    knowledge: str  # what it is told beside its pilots
    full_pilots: bool = False  # N of them, in place of P


CURVES = {
    **dict.fromkeys(METHODS, Curve("path count")),
    "joint": Curve("nothing"),
    "ls": Curve("nothing", True),
    "mmse": Curve("true covariance", True),
    "mmse-positions": Curve("true positions, powers, noise"),
    "crb": Curve("bound; path count"),
}


@dataclass(frozen=True)
class Point:
    """One setting: the paper's, but for the axis of the sweep."""

    snr_db: float = 10.0
    bandwidth: float = 30e9
    pilots: int = 8
    range: float | None = None  # all paths within a factor 1.25 of it; None is the paper's 5 to 30 m

    @property
    def ranges(self) -> tuple[float, float]:
        return (5.0, 30.0) if self.range is None else (self.range / 1.25, self.range * 1.25)


@lru_cache(maxsize=32)
def point_link(bandwidth: float, pilots: int | None, seed: int) -> Link:
    """The paper's link with random phases, or for None with the N orthogonal beams of a DFT."""
    if pilots is not None:
        return Link(bandwidth=bandwidth, pilots=pilots, seed=seed)
    antennas = Link().antennas
    return Link(bandwidth=bandwidth, weights=np.fft.fft(np.eye(antennas), norm="ortho"))


@lru_cache(maxsize=96)
def estimator_for(link: Link, method: str, ranges: tuple[float, float]) -> Estimator:
    return Estimator(link, method, PATHS if CURVES[method].knowledge == "path count" else None, ranges)


class _Draw:
    """A trial's scene on one link, and what does not change with the SNR."""

    def __init__(self, point: Point, seed: int, trial: int) -> None:
        self.link, self._full = (point_link(point.bandwidth, pilots, seed) for pilots in (point.pilots, None))
        self._ranges, self._seed = point.ranges, [seed, trial, 6]
        paths = Scene.random(1, PATHS, point.ranges, seed, redraw=True).paths(trial)
        self._scene = Scene(paths, atmosphere=None)
        self._parts = Scene(paths[0], atmosphere=None).channels(self.link)  # one path a "user"
        self._h = self._parts.sum(0)
        self._mmse: Estimator | None = None

    def nmse(self, method: str, snr_db: float) -> float:
        if method == "crb":
            return cramer_rao_bound(self.link, self._scene, snr_db)[0].nmse
        link = self._full if CURVES[method].full_pilots else self.link
        y = sound(link, self._h, snr_db, np.random.default_rng(self._seed))
        if method == "mmse-positions":
            noise = float(noise_variance(noiseless_pilots(link, self._h), snr_db))
            gains, _ = wiener_gains(noiseless_pilots(link, self._parts).swapaxes(1, 2), y.T, np.ones(PATHS), noise)
            return float(nmse((gains[..., None] * self._parts).sum(0), self._h))
        estimator = self._with_covariance() if method == "mmse" else estimator_for(link, method, self._ranges)
        return float(nmse(estimator.estimate(y).channel, self._h))

    def _with_covariance(self) -> Estimator:
        """MMSE with the covariance of these paths over their gains' phases and over the band."""
        if self._mmse is None:
            rows = self._parts.reshape(-1, self.link.antennas).astype(complex)
            self._mmse = Estimator(self._full, "mmse", covariance=rows.T @ rows.conj() / power(rows).mean())
        return self._mmse


def run_trial(points: tuple[Point, ...], methods: tuple[str, ...], seed: int, trial: int) -> list[list[float]]:
    """Return the NMSE, as a ratio, of each method at each point. All see the same paths and the same noise."""
    draw = lru_cache(maxsize=1)(lambda point: _Draw(point, seed, trial))
    with threadpool_limits(1):
        return [[draw(replace(point, snr_db=0)).nmse(method, point.snr_db) for method in methods] for point in points]
