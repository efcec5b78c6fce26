"""The exact spherical response of points, through the pilot beams or at the antennas, computed fast.

Across the band, exp(-j k d) for a path difference d within the aperture is a smooth function of k. It is
evaluated at a few Chebyshev nodes and interpolated, which takes R cosines an antenna in place of M exponentials.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import jv

from ...model.geometry import cis, phasor
from ...model.link import SPEED_OF_LIGHT, Link

_TOLERANCE = 3e-6
_CHUNK = 1 << 18  # values of one intermediate array: it stays in the cache


class Manifold:
    """Responses to points (sine, inverse range) seen from the array's centre, where they are f_0 / f."""

    def __init__(self, link: Link, frequencies: np.ndarray | None = None) -> None:
        f = link.frequencies if frequencies is None else frequencies
        self.link = link
        self.centre = float(link.frequencies[0] + link.frequencies[-1]) / 2
        self.offsets = f - self.centre
        self.x = link.positions - link.aperture / 2
        self._weights = np.ascontiguousarray(link.weights.T, np.complex64)
        self._tilt = (self.centre / f).astype(np.float32)
        k = 2 * np.pi / SPEED_OF_LIGHT * self.offsets
        nodes, expand = _interpolation(k, link.aperture / 2)
        self._nodes = nodes.astype(np.float32)[:, None]
        self._expand = (expand * self._tilt).astype(np.complex64)  # (R, M)
        (coarse, fine), self._rows = _factors(k)
        self._steps, self._coarse = -np.concatenate([coarse, fine])[:, None], len(coarse)

    def geometry(self, sine: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return r_n - r in metres and r / r_n, each (L, N)."""
        x, rho = self.x, inverse[:, None]
        reach = x * (x * rho - 2 * sine[:, None])
        ratio = np.sqrt(np.maximum(1 + reach * rho, 1e-6))
        return reach / (1 + ratio), 1 / ratio

    def wave(self, excess: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """Return the response at the band's centre, (L, N)."""
        return phasor(excess * (self.centre / SPEED_OF_LIGHT)) * taper.astype(np.float32)

    def through_beams(self, kernel: np.ndarray, wave: np.ndarray) -> np.ndarray:
        """Return the sum over n of real kernel (L, R, N) times wave (L, N) times F (P, N), as (L, R, P)."""
        return (kernel @ (wave[:, :, None] * self._weights).view(np.float32)).view(np.complex64)

    def _kernel(self, excess: np.ndarray, layers: int = 1) -> np.ndarray:
        """(L, layers, R, N), the last layer filled with the cosines and sines at the nodes."""
        phase = self._nodes * excess.astype(np.float32)[:, None, :]
        half = len(self._nodes)
        kernel = np.empty((len(excess), layers, 2 * half, len(self.x)), np.float32)
        np.cos(phase, out=kernel[:, -1, :half])
        np.sin(phase, out=kernel[:, -1, half:])
        return kernel

    def _spread(self, at_nodes: np.ndarray) -> np.ndarray:
        """From (..., R, P) to (..., P, M)."""
        rows = np.ascontiguousarray(at_nodes.swapaxes(-1, -2))
        return (rows.reshape(-1, rows.shape[-1]) @ self._expand).reshape(*rows.shape[:-1], len(self.offsets))

    def sense(self, sine: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return F h of each point, (L, P, M) complex64."""
        out = np.empty((len(sine), self.link.pilots, len(self.offsets)), np.complex64)
        step = max(1, _CHUNK // (len(self._expand) * len(self.x)))
        for i in range(0, len(sine), step):
            excess, taper = self.geometry(sine[i : i + step], inverse[i : i + step])
            out[i : i + step] = self._spread(self.through_beams(self._kernel(excess)[:, 0], self.wave(excess, taper)))
        return out

    def sense_with_slopes(self, sine: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return (L, 3, P, M): the slopes of F h by sine and by inverse range, each over -j k, then F h itself.

        The slopes leave out that of the taper, which is smaller by a wavelength over the range.
        """
        excess, taper = self.geometry(sine, inverse)
        kernel = self._kernel(excess, 3)
        slopes = np.empty((len(sine), 2, 1, len(self.x)), np.float32)
        slopes[:, 0, 0] = -self.x * taper
        slopes[:, 1, 0] = (self.x * self.x - excess * excess) * (0.5 * taper)
        np.multiply(kernel[:, 2:], slopes, out=kernel[:, :2])
        rank = kernel.shape[2]
        at_nodes = self.through_beams(kernel.reshape(len(sine), 3 * rank, len(self.x)), self.wave(excess, taper))
        return self._spread(at_nodes.reshape(len(sine), 3, rank, self.link.pilots))

    def channel(
        self, sine: np.ndarray, inverse: np.ndarray, gains: np.ndarray, delays: np.ndarray | None = None
    ) -> np.ndarray:
        """Return h, (M, N) complex64, of points with `gains` (L, M), or with `gains` (L,) and `delays` (L,) in s."""
        if not len(sine):
            return np.zeros((len(self.offsets), len(self.x)), np.complex64)
        excess, taper = self.geometry(sine, inverse)
        wave, phases = self.wave(excess, taper), self._steps.astype(np.float32) * excess.astype(np.float32)[:, None]
        if delays is not None:
            wave *= gains.astype(np.complex64)[:, None]
            phases += (self._steps * (SPEED_OF_LIGHT * delays[:, None, None]) % (2 * np.pi)).astype(np.float32)
        factors = cis(phases)
        coarse, fine = factors[:, : self._coarse] * wave[:, None], factors[:, self._coarse :]
        h, scratch = (np.empty((self._coarse, *fine.shape[1:]), np.complex64) for _ in range(2))
        for path in range(len(sine)):
            term = np.multiply(coarse[path, :, None], fine[path], out=scratch if path else h)
            term = term.reshape(-1, len(self.x))[self._rows]
            if delays is None:
                term *= gains[path, :, None].astype(np.complex64)
            if path == 0:
                total = term.view(np.float32)  # NumPy adds and scales floats faster than complex numbers
            else:
                total += term.view(np.float32)
        total *= self._tilt[:, None]
        return total.view(np.complex64)


def comb(offsets: np.ndarray) -> int | None:
    """Return the number of steps from the first to the last of `offsets`, if they lie on a uniform comb."""
    if len(offsets) < 2:
        return None
    place = (offsets - offsets[0]) / (offsets[-1] - offsets[0])
    for divisor in range(1, 9):
        steps = round(divisor / np.diff(place).min())
        if steps <= 64 * len(offsets) and np.abs(place * steps - np.rint(place * steps)).max() < 1e-5:
            return steps
    return None


def _factors(k: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray | slice]:
    """Return (coarse, fine) and rows with k = (coarse[:, None] + fine).ravel()[rows], both short on a comb."""
    steps = comb(k)
    if steps is None or steps > 2 * len(k):
        return (k, np.zeros(1)), slice(None)
    step, width = (k[-1] - k[0]) / steps, 2 ** math.ceil(math.log2(steps + 1) / 2)
    rows = slice(len(k)) if steps + 1 == len(k) else np.rint((k - k[0]) / step).astype(int)
    return (k[0] + step * np.arange(0, steps + 1, width), step * np.arange(width)), rows


def _interpolation(k: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes (R/2,) and T (R, M) with exp(-j k d) = [cos(nodes d), sin(nodes d)] @ T for |d| <= reach."""
    top = float(np.abs(k).max())
    half = math.ceil(top * reach / 2) + 1
    distinct, index = np.unique(np.round(np.abs(k) * reach, 8), return_inverse=True)
    while half < len(distinct) and abs(jv(2 * half, top * reach)) > _TOLERANCE:
        half += 1
    if half >= len(distinct):
        pick = (index == np.arange(len(distinct))[:, None]).astype(np.float32)
        return distinct / reach, np.concatenate([pick, -1j * np.sign(k) * pick])
    angles = np.pi * (np.arange(2 * half) + 0.5) / (2 * half)
    gaps = k / top - np.cos(angles)[:, None]
    barycentric = ((-1) ** np.arange(2 * half) * np.sin(angles))[:, None] / np.where(gaps == 0, 1e-300, gaps)
    barycentric /= barycentric.sum(0)
    plus, minus = barycentric[:half], barycentric[: half - 1 : -1]
    return top * np.cos(angles[:half]), np.concatenate([plus + minus, -1j * (plus - minus)])
