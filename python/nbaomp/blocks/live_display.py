"""The live display's block. It only notes what is newest; the widget looks at that in its own time."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from typing import Any

import numpy as np
import pmt

from ..model import checks
from ..model.link import Link
from .display_widget import DisplayWidget, Snapshot, UserView
from .plumbing.base import Block
from .plumbing.messages import read_paths, to_dict

_HISTORY = 300  # scores, and true positions that wait for their estimates


class live_display(Block):
    """Shows `estimate` messages, with `truth` and `score` messages if they are connected. Put `widget` in a window.

    Args:
        extent: of the map, m. By default it grows to hold the paths.
        update_period: seconds between redraws.
    """

    def __init__(self, link: Link, extent: float | None = None, update_period: float = 0.1) -> None:
        checks.instance("link", link, Link)
        extent = None if extent is None else checks.positive("extent", extent)
        self.widget = DisplayWidget(link, extent, checks.real("update_period", update_period, 0.01, 60), self._snapshot)
        super().__init__("live_display", None, None)
        self._lock, self._changed = threading.Lock(), False
        self._estimates: dict[int, tuple[int, np.ndarray]] = {}
        self._truths: dict[int, deque[tuple[int, np.ndarray]]] = defaultdict(lambda: deque(maxlen=_HISTORY))
        self._scores: dict[int, deque[tuple[int, float]]] = defaultdict(lambda: deque(maxlen=_HISTORY))
        self._listen("estimate", self._take_estimate)
        self._listen("truth", self._take_truth)
        self._listen("score", self._take_score)
        self._outlive_publishers()

    def _take_estimate(self, message: Any) -> None:
        frame, user, *paths = read_paths(_metadata(message))
        with self._lock:
            self._estimates[user], self._changed = (frame, np.array(paths)), True

    def _take_truth(self, message: Any) -> None:
        frame, user, *paths = read_paths(_metadata(message))
        with self._lock:
            self._truths[user].append((frame, np.array(paths)))

    def _take_score(self, message: Any) -> None:
        score = to_dict(message)
        user = checks.integer("user", score.get("user"), 0, checks.MAX_USERS - 1)
        point = checks.integer("frame", score.get("frame")), float(score.get("nmse_db", "not given"))
        with self._lock:
            self._scores[user].append(point)
            self._changed = True

    def _snapshot(self) -> Snapshot | None:
        """What to draw, or None if nothing has come since the last call."""
        with self._lock:
            if not self._changed:
                return None
            self._changed = False
            return {
                user: UserView(
                    frame, paths, dict(self._truths[user]).get(frame), np.array(self._scores[user]).reshape(-1, 2)
                )
                for user, (frame, paths) in self._estimates.items()
            }


def _metadata(message: Any) -> dict[str, Any]:
    if not pmt.is_pair(message) or not pmt.is_dict(pmt.car(message)):
        raise ValueError("it must be a PDU")
    return to_dict(pmt.car(message))
