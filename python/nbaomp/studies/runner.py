"""Share trials out among processes or a Dask cluster, and keep each as it ends, so that a sweep resumes."""

from __future__ import annotations

import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .. import __version__

VERSION = 1
_DASK_TIMEOUT = 10  # s


def run_trials(
    trial: Callable[[int], Any], trials: int, settings: str, folder: Path, workers: int | None, dask: str | None
) -> np.ndarray:
    """Return `trial(0)`, `trial(1)`, ... stacked. Those that `folder` holds for these `settings` are not run again."""
    header = json.dumps(
        {"format": "gr-nbaomp trials", "version": VERSION, "release": __version__, "settings": settings}
    )
    journal = folder / "trials" / f"{hashlib.sha256(header.encode()).hexdigest()[:12]}.jsonl"
    journal.parent.mkdir(parents=True, exist_ok=True)
    done = _read(journal)
    missing = [index for index in range(trials) if index not in done]
    with journal.open("a") as file, tqdm(total=trials, initial=trials - len(missing), unit="trial") as bar:
        file.write("\n" if file.tell() else header + "\n")  # the new line ends one that a kill may have cut short
        for index, values in _results(trial, missing, workers, dask):
            done[index] = values
            file.write(json.dumps({"trial": index, "values": values}) + "\n")
            file.flush()
            bar.update()
    return np.array([done[index] for index in range(trials)])


def confidence(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean over the first axis, and the ends of its 95% bootstrap interval."""
    count = len(samples)
    rng = np.random.default_rng(0)
    means = [np.tensordot(rng.multinomial(count, np.full(count, 1 / count)), samples, 1) / count for _ in range(2000)]
    low, high = np.quantile(means, [0.025, 0.975], axis=0)
    return samples.mean(0), low, high


def _read(journal: Path) -> dict[int, Any]:
    done = {}
    for line in journal.read_bytes().splitlines() if journal.exists() else ():
        with suppress(ValueError, KeyError, TypeError):  # the header, or a line cut short: that trial runs again
            entry = json.loads(line)
            done[entry["trial"]] = entry["values"]
    return done


def _results(
    trial: Callable[[int], Any], indices: list[int], workers: int | None, dask: str | None
) -> Iterator[tuple[int, Any]]:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(workers or cores, len(indices))
    if not indices or (dask is None and workers == 1):
        yield from ((index, trial(index)) for index in indices)
        return
    with _processes(workers) if dask is None else _cluster(dask) as executor:
        futures = {executor.submit(trial, index): index for index in indices}
        for future in as_completed(futures):
            yield futures[future], future.result()


@contextmanager
def _processes(workers: int) -> Iterator[Executor]:
    executor = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _follow_parent)
    try:
        # Workers inherit the blocked signal, so that Ctrl-C reaches this process alone, which then ends them.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            for _ in range(workers):
                executor.submit(int)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield executor
    finally:
        for child in multiprocessing.active_children():
            child.terminate()
        executor.shutdown(cancel_futures=True)


def _follow_parent() -> None:
    """End a worker if its parent is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError("--dask needs the `dask` extra: pip install '.[dask]' in the source folder") from None
    with Client(address, timeout=_DASK_TIMEOUT) as client:
        try:
            client.wait_for_workers(1, timeout=_DASK_TIMEOUT)
        except Exception as error:  # a TimeoutError of asyncio's or Python's, by version
            raise OSError(f"the Dask scheduler at {address} has no worker: {error}") from None
        yield client.get_executor(pure=False)
