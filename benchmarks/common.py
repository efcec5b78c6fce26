"""Figures, clocks and memory."""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from gnuradio import nbaomp

RANGES = (5, 30)


@dataclass(frozen=True)
class Figure:
    label: str
    value: float
    least: float = -math.inf
    most: float = math.inf

    @property
    def holds(self) -> bool:
        return self.least <= self.value <= self.most

    def __str__(self) -> str:
        limits = [
            f"{word} {limit:g}"
            for word, limit in (("at least", self.least), ("at most", self.most))
            if math.isfinite(limit)
        ]
        verdict = f"  ({', '.join(limits)}: {'ok' if self.holds else 'MISSED'})" if limits else ""
        return f"{self.label}: {self.value:.4g}{verdict}"


def seconds(function: Callable[..., Any], *arguments: Any) -> float:
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Threads that start in here share this many cores."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[-count:])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def megabytes(field: str = "VmRSS") -> float:
    """The process's resident memory; its peak for "VmHWM"."""
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) * 1024 / 1e6


def decibels(ratios: Any) -> float:
    return float(10 * np.log10(np.mean(ratios)))


def sounded(link: nbaomp.Link, scene: nbaomp.Scene, frames: int, snr_db: float = 10) -> np.ndarray:
    """Received pilots, (frames, K, M, P)."""
    return np.stack([nbaomp.sound(link, scene.channels(link, frame), snr_db, frame) for frame in range(frames)])
