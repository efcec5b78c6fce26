"""Find the antennas' errors and the radio's frequency response from captures of a source at a known place."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..model import checks
from ..model.absorption import Atmosphere
from ..model.link import Link
from ..model.propagation import Path, Propagation
from ..model.ramps import fit_ramp
from ..model.sounding import decibels

_ROUNDS = 400  # a chosen limit
_SETTLED = 1e-4  # chosen: a round that lowers the residual by less than this share is the last
_DETERMINED = 1e-4  # of the largest eigenvalue of the normal matrix: chosen
_SAME_PLACE = 1.0  # beamwidths: chosen. Sources closer than this count as one place
_LEAST_DRIFT, _MOST_PATTERNS = 1e-4, 4  # chosen: of the gains' power, and a limit
_POOR_FIT, _MUCH_BETTER = 0.1, 0.3  # chosen: a residual that asks for a cause, and the share that a cause must leave

ONE_PLACE = (
    "A calibration from one direction takes any error for the antennas' own, so it cannot see an array numbered "
    "in reverse or weights that are conjugated. Check it with a source at another angle, or add a capture from there."
)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The hardware's part of what is received: y[m, p] = response[m] * chains[p mod R] * (F[p] * antennas) @ h[m].

    Attributes:
        antennas: (N,) complex gain of each.
        response: (M,) of the radio, at `frequencies` (M,) in Hz.
        residual_db: what the fit left of the captures' power. It should be near their noise.
        chains: (R,) complex gain of each chain. None if the antennas' gains hold them, as when no two chains share one.
        drift: (K, N) patterns by which `antennas` differed from capture to capture, each at its rms size; or None.
        blind_phase: the rms of the phase errors that were learnt from unknown places, degrees. Their tilt and
            curvature stay unknown, and `joint` widens its error bars by that.
    """

    antennas: np.ndarray
    response: np.ndarray
    frequencies: np.ndarray
    residual_db: float = np.nan
    chains: np.ndarray | None = None
    drift: np.ndarray | None = None
    blind_phase: float = 0.0

    def __post_init__(self) -> None:
        for name, kind in (("antennas", complex), ("response", complex), ("frequencies", float), ("chains", complex)):
            if name != "chains" or self.chains is not None:
                vars(self)[name] = checks.array(name, getattr(self, name), kind).ravel()
        if self.drift is not None:
            vars(self)["drift"] = drift = np.atleast_2d(checks.array("drift", self.drift, complex))
            if drift.shape[1:] != self.antennas.shape or not drift.any():
                raise ValueError(f"drift must have shape (patterns, {len(self.antennas)}) and not be zero, or be None")
        vars(self)["blind_phase"] = checks.real("blind_phase (degrees)", self.blind_phase, 0, 180)
        if len(self.response) != len(self.frequencies):
            raise ValueError(f"response has {len(self.response)} values for {len(self.frequencies)} frequencies")
        if not (self.response.all() and self.antennas.any() and (self.chains is None or self.chains.any())):
            raise ValueError("a calibration's response must have no zero, and its gains must not all be zero")

    def _row_gains(self, link: Link) -> np.ndarray:
        """(P,) of the chain that measures each pilot."""
        return np.ones(link.pilots) if self.chains is None else np.tile(self.chains, link.slots)

    def _weights(self, link: Link) -> np.ndarray:
        """(P, N) the link's weights as the hardware applies them."""
        return self._row_gains(link)[:, None] * link.weights * self.antennas

    def _relative_drift(self) -> np.ndarray | None:
        """(N, K) the drift over the gains, scaled to change the array by a mean square of 1.

        Each pattern's size is the root of the measured one: the weaker are the curvature of a drift, and grow faster.
        """
        if self.drift is None:
            return None
        drift = self.drift / np.sqrt(np.linalg.norm(self.drift, axis=1, keepdims=True) + 1e-300)
        relative = drift * self.antennas.conj() / (np.abs(self.antennas) ** 2 + 1e-6)
        return (relative.T * (np.linalg.norm(self.antennas) / np.linalg.norm(drift))).astype(np.complex64)

    def _applied(self, channel: np.ndarray) -> np.ndarray:
        """A channel (M, N) as the hardware shows it."""
        return channel * np.outer(self.response, self.antennas).astype(np.complex64)

    def _check(self, link: Link) -> None:
        if len(self.antennas) != link.antennas:
            raise ValueError(f"the calibration is for {len(self.antennas)} antennas, the link has {link.antennas}")
        if self.chains is not None and len(self.chains) != link.chains:
            raise ValueError(f"the calibration is for {len(self.chains)} chains, the link has {link.chains}")
        same = len(self.frequencies) == link.subcarriers
        if not same or np.abs(self.frequencies - link.frequencies).max() > 0.01 * link.subcarrier_spacing:
            raise ValueError("the calibration was made on other subcarriers than the link's")


@dataclass(frozen=True, eq=False)
class _Capture:
    weights: np.ndarray  # (P, N)
    h: np.ndarray  # (M, N) in free space
    y: np.ndarray  # (M, P) the mean of its frames
    groups: int  # runs of pilots that each have a phase of their own


def calibrate(captures: Sequence[tuple[Link, ArrayLike, Any]], sync: str = "frame") -> Calibration:
    """Fit a calibration to captures of one source in free space, by alternating least squares.

    One place is enough with N pilots, but it cannot show that the array is reversed. With few pilots it takes several
    places, well off broadside. Every frame may have its own common phase and delay; those of the first, and the
    source's gain, go into the response.

    Args:
        captures: for each, the link, its pilots y (frames, M, P) or (M, P), and the source: (angle in degrees, range
            in metres), (angle, range, elevation) or a `Path`. The links may differ in their weights alone.
        sync: "beam" or "beam-delay" if each slot has an unknown phase, or phase and delay. That takes more places.
    """
    if not captures:
        raise ValueError("calibration needs at least one capture")
    first = captures[0][0]
    checks.instance("link", first, Link)
    checks.choice("sync", sync, ("frame", "beam", "beam-delay"))
    sources = [_source(place) for *_, place in captures]
    sets = [
        _checked(number, first, link, y, source, sync)
        for number, ((link, y, _), source) in enumerate(zip(captures, sources, strict=True))
    ]
    found = _fitted(first, sets, sync == "beam-delay")
    cosines = np.array([source.direction for source in sources]) @ first._aperture.axes[: first._aperture.dimensions].T
    if first._aperture.angular_distance(cosines, cosines).max() < _SAME_PLACE:
        logging.getLogger("nbaomp").warning(ONE_PLACE)
    elif found.residual_db > decibels(_POOR_FIT):
        for fault, change in (
            ("numbered in reverse", lambda f: f[:, ::-1]),
            ("driven with conjugated weights", np.conj),
        ):
            other = _fitted(
                first, [_Capture(change(c.weights), c.h, c.y, c.groups) for c in sets], sync == "beam-delay"
            )
            if other.residual_db < found.residual_db + decibels(_MUCH_BETTER):
                raise ValueError(
                    f"the captures fit far better if the array is {fault}: mend the weights, or the signs of the angles"
                )
    return found


def _source(place: Any) -> Path:
    if isinstance(place, Path):
        return place
    if np.shape(place) not in ((2,), (3,)):
        raise ValueError(f"a source's place must be (angle, range), (angle, range, elevation) or a Path, not {place!r}")
    angle, distance, elevation = (*place, 0)[:3]
    behind = abs(checks.real("angle (degrees)", angle, -180, 180)) > 90
    return Path(np.copysign(180, angle) - angle if behind else angle, distance, elevation=elevation, behind=behind)


def _checked(number: int, first: Link, link: Link, y: ArrayLike, source: Path, sync: str) -> _Capture:
    checks.instance("link", link, Link)
    if link.replace(weights=first.weights, data_symbols=first.data_symbols) != first:
        raise ValueError(f"capture {number} has another array or band than capture 0")
    frames = checks.array("y", y)
    if frames.shape[-2:] != (link.subcarriers, link.pilots) or not frames.any():
        wanted = f"(frames, {link.subcarriers}, {link.pilots})"
        raise ValueError(f"y of capture {number} must have shape {wanted} and a signal; it has shape {frames.shape}")
    air = Atmosphere() if link.frequencies[0] >= 1e9 and link.frequencies[-1] <= 1e12 else None
    frames, groups = frames.reshape(-1, *frames.shape[-2:]), 1 if sync == "frame" else link.slots
    mean = np.mean(
        [frame * _turns(link, frame, frames[0], groups, sync == "beam-delay").conj() for frame in frames], axis=0
    )
    return _Capture(link.weights, Propagation(atmosphere=air).channel(link, [source]).astype(complex), mean, groups)


def _turns(link: Link, y: np.ndarray, model: np.ndarray, groups: int, own_delays: bool) -> np.ndarray:
    """(M, P) unit phasors: the delay, and the phase of each group of pilots, that turn `model` best into `y`."""
    offsets, step = link.frequencies - link.carrier, link.subcarrier_spacing
    products = (y * model.conj()).reshape(len(y), groups, -1).sum(2)
    if own_delays or groups == 1:
        turns = np.column_stack([fit_ramp(z, offsets, step).values(offsets) for z in products.T])
    else:
        ramp = fit_ramp(products[:, np.abs(products).sum(0).argmax()], offsets, step).values(offsets)
        ramp = fit_ramp(products @ np.exp(-1j * np.angle(ramp.conj() @ products)), offsets, step).values(offsets)
        turns = np.outer(ramp, np.exp(1j * np.angle(ramp.conj() @ products)))
    return turns.repeat(y.shape[1] // groups, axis=1)


def _fitted(link: Link, sets: list[_Capture], own_delays: bool) -> Calibration:
    antennas, response, chains = (
        np.ones(link.antennas, complex),
        np.ones(link.subcarriers, complex),
        np.ones(link.chains, complex),
    )
    shared = any(
        ((np.abs(c.weights).reshape(-1, link.chains, link.antennas).sum(0) > 0).sum(0) > 1).any() for c in sets
    )
    total, left = sum(np.vdot(c.y, c.y).real for c in sets), np.inf
    for turn in range(_ROUNDS):
        weights = [c.weights * np.resize(chains, len(c.weights))[:, None] for c in sets]
        models = [response[:, None] * (c.h * antennas) @ f.T for c, f in zip(sets, weights, strict=True)]
        turns = [_turns(link, c.y, model, c.groups, own_delays) for c, model in zip(sets, models, strict=True)]
        ys = [c.y * each.conj() for c, each in zip(sets, turns, strict=True)]
        sizes = [abs(np.vdot(model, y)) / np.vdot(model, model).real for model, y in zip(models, ys, strict=True)]
        hs = [c.h * size for c, size in zip(sets, sizes, strict=True)]
        if shared:
            fitted, given = (
                np.hstack(each).reshape(-1, link.chains)
                for each in ([m * s for m, s in zip(models, sizes, strict=True)], ys)
            )
            chains = chains * (fitted.conj() * given).sum(0) / (np.abs(fitted) ** 2).sum(0)
            weights = [c.weights * np.resize(chains, len(c.weights))[:, None] for c in sets]
        parts = [(f, h * response[:, None], y) for f, h, y in zip(weights, hs, ys, strict=True)]
        if not turn:
            _check_determined(parts, [c.groups for c in sets])
        antennas = _antennas(parts)
        model, received = np.hstack([(h * antennas) @ f.T for f, h in zip(weights, hs, strict=True)]), np.hstack(ys)
        response = (model.conj() * received).sum(1) / (np.abs(model) ** 2).sum(1)
        before, left = left, float(np.sum(np.abs(received - response[:, None] * model) ** 2))
        if left > (1 - _SETTLED) * before or left < 1e-12 * total:
            break
    parts = [(f, h * response[:, None], y) for f, h, y in zip(weights, hs, ys, strict=True)]
    drift = None if sets[0].groups > 1 else _drift(parts, antennas)
    common = np.sqrt(np.mean(np.abs(antennas) ** 2)) * np.exp(1j * np.angle(antennas.sum()))
    response = response * turns[0][:, 0] * sizes[0] * common * chains[0]
    return Calibration(
        antennas / common,
        response,
        link.frequencies,
        float(decibels(left / total)),
        chains / chains[0] if shared else None,
        None if drift is None else drift / common,
    )


def _drift(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], antennas: np.ndarray) -> np.ndarray | None:
    """The principal components (K, N) of how each capture's own gains differ from `antennas`, above their noise.

    Only captures that determine all gains by themselves count.
    """
    deviations, noise = [], 0.0
    for f, h, y in (part for part in parts if len(part[2]) > 1):
        if (values := np.linalg.eigvalsh(_normal([(f, h, y)])))[0] > _DETERMINED * values[-1]:
            own = _antennas([(f, h, y)])
            steps = np.diff(y - (h * own) @ f.T, axis=0)  # unlike reflections, noise differs between subcarriers
            noise = max(noise, float(np.mean(np.abs(steps) ** 2) / 2 * (1 / values).sum()))
            deviations.append(own - antennas * (np.vdot(antennas, own) / np.vdot(antennas, antennas)))
    if len(deviations) < 2:
        return None
    _, sizes, patterns = np.linalg.svd(deviations, full_matrices=False)
    edge = noise * (1 + np.sqrt(len(deviations) / len(antennas))) ** 2  # of the Marchenko-Pastur law
    kept = np.flatnonzero(sizes**2 > max(2 * edge, _LEAST_DRIFT * len(deviations) * np.vdot(antennas, antennas).real))
    return (patterns * sizes[:, None] / np.sqrt(len(deviations)))[kept[:_MOST_PATTERNS]] if len(kept) else None


def _normal(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    return np.sum([(f.conj().T @ f) * (h.conj().T @ h) for f, h, _ in parts], axis=0)


def _antennas(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> np.ndarray:
    """The least-squares a (N,) in y = (h * a) @ F.T over `parts` of (F, h, y)."""
    return np.linalg.solve(_normal(parts), np.sum([(h.conj() * (y @ f.conj())).sum(0) for f, h, y in parts], axis=0))


def _check_determined(parts: list[tuple[np.ndarray, np.ndarray, np.ndarray]], groups: list[int]) -> None:
    """Refuse captures that leave some antennas' errors open, once the slots' unknown phases have taken their share."""
    normal = _normal(parts)
    values = np.linalg.eigvalsh(normal).repeat(2)
    if max(groups) > 1:
        real = np.block([[normal.real, -normal.imag], [normal.imag, normal.real]])
        for (f, h, _), count in zip(parts, groups, strict=True):
            for rows in np.split(f, count):
                signal = h @ rows.T
                slope = 1j * (h.conj() * (signal @ rows.conj())).sum(0)
                real -= np.outer(*[np.append(slope.real, slope.imag)] * 2) / (np.vdot(signal, signal).real + 1e-300)
        values = np.linalg.eigvalsh(real)
        values[0] = values[-1]  # the common phase does not matter
    if (known := int((values > _DETERMINED * values[-1]).sum()) // 2) < len(normal):
        raise ValueError(
            f"the captures determine only {known} of {len(normal)} antennas' errors: "
            "add captures from other angles, or use a codebook with as many pilots as antennas"
        )
