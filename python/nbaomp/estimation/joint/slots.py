"""Slots that are off by a phase, and perhaps a delay, of their own: y[p, m] = c[s, m] signal[p, m] for p in slot s.

    c[s, m] = exp(j phase[s] - 2j pi cycles[m] delay[s])

The phases are unknowns of the fit with a Gaussian prior. Phase noise has a narrow one, whose width the data set.
Beams that were measured one by one have a flat one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.geometry import phasor
from ..linear import power
from .evidence import PART_PRICE, SCALE_PRICE
from .model import Model

ANY_PHASE = 1e4
"""The variance of a phase that may be anything. Chosen so wide that it only fixes what the gains make arbitrary."""

_ABOVE_NOISE = 4.0  # times the median of a delay profile: chosen
_ALIGNING_ROUNDS = 3  # chosen


@dataclass(frozen=True, eq=False)
class Slots:
    values: np.ndarray  # (S, 1) phases in radians, or (S, 2) with delays in taps
    variance: float  # of the prior
    cycles: np.ndarray  # (M,) of `DelayAxis`

    @staticmethod
    def zero(model: Model, variance: float) -> Slots:
        return Slots(
            np.zeros((model.link.slots, 1 + (model.setup.sync == "beam-delay"))), variance, model.delays.cycles
        )

    @property
    def used(self) -> float:
        """Complex dimensions."""
        return (self.values.size - self.values.shape[1]) / 2

    @property
    def straying(self) -> float:
        """Minus the log of the prior, nats."""
        return float(np.square(self.values).sum()) / (2 * self.variance)

    @property
    def phases_used(self) -> float:
        """Those of the `used` dimensions that the phases take. They lie in the paths' own taps."""
        return (len(self.values) - 1) / 2

    def phase_price(self, snr: float, y: np.ndarray) -> float:
        """Return the phases' Occam factor in nats, for paths in `y` with `snr` times the variance in their taps."""
        if self.variance == ANY_PHASE:  # a Gaussian of variance 2 pi is as high as the uniform density
            return self.phases_used * self._narrowing(2 * np.pi, snr, y)
        return self.phases_used * self._narrowing(self.variance, snr, y) + self.straying + PART_PRICE + SCALE_PRICE

    def delay_price(self, snr: float, y: np.ndarray) -> float:
        """Return the delays' Occam factor, for paths in `y` with an energy of `snr` noise variances."""
        return self.phases_used * self._narrowing(2 * np.pi, snr, y) if self.values.shape[1] > 1 else 0.0

    def _narrowing(self, variance: float, snr: float, y: np.ndarray) -> float:
        """The mean over the slots of the log of a prior's variance over the posterior's."""
        parts = y.reshape(len(self.values), -1).view(np.float32)
        energies = np.einsum("si,si->s", parts, parts).astype(float)
        return float(np.log1p(2 * variance * snr / (energies.sum() + 1e-30) * energies).mean())

    def removed(self, y: np.ndarray) -> np.ndarray:
        turns = self.values[:, :1] / (2 * np.pi)
        if self.values.shape[1] > 1:
            turns = turns - self.values[:, 1:] * self.cycles
        return (y.reshape(len(turns), -1, y.shape[1]) * phasor(turns)[:, None]).reshape(y.shape)

    def jacobian(self, signal: np.ndarray) -> np.ndarray:
        """Return (unknowns, P M): the slopes of `signal` (P, M) by each slot's values."""
        count, each = self.values.shape
        rates = np.array([np.full(len(self.cycles), 1j), -2j * np.pi * self.cycles][:each], np.complex64)
        rows = np.zeros((count, each, count, len(signal) // count, signal.shape[1]), np.complex64)
        rows[range(count), :, range(count)] = signal.reshape(count, 1, -1, signal.shape[1]) * rates[:, None]
        return rows.reshape(count * each, -1)

    def add_prior(self, curvature: np.ndarray, slope: np.ndarray, noise: float) -> None:
        """Add the prior to normal equations whose last unknowns are these."""
        own = np.arange(len(slope) - self.values.size, len(slope))
        curvature[own, own] += noise / (2 * self.variance)
        slope[own] -= noise / (2 * self.variance) * self.values.ravel()

    def moved(self, change: np.ndarray) -> Slots:
        return replace(self, values=self.values + change.reshape(self.values.shape))

    def matched(self, y: np.ndarray, signal: np.ndarray) -> Slots:
        """Return the slots with the phases that turn `signal` best into `y`, both (P, M), at the present delays."""
        values = self.values.copy()
        values[:, 0] = np.angle(
            (self.removed(y) * signal.conj()).reshape(len(values), -1).sum(1) * np.exp(1j * values[:, 0])
        )
        return replace(self, values=values)

    def timed(self, model: Model, y: np.ndarray, signals: np.ndarray | None = None) -> Slots:
        """Return the slots with the delays at which `y` best matches some paths' `signals` (L, P, M), at any phases.

        Without signals, each slot's delay profile is correlated with the mean of all. The profiles are in decibels, so
        that a slot in which the strongest path is faint still lines up by all its paths.
        """
        if self.values.shape[1] == 1:
            return self
        delays, count, values = model.delays, len(self.values), np.zeros(self.values.shape)
        if signals is not None:
            products = (y * signals.conj()).reshape(len(signals), count, -1, y.shape[1]).sum(2)
            heights = np.abs(delays.profile(products)).sum(0) ** 2
            values[:, 1] = [delays.peak(row, int(row.argmax())) for row in heights]
        else:
            tapered = y * np.hanning(y.shape[1] + 2)[1:-1]
            profiles = power(delays.profile(tapered)).reshape(count, -1, delays.length).sum(1)
            profiles = np.log1p(profiles / (_ABOVE_NOISE * np.median(profiles) + 1e-4 * profiles.mean()))
            spectra, turns = np.fft.fft(profiles), np.fft.fftfreq(delays.length, 1.0)
            common = spectra[profiles.sum(1).argmax()]
            for _ in range(_ALIGNING_ROUNDS):
                heights = np.abs(np.fft.ifft(spectra * common.conj()))
                values[:, 1] = [delays.peak(row**2, int(row.argmax())) for row in heights]
                common = (spectra * np.exp(4j * np.pi * values[:, 1:] * turns)).sum(0)
        period = delays.length / 2
        values[:, 1] = (values[:, 1] + period / 2) % period - period / 2
        return replace(self, values=values)


def phase_noise(model: Model, signal: np.ndarray, residual: np.ndarray, noise: float) -> tuple[Slots, float]:
    """Return slots with the prior that `residual` suggests, and the energy of it that their phases would capture."""
    count = model.link.slots
    signals = signal.reshape(count, -1)
    sizes, along = power(signals).sum(1) + 1e-30, (signals.conj() * residual.reshape(count, -1)).sum(1).imag
    captured = float((along * along / sizes).sum())
    variance = max(captured - (count - 1) * noise / 2, noise) / float(sizes.sum()) * count / max(count - 1, 1)
    return Slots.zero(model, variance), captured
