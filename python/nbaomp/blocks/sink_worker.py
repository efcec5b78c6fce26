"""A process that does the estimator sink's work for some of its users. Threads would share Python's lock."""

from __future__ import annotations

import contextlib
import os
import socket
import subprocess
import sys
import weakref
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from ..model.link import Link
from .plumbing.band import Band
from .sink_state import Job, Tuning
from .sink_work import Outcome, Wanted, Work

_BUFFER = 1 << 22  # bytes: chosen, for the channels of a batch


class Worker:
    """The sink's end. The process begins at once, and ends with this object or with the program.

    Args:
        options: of the `Estimator`.
        tracking, frame_period: as for `Work`.
    """

    def __init__(self, link: Link, options: dict[str, Any], tracking: bool, frame_period: float | None) -> None:
        own, other = socket.socketpair()
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
        # `multiprocessing` would run the user's script again, and a shared session would pass Ctrl-C on.
        with other:
            self.process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(other.fileno())],
                stdin=subprocess.DEVNULL,
                pass_fds=[other.fileno()],
                env=environment,
                start_new_session=True,
            )
        self._line, self._options = _Line(own), options
        self._thread, self._shape = ThreadPoolExecutor(1, "estimator_sink"), (link.subcarriers, link.antennas)
        weakref.finalize(self, _end, self.process, own)
        self.ready = self._thread.submit(self._line.ask, (link, options, tracking, frame_period), None)

    def submit(self, options: dict[str, Any], band: Band, jobs: Sequence[Job], wanted: Wanted) -> Future[list[Outcome]]:
        """Have frames estimated under these `options`, after all that were submitted before."""
        changes, self._options = {} if options is self._options else options, options
        return self._thread.submit(
            self._line.ask, (changes, band, jobs, wanted), self._shape if wanted.channel else None
        )


class _Line:
    """Between the two processes. Channels follow an answer as bare values, which saves several copies of them."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(True)
        end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER)
        self._socket, self.messages = end, Connection(os.dup(end.fileno()))

    def ask(self, request: tuple[Any, ...], shape: tuple[int, int] | None) -> list[Outcome]:
        try:
            self.messages.send(request)
            answer = self.messages.recv()
            if not isinstance(answer, Exception):
                return [outcome._replace(channel=shape and self._channel(shape)) for outcome in answer]
        except (EOFError, OSError):
            raise OSError("one of its worker processes has ended, perhaps for lack of memory") from None
        raise answer

    def _channel(self, shape: tuple[int, int]) -> np.ndarray:
        channel = np.empty(shape, np.complex64)
        rest = channel.ravel().view(np.uint8).data
        while len(rest):
            if not (count := self._socket.recv_into(rest, 0, socket.MSG_WAITALL)):
                raise EOFError
            rest = rest[count:]
        return channel

    def answer(self, outcomes: list[Outcome]) -> None:
        self.messages.send([outcome._replace(channel=None) for outcome in outcomes])
        for channel in (outcome.channel for outcome in outcomes if outcome.channel is not None):
            self._socket.sendall(np.ascontiguousarray(channel, np.complex64).ravel().view(np.uint8).data)


def _end(process: subprocess.Popen[bytes], end: socket.socket) -> None:
    process.kill()
    process.wait()
    end.close()


def _serve(line: _Line) -> None:
    work: Work | None = None
    while True:
        request, outcomes = line.messages.recv(), []
        try:
            if work is None:
                link, options, *tracking = request
                work = Work(Tuning(link, False, **options), *tracking)
            else:
                work.tuning.change(**request[0])
                outcomes = work(*request[1:])
        except Exception as error:
            line.messages.send(error)
        else:
            line.answer(outcomes)


if __name__ == "__main__":
    with contextlib.suppress(EOFError, ConnectionError):  # the sink's program has ended
        _serve(_Line(socket.socket(fileno=int(sys.argv[1]))))
