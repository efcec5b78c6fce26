"""The estimator sink: a thread for each user's stream, and one that estimates and publishes for all."""

from __future__ import annotations

import time
from collections.abc import Sequence

import numpy as np
from gnuradio import blocks

from ..estimation.calibration import Calibration
from ..estimation.estimator import Estimator
from ..estimation.result import MISFIT_ADVICE, Result
from ..model import checks
from ..model.link import Link
from ..ofdm.faults import ADVICE
from .plumbing.base import Block, Composite, vector
from .plumbing.frame_queue import FrameQueue
from .plumbing.framing import FAULT, Frame
from .plumbing.messages import pdu, to_pmt
from .plumbing.streaming import FrameReader

_TURN = 0.05  # s: the scheduler can stop the estimator only between two calls
_PASSED_ON = ("rx_time", "frame_time", "carrier_offset", "clock_offset")


class estimator_sink(Composite):
    """Takes one stream a user, M items of P pilots a frame, and publishes `estimate` and `beam_split` PDUs.

    Args:
        method, paths, ranges, calibration, memory: as for `Estimator`.
        tracking: start from the last frame's paths, and keep their identities.
        drop_oldest: when the estimator falls behind, drop the oldest waiting frames and count them in `lost_frames`.
            Otherwise the sink holds back its streams, which makes a radio overflow.
    """

    def __init__(
        self,
        link: Link,
        method: str = "joint",
        paths: int | None = None,
        ranges: tuple[float, float] | None = None,
        users: int = 1,
        *,
        tracking: bool = False,
        calibration: Calibration | None = None,
        memory: float = 1.5e9,
        drop_oldest: bool = False,
    ) -> None:
        users = checks.integer("users", users, 1, checks.MAX_USERS)
        estimator = Estimator(link, method, paths, ranges, calibration=calibration, memory=memory)
        if tracking and not estimator._method.tracks:
            raise ValueError(f"tracking needs method 'joint', not {method!r}")
        super().__init__("estimator_sink", [link.pilots] * users, [])
        queue = FrameQueue(users, 8 * link.subcarriers * link.pilots, bool(drop_oldest))
        engine = _Engine(estimator, queue, bool(tracking))
        self._parts += [engine, *(_Inlet(link, queue, user, engine) for user in range(users))]
        for user, inlet in enumerate(self._parts[1:]):
            self.connect((self, user), inlet)
        self.connect(engine, blocks.null_sink(1))
        self._publish_from(engine, "estimate", "beam_split")

    @property
    def dropped_frames(self) -> int:
        """Those of the `lost_frames` that `drop_oldest` has dropped."""
        return sum(inlet.dropped_frames for inlet in self._parts[1:])


class _Inlet(FrameReader):
    """One block a user, since a block with several inputs ends with the first of them and waits for the slowest."""

    def __init__(self, link: Link, queue: FrameQueue, user: int, engine: Block) -> None:
        super().__init__("estimator_sink", [vector(link.pilots)], None, link.subcarriers)
        self._queue, self._user = queue, user
        self.dropped_frames = 0
        self._feeds = engine.alias()  # an edge that GNU Radio does not know of
        self._label = f"estimator_sink, user {user}"

    def _begin(self) -> None:
        self._queue.set_open(self._user, True)

    def _room(self) -> int:
        return self._queue.room(self._user)

    def _frame(self, frame: Frame) -> None:
        if (dropped := self._queue.put(self._user, frame)) is not None:
            self.dropped_frames += 1
            self._lose(1, f"frame {dropped.number} was dropped, since the estimator has fallen behind")

    def _finish(self) -> None:
        super()._finish()
        if self.detail().done():  # after a mere `lock`, the engine must not tell its readers that all has ended
            self._queue.set_open(self._user, False)


class _Engine(Block):
    """A source of dummy bytes, so that the scheduler keeps calling it until it says that it is done."""

    def __init__(self, estimator: Estimator, queue: FrameQueue, tracking: bool) -> None:
        super().__init__("estimator_sink", None, [np.uint8])
        self._estimator, self._queue, self._tracking = estimator, queue, tracking
        self._last: dict[int, Result] = {}
        self._estimates, self._splits = self._outlet("estimate"), self._outlet("beam_split")
        self._frequencies = to_pmt(estimator.link.frequencies)
        link = estimator.link
        self._batch = (
            max(1, min(8, (1 << 21) // (link.subcarriers * link.antennas))) if estimator._method.batches else 1
        )

    def _work(self, inputs: Sequence[np.ndarray], outputs: Sequence[np.ndarray]) -> int:
        deadline = time.monotonic() + _TURN
        while time.monotonic() < deadline and not self._held_back():
            batch = self._queue.take(self._batch)
            if batch is None:
                if ending := self._end():
                    return ending
            elif batch:
                self._estimate(batch)
        outputs[0][0] = 0
        return 1

    def _estimate(self, batch: list[tuple[int, Frame]]) -> None:
        link = self._estimator.link
        ys = np.stack([frame.items for _, frame in batch]).reshape(-1, link.subcarriers, link.pilots)
        results = self._estimator.estimate_many(ys, [self._last.get(user) for user, _ in batch])
        estimates, splits = self._estimates.connected, self._splits.connected
        for (user, frame), result in zip(batch, results, strict=True):
            # Only the receiver can know of a fault: the pilots of a clipped frame may fit a wrong path very well.
            faults = [str(tag.value) for tag in frame.tags if tag.key == FAULT]
            if self._tracking and not faults:
                self._last[user] = result
            if not result.converged and not faults:
                self._warn("misfits", f"no few paths fit frame {frame.number} of user {user}: {MISFIT_ADVICE}")
            metadata = to_pmt(
                {
                    "frame": frame.number,
                    "user": user,
                    **result._metadata(),
                    **_verdict(faults),
                    **{tag.key: tag.value for tag in reversed(frame.tags) if tag.key in _PASSED_ON},
                }
            )
            if estimates:
                self._estimates.publish(pdu(metadata, result.channel))
            if splits:
                self._splits.publish(pdu(metadata, result.beam_split.astype(np.float32), frequencies=self._frequencies))


def _verdict(faults: list[str]) -> dict[str, object]:
    """What a frame's faults put in place of the estimator's own view."""
    if not faults:
        return {}
    diagnosis = "; ".join(f"the frame {ADVICE.get(fault, f'has a fault: {fault}')}" for fault in faults)
    return {FAULT: ", ".join(faults), "converged": False, "diagnosis": diagnosis}
