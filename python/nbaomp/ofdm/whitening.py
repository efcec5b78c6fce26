"""Take the channel out of pilot symbols without knowing it, so that what else they hold can be measured."""

from __future__ import annotations

import numpy as np
import scipy.fft

from .waveform import Waveform

_ORDER = 16  # chosen: subcarriers that predict the next
_SNAPSHOTS = 512  # chosen: the most that the filter is fitted to
FLOOR = 1e-5
"""Chosen: what is weaker than this share of the signal's power is not looked for."""


class Band:
    """Where a waveform's subcarriers lie among the `fft_length` bins, of which bin 0 is the lowest subcarrier."""

    def __init__(self, waveform: Waveform) -> None:
        self.size, self.slots, self.bins = waveform.fft_length, waveform._slots, waveform._bins
        self.span = int(self.slots[-1]) + 1
        self.pilot = np.zeros(self.size, complex)
        self.pilot[self.slots] = waveform.link.pilot_symbols
        self.empty = np.flatnonzero(self.pilot == 0)
        # What a transmitter's IQ image adds to each subcarrier, relative to its own pilot.
        mirror = -2 * waveform._bins[0] - np.arange(self.size)
        on_a_bin = abs(mirror[0] - round(mirror[0])) < 1e-4
        self.mirrored = on_a_bin * (self.pilot[np.rint(mirror).astype(int) % self.size] * self.pilot).conj()
        runs = np.split(self.slots, np.flatnonzero(np.diff(self.slots) > 1) + 1)
        self.order = min(_ORDER, len(self.slots) // 4, min(map(len, runs)) // 2)
        self.starts = np.concatenate([run[: len(run) - self.order] for run in runs])
        """The first of each `order + 1` adjacent subcarriers."""
        self.inside = 2 * len(self.starts)
        """How many of a `Whitener`'s errors come from the subcarriers."""


class Whitener:
    """A linear predictor across the subcarriers, fitted by the modified covariance (forward-backward) method.

    A channel that fills only part of the delay axis is predictable from one subcarrier to the next. Noise, tones,
    images and bursts are not, once the pilot's chirp is divided out, so they stay in the prediction error. Least
    squares on that error is generalised least squares, with the channel as coloured noise.

    Args:
        rows: (S, fft_length) spectra of symbols that carry the pilot, under any beams.
    """

    def __init__(self, band: Band, rows: np.ndarray) -> None:
        self._band, order = band, band.order
        self._undo = band.pilot[: band.span].conj()
        starts = (band.span * np.arange(len(rows))[:, None] + band.starts).ravel()
        starts = starts[:: -(-len(starts) // _SNAPSHOTS)]
        snapshots = (rows[:, : band.span] * self._undo).ravel()[starts[:, None] + np.arange(order + 1)]
        covariance = snapshots.conj().T @ snapshots
        covariance = (covariance + covariance[::-1, ::-1].conj()) / (2 * len(starts))
        self.floor = FLOOR * covariance[0, 0].real + 1e-200
        taps = np.linalg.solve(covariance + self.floor * np.eye(order + 1), np.eye(order + 1)[-1])
        self._taps = np.stack([taps, taps[::-1].conj()]) / (taps[-1].real * np.sqrt(2))  # each bin is predicted twice
        self._responses = scipy.fft.ifft(self._taps, scipy.fft.next_fast_len(band.span), norm="forward")
        # The empty bins are observations too. They get no more weight than the others, and less if they are louder.
        outside = np.sort(power(rows[:, band.empty], 0))[len(band.empty) // 2]
        self._outside = min(1.0, 1 / np.sqrt(taps[-1].real * (outside + self.floor)))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return side by side the forward errors, the backward errors and the empty bins of rows (S, fft_length)."""
        band = self._band
        spectra = scipy.fft.fft(rows[:, : band.span] * self._undo, self._responses.shape[1])
        errors = scipy.fft.ifft(spectra[:, None] * self._responses, overwrite_x=True).take(band.starts, axis=2)
        return np.concatenate([errors.reshape(len(rows), -1), self._outside * rows[:, band.empty]], axis=1)

    def adjoint(self, errors: np.ndarray) -> np.ndarray:
        """Return the conjugate transpose of the call, applied to its result: (S, fft_length)."""
        band = self._band
        spread, rows = (
            np.zeros((len(errors), *self._responses.shape), complex),
            np.zeros((len(errors), band.size), complex),
        )
        spread[..., band.starts] = errors[:, : band.inside].reshape(len(errors), 2, -1)
        inside = scipy.fft.ifft((scipy.fft.fft(spread, overwrite_x=True) * self._responses.conj()).sum(1))
        rows[:, : band.span] = inside[:, : band.span] * self._undo.conj()
        rows[:, band.empty] = self._outside * errors[:, band.inside :]
        return rows

    def gains(self) -> np.ndarray:
        """Return (fft_length,): the energy that a unit value in each bin puts into the errors."""
        band = self._band
        marks = np.bincount(band.starts, minlength=band.size)
        gains = np.convolve(marks, 2 * power(self._taps, 0))[: band.size]
        gains[band.empty] = self._outside**2
        return gains

    def variances(self, errors: np.ndarray) -> np.ndarray:
        """Return (S,): the power in a subcarrier that could not be predicted."""
        return 2 * power(errors[..., : self._band.inside])


def power(x: np.ndarray, axis: int = -1) -> np.ndarray:
    """Return the mean squared magnitude along an axis."""
    return (x * x.conj()).real.sum(axis) / x.shape[axis]
