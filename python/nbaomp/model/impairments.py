"""What real hardware adds to a link."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from . import checks
from .link import Link

_RIPPLE_CYCLES = 2.5  # across the band


@dataclass(frozen=True, kw_only=True)
class Impairments:
    """Faults for an emulator to add, all off by default. The first three and the last need time samples.

    Args:
        carrier_offset: in subcarrier spacings.
        clock_offset: of the transmitter's sample clock over the receiver's, ppm.
        phase_noise: the oscillator's 3 dB linewidth at the radio's sample rate, Hz.
        gain_error: of each antenna, dB rms.
        phase_error: of each antenna, degrees rms.
        ripple: of the radio's frequency response, dB from crest to trough.
        blockage: (first frame, number of frames, loss in dB) of each user's strongest path.
        seed: of the antennas' errors and the ripple's phase.
        dead_antennas: the numbers of those that give nothing.
        chain_error: of the phase of each receiving chain, degrees rms.
    """

    carrier_offset: float = 0.0
    clock_offset: float = 0.0
    phase_noise: float = 0.0
    gain_error: float = 0.0
    phase_error: float = 0.0
    ripple: float = 0.0
    blockage: tuple[int, int, float] | None = None
    seed: int = 0
    dead_antennas: tuple[int, ...] = ()
    chain_error: float = 0.0

    def __post_init__(self) -> None:
        checks.real("carrier_offset (subcarriers)", self.carrier_offset)
        checks.real("clock_offset (ppm)", self.clock_offset, -1e4, 1e4)
        checks.real("phase_noise (Hz)", self.phase_noise, 0)
        checks.real("gain_error (dB)", self.gain_error, 0, 40)
        checks.real("phase_error (degrees)", self.phase_error, 0)
        checks.real("chain_error (degrees)", self.chain_error, 0)
        checks.real("ripple (dB)", self.ripple, 0, 40)
        checks.integer("seed", self.seed)
        if not isinstance(self.dead_antennas, (tuple, list, range, np.ndarray)):
            raise ValueError(f"dead_antennas must be a list of antennas' numbers, not {self.dead_antennas!r}")
        vars(self)["dead_antennas"] = tuple(checks.integer("dead_antennas", n) for n in self.dead_antennas)
        if self.blockage is not None:
            if not isinstance(self.blockage, (tuple, list)) or len(self.blockage) != 3:
                raise ValueError(f"blockage must be (first frame, frames, loss in dB), not {self.blockage!r}")
            checks.integer("blockage's first frame", self.blockage[0])
            checks.integer("blockage's number of frames", self.blockage[1])
            checks.real("blockage's loss (dB)", self.blockage[2], 0)

    def __str__(self) -> str:
        return ", ".join(name for name, value in vars(self).items() if value and name != "seed") or "none"

    def antenna_gains(self, link: Link) -> np.ndarray:
        """Return the complex gain of each antenna, (N,)."""
        gain, phase = np.random.default_rng([self.seed, 3]).normal(size=(2, link.antennas))
        if max(self.dead_antennas, default=0) >= link.antennas:
            raise ValueError(f"dead_antennas names antenna {max(self.dead_antennas)}, but the link has {link.antennas}")
        alive = ~np.isin(np.arange(link.antennas), self.dead_antennas)
        return alive * 10 ** (self.gain_error * gain / 20) * np.exp(1j * np.radians(self.phase_error) * phase)

    def chain_gains(self, link: Link) -> np.ndarray:
        """Return the complex gain of each chain, (R,)."""
        return np.exp(
            1j * np.radians(self.chain_error) * np.random.default_rng([self.seed, 5]).normal(size=link.chains)
        )

    def response(self, link: Link, frequencies: np.ndarray | None = None) -> np.ndarray:
        """Return the radio's response (M,) at the link's subcarriers or at `frequencies`: that of one short echo."""
        offsets = (link.frequencies if frequencies is None else frequencies) - link.carrier
        turns = np.random.default_rng([self.seed, 4]).random() + _RIPPLE_CYCLES * offsets / link.bandwidth
        return 1 + np.tanh(self.ripple * np.log(10) / 40) * np.exp(-2j * np.pi * turns)

    def blockage_at(self, frame: int) -> float:
        """Return the loss in dB of the strongest paths in a frame."""
        first, frames, loss_db = self.blockage or (0, 0, 0.0)
        return loss_db if first <= frame < first + frames else 0.0
