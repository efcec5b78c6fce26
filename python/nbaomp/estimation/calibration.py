"""Find the antennas' errors and the radio's frequency response from captures of a source at a known place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.absorption import Atmosphere
from ..model.link import Link
from ..model.propagation import Path, Propagation
from ..model.ramps import fit_ramp
from ..model.sounding import decibels

_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class Calibration:
    """The hardware's part of what is received: y[m] = response[m] * (F * antennas) @ h[m].

    Attributes:
        antennas: (N,) complex gain of each.
        response: (M,) of the radio, at `frequencies` (M,) in Hz.
        residual_db: what the fit left of the captures' power. It should be near their noise.
    """

    antennas: np.ndarray
    response: np.ndarray
    frequencies: np.ndarray
    residual_db: float = np.nan

    def __post_init__(self) -> None:
        for name, kind in (("antennas", complex), ("response", complex), ("frequencies", float)):
            vars(self)[name] = checks.array(name, getattr(self, name), kind).ravel()
        if len(self.response) != len(self.frequencies):
            raise ValueError(f"response has {len(self.response)} values for {len(self.frequencies)} frequencies")
        if not (self.response.all() and self.antennas.any()):
            raise ValueError("a calibration's response must have no zero, and its antennas must not all be zero")

    def _check(self, link: Link) -> None:
        if len(self.antennas) != link.antennas:
            raise ValueError(f"the calibration is for {len(self.antennas)} antennas, the link has {link.antennas}")
        same = len(self.frequencies) == link.subcarriers
        if not same or np.abs(self.frequencies - link.frequencies).max() > 0.01 * link.subcarrier_spacing:
            raise ValueError("the calibration was made on other subcarriers than the link's")


def calibrate(captures: Sequence[tuple[Link, ArrayLike, tuple[float, float]]]) -> Calibration:
    """Fit a calibration to captures of one source in free space.

    One place is enough with N pilots. With few pilots it takes several places, well off broadside. Every frame
    may have its own common phase and delay; those of the first, and the source's gain, go into the response.

    Args:
        captures: for each, the link, its pilots y (frames, M, P) or (M, P), and the source's (angle in degrees,
            range in metres). The links may differ in their weights alone.
    """
    if not captures:
        raise ValueError("calibration needs at least one capture")
    first = captures[0][0]
    checks.instance("link", first, Link)
    offsets, step = first.frequencies - first.carrier, first.subcarrier_spacing
    air = Atmosphere() if first.frequencies[0] >= 1e9 and first.frequencies[-1] <= 1e12 else None
    sets = []
    for number, (link, y, place) in enumerate(captures):
        checks.instance("link", link, Link)
        if link.replace(weights=first.weights, data_symbols=first.data_symbols) != first:
            raise ValueError(f"capture {number} has another array or band than capture 0")
        frames = checks.array("y", y)
        if frames.shape[-2:] != (link.subcarriers, link.pilots) or not frames.any():
            wanted = f"(frames, {link.subcarriers}, {link.pilots})"
            raise ValueError(
                f"y of capture {number} must have shape {wanted} and a signal; it has shape {frames.shape}"
            )
        h = Propagation(atmosphere=air).channel(link, [Path(*place)]).astype(complex)
        sets.append((link.weights, h, _averaged(frames.reshape(-1, *frames.shape[-2:]), offsets, step)))

    antennas, response = np.ones(first.antennas, complex), np.ones(first.subcarriers, complex)
    power, left = sum(np.vdot(y, y).real for *_, y in sets), np.inf
    for _ in range(_ROUNDS):  # alternating least squares
        ramps = [_gain_and_delay(y, response[:, None] * (h * antennas) @ f.T, offsets, step) for f, h, y in sets]
        moved = [(f, h * ramp[:, None], y) for (f, h, y), ramp in zip(sets, ramps, strict=True)]
        antennas = _antennas([(f, h * response[:, None], y) for f, h, y in moved])
        models = np.concatenate([(h * antennas) @ f.T for f, h, _ in moved], axis=1)
        received = np.concatenate([y for *_, y in sets], axis=1)
        response = (models.conj() * received).sum(1) / (np.abs(models) ** 2).sum(1)
        before, left = left, float(np.sum(np.abs(received - response[:, None] * models) ** 2))
        if left > 0.9999 * before or left < 1e-12 * power:
            break
    common = np.sqrt(np.mean(np.abs(antennas) ** 2)) * np.exp(1j * np.angle(antennas.sum()))
    return Calibration(
        antennas / common, response * ramps[0] * common, first.frequencies, float(decibels(left / power))
    )


def _gain_and_delay(y: np.ndarray, model: np.ndarray, offsets: np.ndarray, step: float) -> np.ndarray:
    """(M,): the one gain and delay that turn `model` into `y`, both (M, P)."""
    ramp = fit_ramp((y * model.conj()).sum(1), offsets, step)
    return ramp.values(offsets) * ramp.size * len(y) / np.vdot(model, model).real


def _averaged(frames: np.ndarray, offsets: np.ndarray, step: float) -> np.ndarray:
    """The mean of `frames`, each turned to the phase and delay of the first."""
    ramps = [fit_ramp((frame * frames[0].conj()).sum(1), offsets, step).values(offsets) for frame in frames]
    return (frames * np.conj(ramps)[:, :, None]).mean(0)


def _antennas(sets: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    """The least-squares e (N,) in y = (h * e) @ F.T over sets of (F, h, y)."""
    normal = sum((f.conj().T @ f) * (h.conj().T @ h) for f, h, _ in sets)
    values, vectors = np.linalg.eigh(normal)
    if (known := int((values > 1e-4 * values[-1]).sum())) < len(values):
        raise ValueError(
            f"the captures determine only {known} of {len(values)} antennas' errors: "
            "add captures from other angles, or use a codebook with as many pilots as antennas"
        )
    right = sum((h.conj() * (y @ f.conj())).sum(0) for f, h, y in sets)
    return vectors @ (vectors.conj().T @ right / values)
