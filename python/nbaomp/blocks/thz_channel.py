"""The channel emulator on subcarriers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.emulation import Emulation, FrameState
from ..model.impairments import Impairments
from ..model.link import Link
from ..model.scene import Scene
from ..model.sounding import gaussian
from .plumbing.emulator import Emulator
from .plumbing.framing import Piece


class thz_channel(Emulator):
    """Takes N antenna signals an item, M items a symbol, and gives each user's received items.

    Args:
        snr_db: of the pilots: their mean noiseless power over the noise variance. None is no noise.
        transmit_power: dBm over the band. If given, it and `noise_figure` (dB) set the noise in place of `snr_db`.
        seed: of the noise.
    """

    def __init__(
        self,
        link: Link,
        scene: Scene,
        snr_db: float | None = 10.0,
        *,
        transmit_power: float | None = None,
        noise_figure: float = 10.0,
        impairments: Impairments | None = None,
        seed: int = 0,
    ) -> None:
        noise = {"snr_db": snr_db, "transmit_power": transmit_power, "noise_figure": noise_figure}
        emulation = Emulation(link, scene, noise, seed, impairments)
        faults = emulation.impairments
        if faults.carrier_offset or faults.clock_offset or faults.phase_noise:
            raise ValueError("carrier_offset, clock_offset and phase_noise need time samples: use time_channel")
        super().__init__("thz_channel", emulation, link.antennas, link.frame_items)
        self._hardware = np.outer(faults.response(link), faults.antenna_gains(link)).astype(np.complex64)
        self._truths: object = None

    def _begin_frame(self, state: FrameState) -> None:
        if state.truths is not self._truths:
            self._truths = state.truths
            self._h = np.stack([truth.channel * self._hardware for truth in state.truths], axis=1)  # (M, K, N)
        self._deviation = np.sqrt(state.noise_variance).astype(np.float32)
        self._rng = np.random.default_rng(state.seed)

    def _propagate(self, x: np.ndarray, piece: Piece, outputs: Sequence[np.ndarray]) -> None:
        received = gaussian(self._rng, piece.end - piece.begin, len(outputs), deviation=self._deviation)
        done = 0
        while done < len(received):  # one product an item, so that rounding does not depend on the cut
            h = self._h[(piece.position + done) % len(self._h) :][: len(received) - done]
            received[done : done + len(h)] += (h @ x[piece.begin + done :][: len(h), :, None])[..., 0]
            done += len(h)
        for out, items in zip(outputs, received.T, strict=True):
            out[piece.begin : piece.end] = items
