"""A plane of 32 x 32 antennas with users at 0.2 to 2 m, against the paper's line, in a process of its own."""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from gnuradio import nbaomp

from .common import RANGES, Figure, decibels, megabytes, on_cores, seconds, sounded

NEAR, FRAMES = (0.2, 2), 40


def _figures() -> list[Figure]:
    line = nbaomp.Link()
    plane = nbaomp.Link(array=nbaomp.Array.plane(32, 32, line.spacing))
    scene = nbaomp.Scene.random(ranges=NEAR, redraw=True, elevations=(-45, 45))
    with on_cores(1):
        start = time.perf_counter()
        on_plane = nbaomp.Estimator(plane, ranges=NEAR)
        ready = time.perf_counter() - start
        on_line = nbaomp.Estimator(line, ranges=RANGES)
        planes, lines = (
            sounded(plane, scene, FRAMES)[:, 0],
            sounded(line, nbaomp.Scene.random(redraw=True), FRAMES)[:, 0],
        )
        times = np.sum(
            [
                (seconds(lambda y=a: on_plane.estimate(y).channel), seconds(lambda y=b: on_line.estimate(y).channel))
                for a, b in zip(planes, lines, strict=True)
            ],
            axis=0,
        )
    errors = [nbaomp.nmse(on_plane.estimate(y).channel, scene.channels(plane, n)[0]) for n, y in enumerate(planes)]
    return [
        Figure("seconds until ready", ready, most=5),
        Figure("peak MB", megabytes("VmHWM"), most=1000),
        Figure("NMSE at 10 dB SNR, dB", decibels(errors)),
        Figure("milliseconds an estimate", 1e3 * times[0] / FRAMES),
        Figure("time of an estimate, over the line's", times[0] / times[1], most=10),
    ]


def measure() -> Iterator[Figure]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield from pool.submit(_figures).result()
