"""The front of all methods: checks, scaling and batching."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.link import Link
from .calibration import Calibration
from .dictionary.grid import default_ranges
from .method import Method, Setup
from .result import Result

METHODS = {
    "joint": "joint.joint.Joint",
    "nba-omp": "paper.omp.NbaOmp",
    "nf-omp": "paper.narrowband.NearFieldOmp",
    "ff-omp": "paper.narrowband.FarFieldOmp",
    "bspd": "paper.bspd.Bspd",
    "ls": "paper.least_squares.LeastSquares",
    "mmse": "paper.mmse.Mmse",
}
"""Each method's module and `Method` class in this package."""

_BATCH = 8


class Estimator:
    """Estimates channels from received pilots. It holds no state, so users and threads may share one.

    Args:
        method: "joint", "nba-omp", "nf-omp", "ff-omp", "bspd", "ls" or "mmse".
        paths: how many to fit; None finds out.
        ranges: (nearest, farthest) to search, m. None is from about an aperture to the far field.
        covariance: of h, (N, N) or (M, N, N), at any scale; for "mmse".
        calibration: of the array and the radio. Results then describe the channel without their errors.
        memory: bytes that the estimator may take. It refuses at once if it would need more.
    """

    def __init__(
        self,
        link: Link,
        method: str = "joint",
        paths: int | None = None,
        ranges: tuple[float, float] | None = None,
        *,
        covariance: ArrayLike | None = None,
        calibration: Calibration | None = None,
        memory: float = 1.5e9,
    ) -> None:
        checks.instance("link", link, Link)
        if not link.array.is_uniform_line:
            raise ValueError("the estimators need a uniform line")
        self.link = link
        self.method = checks.choice("method", method, METHODS)
        self.paths = None if paths is None else checks.integer("paths", paths, 1)
        self.ranges = default_ranges(link) if ranges is None else checks.range_pair(ranges)
        module, name = METHODS[method].rsplit(".", 1)
        kind: type[Method] = getattr(import_module(f".{module}", __package__), name)
        if covariance is not None and not kind.takes_covariance:
            raise ValueError(f"method {method!r} takes no covariance")
        matrix = None if covariance is None else checks.array("covariance", covariance, complex)
        weights, self._equaliser = link.weights, None
        if calibration is not None:
            checks.instance("calibration", calibration, Calibration)
            calibration._check(link)
            weights, self._equaliser = weights * calibration.antennas, 1 / calibration.response
        # Methods see weights whose rows have a mean norm of 1, which keeps any codebook within single precision.
        self._beam_scale = float(np.linalg.norm(weights) / np.sqrt(link.pilots))
        unit = link.replace(weights=weights / self._beam_scale)
        self._method = kind(Setup(unit, self.paths, self.ranges, checks.positive("memory", memory), matrix))

    def __repr__(self) -> str:
        return f"Estimator({self.link!r}, method={self.method!r}, paths={self.paths}, ranges={self.ranges})"

    def estimate(self, y: ArrayLike, previous: Result | None = None) -> Result:
        """Estimate from one frame `y`, (M, P), at any scale.

        Args:
            previous: the same user's last result, to track its paths ("joint" only).
        """
        return self._run(self._checked("y", y, 2)[None], [previous])[0]

    def estimate_many(self, ys: ArrayLike, previous: Sequence[Result | None] | None = None) -> list[Result]:
        """Estimate from `ys`, (K, M, P): K users or K frames. `previous` has an entry for each."""
        frames = self._checked("ys", ys, 3)
        earlier: list[Result | None] = [None] * len(frames) if previous is None else list(previous)
        if len(earlier) != len(frames):
            raise ValueError(f"previous has {len(earlier)} results, ys has {len(frames)} frames")
        batches = (slice(i, i + _BATCH) for i in range(0, len(frames), _BATCH))
        return [result for batch in batches for result in self._run(frames[batch], earlier[batch])]

    def _checked(self, name: str, value: ArrayLike, ndim: int) -> np.ndarray:
        frames, shape = checks.array(name, value, None), (self.link.subcarriers, self.link.pilots)
        if frames.shape == (0,) and ndim == 3:
            return frames.reshape(0, *shape)
        if frames.ndim != ndim or frames.shape[-2:] != shape:
            wanted = f"({'K, ' * (ndim - 2)}subcarriers, pilots) = ({'K, ' * (ndim - 2)}{shape[0]}, {shape[1]})"
            raise ValueError(f"{name} must have shape {wanted}, not {frames.shape}")
        return frames

    def _run(self, ys: np.ndarray, previous: Sequence[Result | None]) -> list[Result]:
        for last in previous:
            if last is None:
                continue
            checks.instance("previous", last, Result)
            if not self._method.tracks:
                raise ValueError(f"method {self.method!r} cannot track: use 'joint'")
            if last.link != self.link:
                raise ValueError("previous is a result of another link")
        wide = np.array(ys.swapaxes(1, 2), complex, order="C")
        if self._equaliser is not None:
            wide *= self._equaliser
        scales = np.sqrt(np.square(wide.view(float)).sum((1, 2)) / wide[0].size)
        if scales.max() > 1e34 * self._beam_scale:
            raise ValueError(f"y is too large for single precision: its rms is {scales.max():g}")
        wide *= 1 / np.where(scales > 0, scales, 1)[:, None, None]
        results = self._method.estimate(wide.astype(np.complex64), previous)
        for result, scale in zip(results, scales / self._beam_scale, strict=True):
            result.link = self.link
            result.channel *= np.float32(scale)
            result.gain *= scale
        return results
