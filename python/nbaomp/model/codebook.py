"""Pilot beams and pilot symbols."""

from __future__ import annotations

import numpy as np


def random_codebook(pilots: int, antennas: int, seed: int) -> np.ndarray:
    """Return (P, N) weights of modulus 1/sqrt(N) with uniform random phases."""
    turns = np.random.default_rng(seed).random((pilots, antennas))
    return np.exp(2j * np.pi * turns) / np.sqrt(antennas)


def quantise(weights: np.ndarray, bits: int) -> np.ndarray:
    """Round each phase to the nearest of 2**bits levels, keeping its modulus."""
    step = 2 * np.pi / 2**bits
    return np.abs(weights) * np.exp(1j * step * np.round(np.angle(weights) / step))


def noise_like(slots: np.ndarray) -> np.ndarray:
    """Return (M,) unit symbols for subcarriers in these whole `slots`, with pseudo-random phases and a low peak power.

    A shifted chirp is a delayed chirp, so it cannot tell a carrier offset from a delay. These can. Stored captures
    depend on the sequence.
    """
    spectrum = np.zeros(4 * (slots[-1] + 1), complex)
    spectrum[slots] = np.exp(2j * np.pi * (np.random.PCG64(2).random_raw(len(slots)) / 2.0**64))
    for _ in range(30):  # clip the peaks, restore the flat spectrum
        samples = np.fft.ifft(spectrum, norm="forward") / np.sqrt(len(slots))
        spectrum[slots] = np.exp(1j * np.angle(np.fft.fft(samples / np.maximum(np.abs(samples), 1.2))[slots]))
    return spectrum[slots]


def chirp(frequencies: np.ndarray) -> np.ndarray:
    """Return (M,) unit symbols with Newman's quadratic phases, whose OFDM symbol has a low peak power."""
    if len(frequencies) == 1:
        return np.ones(1, complex)
    index = (frequencies - frequencies[0]) / np.diff(frequencies).min()
    return np.exp(1j * np.pi * index**2 / (index[-1] + 1))
