"""Kinds of frame that give each move and each part of `joint` some work. Every frame has a seed of its own."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from gnuradio import nbaomp

Channel = Callable[["Kind", np.random.Generator], np.ndarray]
Pilots = Callable[["Kind", np.random.Generator, np.ndarray], np.ndarray]

PAPER = nbaomp.Link()
NARROW = nbaomp.Link(16, 28e9, 100e6, 64, 16)
ONE_TAP = nbaomp.Link(32, 28e9, 20e6, 32, 8)
WIDE = nbaomp.Link(64, 140e9, 4e9, 64, 12)
DRIFTS = np.exp(2j * np.pi * np.random.default_rng(0).random((3, 32))) / 4
FAR_DRIFTS = 0.6 * np.exp(2j * np.pi * np.random.default_rng(0).random((2, 64)))


class Frame(NamedTuple):
    kind: str
    estimator: nbaomp.Estimator
    y: np.ndarray  # (M, P)
    h: np.ndarray  # (M, N)


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def waves(kind: "Kind", rng: np.random.Generator, lit: float = 1.0) -> np.ndarray:
    """(paths, M, N), each 3 dB under the one before. Each lights at least this share of the array."""
    paths = []
    for number in range(kind.paths):
        distance, width = rng.uniform(*kind.ranges), rng.uniform(lit, (1 + lit) / 2 if lit < 1 else 1)
        gain, first = distance * 0.7**number * np.exp(2j * np.pi * rng.random()), rng.uniform(0, 1 - width)
        paths.append([nbaomp.Path(rng.uniform(-55, 55), distance, gain, lit=(first, first + width))])
    return nbaomp.Scene(paths, atmosphere=None).channels(kind.link)


def plain(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    return waves(kind, rng).sum(0)


def poor_array(rms: float) -> Channel:
    return lambda kind, rng: plain(kind, rng) * (1 + rms * gaussian(rng, kind.link.antennas))


def drifting(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    return plain(kind, rng) * (1 + gaussian(rng, len(DRIFTS)) @ DRIFTS)


def drifted_far(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    return poor_array(0.2)(kind, rng) * (1 + np.exp(2j * np.pi * rng.random(len(FAR_DRIFTS))) @ FAR_DRIFTS)


def drifted(link: nbaomp.Link, drift: np.ndarray) -> nbaomp.Calibration:
    """A calibration that knows only these patterns."""
    return nbaomp.Calibration(np.ones(link.antennas), np.ones(link.subcarriers), link.frequencies, -20, drift=drift)


def blocked(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    return waves(kind, rng, 0.35).sum(0)


def spotted(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    """Each path is a Gaussian beam that is narrower than the array."""
    centres, radii = rng.uniform(0.3, 0.7, (kind.paths, 1, 1)), rng.uniform(0.2, 0.5, (kind.paths, 1, 1))
    return (waves(kind, rng) * np.exp(-(((np.linspace(0, 1, kind.link.antennas) - centres) / radii) ** 2))).sum(0)


def rippled(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    band = np.linspace(-1, 1, kind.link.subcarriers)[:, None]
    return plain(kind, rng) * np.exp(0.4 * band + 0.15 * np.sin(rng.uniform(3, 9) * band + rng.uniform(0, 6)))


def absorbed(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    """Near a line of water vapour, each path's gain falls across the band by its own slope."""
    band = np.linspace(0, 1, kind.link.subcarriers)[:, None]
    return (waves(kind, rng) * np.exp(-rng.uniform(0, 1.5, (kind.paths, 1, 1)) * band**2)).sum(0)


def fading(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    return (waves(kind, rng) * gaussian(rng, kind.paths, kind.link.subcarriers, 1)).sum(0)


def behind_a_person(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    """A shoulder, under a metre from the array, cuts the direct path of a user between two walls."""
    user, middle = np.array([rng.uniform(-3, 3), rng.uniform(6, 9), 0]), kind.link.array.positions.mean(0)
    shoulder = middle + (user - middle) * rng.uniform(0.04, 0.1)
    person = nbaomp.Person((shoulder[0] + rng.choice([-0.25, 0.25]), shoulder[1]), width=0.5)
    materials = {"walls": "metal", "floor": None, "ceiling": None}
    room = nbaomp.Scene.room(kind.link, ((-4, 4), (0, 12), (-1, 2)), [user], [person], materials=materials)
    return room.channels(kind.link)[0]


def clustered(k_factor_db: float | None, clusters: int, ray_decay: float) -> Channel:
    def channel(kind: Kind, rng: np.random.Generator) -> np.ndarray:
        seed = int(rng.integers(2**31))
        scene = nbaomp.Scene.clusters(1, clusters, 20, kind.ranges, seed, ray_decay=ray_decay, k_factor_db=k_factor_db)
        return scene.channels(kind.link)[0]

    return channel


def horn(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    """Huygens' sum over a tapered aperture close to the array, and a faint late echo."""
    middle, across = rng.uniform(0.06, 0.1), np.linspace(-0.04, 0.04, 21)
    sources = [nbaomp.Path.at((middle + x, 0.16, 0), gain=np.cos(x / 0.08 * np.pi)) for x in across]
    echo = nbaomp.Path(rng.uniform(-50, 50), 5, delay=5e-7)
    beam, late = nbaomp.Scene([sources, [echo]], atmosphere=None).channels(kind.link)
    return beam + rng.uniform(0, 0.2) * late * np.linalg.norm(beam) / np.linalg.norm(late)


def scrambled(kind: "Kind", rng: np.random.Generator) -> np.ndarray:
    return plain(kind, rng) * np.exp(2j * np.pi * rng.random(kind.link.antennas))


def sounded(kind: "Kind", rng: np.random.Generator, h: np.ndarray) -> np.ndarray:
    return nbaomp.sound(kind.link, h, kind.snr_db, rng)


def poor_weights(kind: "Kind", rng: np.random.Generator, h: np.ndarray) -> np.ndarray:
    weights = kind.link.weights * (1 + 0.2 * gaussian(rng, *kind.link.weights.shape))
    return nbaomp.sound(kind.link.replace(weights=weights), h, kind.snr_db, rng)


def phase_noise(kind: "Kind", rng: np.random.Generator, h: np.ndarray) -> np.ndarray:
    return sounded(kind, rng, h) * np.exp(0.2j * rng.normal(size=kind.link.pilots))


def interfered(kind: "Kind", rng: np.random.Generator, h: np.ndarray) -> np.ndarray:
    y = sounded(kind, rng, h)
    y[rng.choice(len(y), 4, replace=False)] += 3 * y.std() * gaussian(rng, 4, y.shape[1])
    return y


@dataclass(frozen=True)
class Kind:
    link: nbaomp.Link = PAPER
    ranges: tuple[float, float] = (5, 30)
    paths: int = 3
    channel: Channel = plain
    pilots: Pilots = sounded
    snr_db: float = 20
    calibration: nbaomp.Calibration | None = None


_NEAR, _ROOM = Kind(NARROW, (1, 10)), Kind(WIDE, (3, 15))
_SINGLE = Kind(ONE_TAP, (1, 10), 1)
_PANELS = nbaomp.Array.panels(nbaomp.Array.line(32, WIDE.wavelength / 2), [(0, 0, 0), (0.25, 0, 0)])
_LONG = ONE_TAP.replace(antennas=64)
KINDS = {
    "plain paths": Kind(),
    "twelve paths": Kind(paths=12, snr_db=30),
    "two pilots": Kind(PAPER.replace(pilots=2)),
    "two pilots, six paths": Kind(PAPER.replace(pilots=2), paths=6),
    "paths in one tap": replace(_NEAR, paths=4),
    "six paths in few taps": replace(_NEAR, paths=6, snr_db=30),
    "paths in one tap, few pilots": Kind(NARROW.replace(antennas=32, pilots=10), (1, 10)),
    "a faint path in one tap": Kind(nbaomp.Link(64, 28e9, 100e6, 64, 5), (1, 10), 1, snr_db=-5),
    "two panels": Kind(nbaomp.Link(None, 140e9, 4e9, 64, 12, array=_PANELS), (2, 10), 1),
    "grating lobes": Kind(nbaomp.Link(8, 28e9, 50e6, 64, 16, spacing=8e-3), (1, 10), 1),
    "antenna errors": Kind(channel=poor_array(0.1)),
    "antenna errors in one tap": replace(_SINGLE, channel=poor_array(0.3)),
    "a scrambled array": replace(_SINGLE, channel=scrambled),
    "a drifting array": replace(_SINGLE, channel=drifting, calibration=drifted(ONE_TAP, DRIFTS)),
    "an array that has drifted far": Kind(_LONG, (0.3, 3), 1, drifted_far, calibration=drifted(_LONG, FAR_DRIFTS)),
    "weight errors": replace(_NEAR, paths=2, pilots=poor_weights),
    "phase noise": replace(_ROOM, pilots=phase_noise),
    "an interferer": replace(_ROOM, pilots=interfered),
    "sharp shadows": Kind(channel=blocked),
    "a person's shadow": Kind(channel=behind_a_person),
    "narrow beams": Kind(channel=spotted),
    "ripple": Kind(channel=rippled),
    "absorption": Kind(channel=absorbed),
    "fading gains": replace(_ROOM, channel=fading),
    "faint fading gains": replace(_ROOM, paths=1, channel=fading, snr_db=-5),
    "small clusters": replace(_ROOM, channel=clustered(3, 2, 0.2e-9)),
    "no direct path": Kind(nbaomp.Link(64, 28e9, 400e6, 64, 16), (3, 30), channel=clustered(None, 8, 0.5e-9)),
    "a horn's beam": replace(_SINGLE, ranges=(0.5, 10), channel=horn),
}


def frames(count: int, seed: int = 0) -> Iterator[Frame]:
    """Yield `count` frames of each kind."""
    for name, kind in KINDS.items():
        estimator = nbaomp.Estimator(kind.link, ranges=kind.ranges, calibration=kind.calibration)
        for index in range(count):
            rng = np.random.default_rng([seed, index, *name.encode()])
            h = kind.channel(kind, rng)
            yield Frame(name, estimator, kind.pilots(kind, rng, h), h)
