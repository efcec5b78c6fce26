"""How often each move of `joint` is tried and wins, and what is lost without each move and each part: an ablation.

A frame is estimated again without a move or a part only if that had a say in it.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from gnuradio import nbaomp
from gnuradio.nbaomp.estimation.joint.joint import Joint

from .common import Figure
from .kinds import Frame, frames

FRAMES = 30  # of each kind
MUCH = 3.0  # dB
CHANCE_AIM = 0.2  # of the channel's energy, which a beam may catch by chance
HOPEFUL = 6.0  # dB by which a converged frame is worse than it expects


class Outcome(NamedTuple):
    error: float  # NMSE, dB
    misled: bool  # it is converged, and far too hopeful
    aim: float  # the share of the channel, dB, that a beam on its strongest path catches in the middle of the band
    tried: Counter[str]
    won: Counter[str]
    used: set[str]  # the moves that won or gave the verdict rivals, and the parts of all fits


def outcome(frame: Frame, without: Sequence[str] = ()) -> Outcome:
    """Estimate one frame without some moves and parts."""
    searches, searched = [], Joint.searched

    def watched(joint: Joint, fits: Any) -> Any:
        searches.append(searched(joint, fits))
        return searches[-1]

    moves = [move for move in Joint.moves if move.name not in without]
    parts = [part for part in Joint.parts if part.__name__ not in without]
    with patch.multiple(Joint, searched=watched, moves=moves, parts=parts):
        result = frame.estimator.estimate(frame.y)
    search, error = searches[0], float(10 * np.log10(nbaomp.nmse(result.channel, frame.h)))
    rivals = [move.name for move in moves if move.reserve and search.tried[move.name]]
    used = {*search.won, *rivals, *(type(part).__name__ for fit in search.seen for part in fit.parts)}
    misled = result.converged and error > result.expected_nmse_db + HOPEFUL
    return Outcome(error, misled, _aim(frame, result), search.tried, search.won, used)


def _aim(frame: Frame, result: nbaomp.Result) -> float:
    h = frame.h[len(frame.h) // 2]
    caught = max((abs(nbaomp.focus(result.link, place) @ h) ** 2 for place in result.position[:1]), default=0.0)
    return float(10 * np.log10(max(caught / np.vdot(h, h).real, CHANCE_AIM)))


def _worse(a: Outcome, b: Outcome) -> bool:
    return a.error > b.error + MUCH or a.misled > b.misled or a.aim < b.aim - MUCH


def ablation(each: Iterable[Frame]) -> Iterator[Figure]:
    pairs = [(frame, outcome(frame)) for frame in each]
    yield Figure("frames", len(pairs))
    for name in [move.name for move in Joint.moves] + [part.__name__ for part in Joint.parts]:
        again = [(frame.kind, old, outcome(frame, [name])) for frame, old in pairs if name in old.used]
        if any(move.name == name for move in Joint.moves):
            yield Figure(f"{name}: tried", sum(old.tried[name] for _, old in pairs))
            yield Figure(f"{name}: won", sum(old.won[name] for _, old in pairs))
        worse, better = sum(_worse(new, old) for _, old, new in again), sum(_worse(old, new) for _, old, new in again)
        yield Figure(f"{name}: frames that are worse without it, less those that are better", worse - better, least=1)
        losses = defaultdict[str, float](float)
        for kind, old, new in again:
            losses[kind] += (new.error - old.error) / sum(frame.kind == kind for frame, _ in pairs)
        for kind in sorted(losses, key=losses.__getitem__)[-1:]:
            yield Figure(f"{name}: mean loss where it is largest ({kind}), dB", losses[kind])


def measure() -> Iterator[Figure]:
    return ablation(frames(FRAMES))
