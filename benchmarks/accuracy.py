"""`joint` beyond the sweeps: odd links and scenes, false alarms, and how honest its standard errors are."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gnuradio import nbaomp

from .common import RANGES, Figure, decibels

TRIALS = 200
CASES: dict[str, tuple[dict[str, Any], int, tuple[float, float]]] = {
    "the paper's set-up": ({}, 3, RANGES),
    "4 pilots": ({"pilots": 4}, 3, RANGES),
    "2 pilots": ({"pilots": 2}, 3, RANGES),
    "1 pilot": ({"pilots": 1}, 3, RANGES),
    "25 paths": ({}, 25, RANGES),
    "users at 0.15 to 0.5 m": ({}, 3, (0.15, 0.5)),
    "100 GHz of band": ({"bandwidth": 100e9}, 3, RANGES),
    "1 GHz of band": ({"bandwidth": 1e9}, 3, RANGES),
    "100 MHz of band": ({"bandwidth": 1e8}, 3, RANGES),
}


def measure() -> Iterator[Figure]:
    for name, (options, paths, ranges) in CASES.items():
        link, scene = nbaomp.Link(**options), nbaomp.Scene.random(1, paths, ranges, redraw=True, atmosphere=None)
        estimator, excess, deviations = nbaomp.Estimator(link, ranges=ranges), [], []
        for frame in range(TRIALS):
            h = scene.channels(link, frame)[0]
            result = estimator.estimate(nbaomp.sound(link, h, 20, frame))
            excess.append(nbaomp.nmse(result.channel, h) / nbaomp.cramer_rao_bound(link, scene, 20, frame)[0].nmse)
            for path in scene.paths(frame)[0] if name == "the paper's set-up" else ():
                i = np.abs(result.sin_angle - path.sin_angle).argmin()
                if result.range_resolved[i] and abs(result.sin_angle[i] - path.sin_angle) < 0.01:
                    turned, moved = result.sin_angle[i] - path.sin_angle, result.range[i] - path.range
                    deviations.append([turned / result.sin_angle_error[i], moved / result.range_error[i]])
        failed = np.array(excess) > 10
        yield Figure(f"{name}: frames over 10 dB above the bound, %", 100 * failed.mean())
        yield Figure(f"{name}: the others, dB above the bound", decibels(np.array(excess)[~failed]))
        for what, column in zip(("angles", "resolved ranges"), np.transpose(deviations), strict=False):
            yield Figure(f"{name}: {what} within two standard errors, %", 100 * np.mean(np.abs(column) < 2), 92, 98)

    link, rng = nbaomp.Link(), np.random.default_rng(0)
    joint, omp = nbaomp.Estimator(link, ranges=RANGES), nbaomp.Estimator(link, "nba-omp", 3, RANGES)
    alarms = sum(len(joint.estimate(rng.normal(size=(128, 16)).view(complex)).range) > 0 for _ in range(5000))
    yield Figure("frames of noise with a path, %", alarms / 50, most=1)
    place, parts = np.arange(128)[:, None] / 128, nbaomp.Scene.random(3, 1, redraw=True)
    for name, gains in {
        "3 dB of ripple": lambda: 10 ** (0.075 * np.sin(2 * np.pi * (3 * place + rng.random()))),
        "gains independent on each subcarrier": lambda: rng.normal(size=(3, 128, 2)).view(complex),
    }.items():
        h = np.stack([(parts.channels(link, frame) * gains()).sum(0) for frame in range(TRIALS)])
        ys = nbaomp.sound(link, h, 10)
        ours, papers = (nbaomp.nmse([r.channel for r in e.estimate_many(ys)], h) for e in (joint, omp))
        yield Figure(f"{name}, 10 dB SNR: nba-omp, dB", decibels(papers))
        yield Figure(f"{name}, 10 dB SNR: joint, dB", decibels(ours), most=decibels(papers))
        yield Figure(f"{name}, 10 dB SNR: frames where joint is worse, %", 100 * np.mean(ours > papers))
