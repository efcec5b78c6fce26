"""One BLAS thread while a block or a study runs: each has a thread or a process of its own, and they would fight."""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

_MAPS = Path("/proc/self/maps")
_lock = threading.Lock()
_holders = 0
_limit: Any = None


class _Controller(ThreadpoolController):
    """Finds the loaded libraries without the dynamic loader's lock.

    Older versions of threadpoolctl run Python code inside `dl_iterate_phdr`. That code waits for Python's lock while it
    holds the loader's, and a thread that loads a library holds the two in the other order.
    """

    def _find_libraries_with_dl_iterate_phdr(self) -> None:
        if not _MAPS.exists():
            super()._find_libraries_with_dl_iterate_phdr()
            return
        rows = (line.split(maxsplit=5) for line in os.fsdecode(_MAPS.read_bytes()).splitlines())
        for path in {row[5] for row in rows if len(row) == 6 and ".so" in row[5] and os.path.isfile(row[5])}:
            self._make_controller_from_path(path)


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (a SciPy wheel brings a BLAS of its own, which has to be loaded to be found)

    return _Controller()


def _hand_over() -> None:
    """Newer versions of threadpoolctl obey only the thread that last set a limit, and another may lift ours."""
    for library in _controller().lib_controllers:
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def hold() -> None:
    global _holders, _limit
    with _lock:
        _holders += 1
        if _holders == 1:
            _limit = _controller().limit(limits=1, user_api="blas")
            _hand_over()


def release() -> None:
    global _holders
    with _lock:
        _holders -= 1
        if _holders == 0:
            _limit.restore_original_limits()
            _hand_over()


@contextmanager
def one_thread() -> Iterator[None]:
    hold()
    try:
        yield
    finally:
        release()
