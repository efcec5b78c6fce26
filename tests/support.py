"""Independent truth for the tests: channels from Cartesian geometry, with none of the package's code."""

from pathlib import Path

import numpy as np
from gnuradio import nbaomp

C = 299792458.0
ROOT = Path(__file__).parents[1]
ARRAYS = {  # for 300 GHz
    "plane": nbaomp.Array.plane(8, 8, 5e-4),
    "scrambled plane": nbaomp.Array(
        np.random.default_rng(0).permutation(nbaomp.Array.plane(9, 9, 5e-4).positions)[:60]
    ),
    "circle": nbaomp.Array.circle(24, 1.8e-3),
    "panels": nbaomp.Array.panels(nbaomp.Array.plane(6, 4, 5e-4), [(0, 0, 0), (4e-3, 0, 0)], [-25, 35]),
    "upright line": nbaomp.Array(np.outer(np.arange(32), (0, 0, 5e-4)) + np.array([0.01, 0, 0.02])),
}


def db(ratio):
    return 10 * np.log10(ratio)


def error(estimate, truth):
    return np.sum(np.abs(estimate - truth) ** 2) / np.sum(np.abs(truth) ** 2)


def noise(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def point(sine, distance):
    return distance * np.array([sine, np.sqrt(1 - sine**2), 0])


def place(azimuth, elevation, distance):
    azimuth, elevation = np.radians([azimuth, elevation])
    level = np.cos(elevation)
    return distance * np.array([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(elevation)])


def spherical_wave(link, source, gain=1.0, delay=0.0):
    """The channel (M, N) of a source at (x, y, z)."""
    distance, f = np.linalg.norm(link.array.positions - source, axis=1), link.frequencies[:, None]
    return gain * C / (4 * np.pi * f * distance) * np.exp(-2j * np.pi * f * (distance / C + delay))


def random_channel(rng, link, paths=3, ranges=(5, 30), rough=False):
    return sum(
        spherical_wave(
            link, point(rng.uniform(-1, 1), rng.uniform(*ranges)), noise(rng, link.subcarriers if rough else 1, 1)
        )
        for _ in range(paths)
    )


def room_channel(rng, link, size=(7, 9, 3)):
    """A user and its images, to second order, in the walls, floor and ceiling of a box."""
    low = -np.array(size) * [0.4, 0.02, 0.5]
    user = low + np.array(size) * rng.uniform(0.3, 0.9, 3)
    images, newest = {tuple(user): 1.0}, [user]
    for _ in range(2):
        mirrored = []
        for source in newest:
            for axis in range(3):
                for wall in (low[axis], low[axis] + size[axis]):
                    image = source.copy()
                    image[axis] = 2 * wall - source[axis]
                    if image[1] > 0 and not any(np.allclose(image, known) for known in images):
                        images[tuple(image)] = -0.5 * images[tuple(source)]
                        mirrored.append(image)
        newest = mirrored
    return sum(spherical_wave(link, np.array(image), gain) for image, gain in images.items())


def observe(rng, link, h, snr_db):
    y = h @ link.weights.T
    return (y + np.sqrt(np.mean(np.abs(y) ** 2) / 10 ** (snr_db / 10)) * noise(rng, *y.shape)).astype(np.complex64)


def score(rng, estimator, channels, snr_db):
    """NMSE in dB."""
    link = estimator.link
    return db(np.mean([error(estimator.estimate(observe(rng, link, h, snr_db)).channel, h) for h in channels]))


def floor(link, snr_db, paths=3):
    """NMSE in dB of an efficient estimator with five real unknowns a path."""
    return db(2.5 * paths / (link.pilots * link.subcarriers)) - snr_db


def turned(estimate, h):
    """The estimate with the one phase that brings it nearest to `h`."""
    return estimate * np.exp(1j * np.angle(np.vdot(estimate, h)))


def antenna_errors(rng, count, degrees, decibels=0.0):
    return np.exp(1j * np.radians(degrees) * rng.normal(size=count)) * 10 ** (decibels * rng.normal(size=count) / 20)


def three_waves(rng, link, ranges, elevation=0):
    """The sources (3, 3) and channels (3, M, N) of three paths, each 4 dB under the one before."""
    sources = [place(rng.uniform(-58, 58), rng.uniform(-elevation, elevation), rng.uniform(*ranges)) for _ in range(3)]
    gains = np.exp(2j * np.pi * rng.random(3)) * 10 ** (-0.2 * np.arange(3)) * np.linalg.norm(sources, axis=1)
    return np.array(sources), np.array([spherical_wave(link, *path) for path in zip(sources, gains, strict=True)])
