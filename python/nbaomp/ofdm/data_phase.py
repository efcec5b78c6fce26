"""Follow phase and timing through data symbols, which carry no pilots."""

from __future__ import annotations

import numpy as np

from ..model.geometry import phasor
from .whitening import power

_ORDERS = (4, 8)  # derived: the fourth power makes BPSK, QPSK and square QAM real on average; the eighth, 8-PSK
_BLOCK = 32  # chosen: symbols that are corrected together
_COHERENT = 4.0  # chosen: times what chance gives, in power, that a symbol's sum must have on average
_FEWEST = 8  # chosen: so few symbols do not drift far from the references' trend
_RINGS, _OUTERMOST = 24, 1.8  # chosen: classes of amplitude, and their reach in multiples of the rms
_FLIP = 0.75 * np.pi  # chosen: a larger step of a symbol's sum is a change of constellation, not of phase


def follow(symbols: np.ndarray, channel: np.ndarray, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the phase (rad) and the delay (samples) that each of the data `symbols` (S, M) has gained.

    This is the estimator of Viterbi and Viterbi: a multiple of the equalised symbols' phases no longer depends on the
    data. Both results are 0 where the constellation has no such multiple, as with Gaussian data.

    Args:
        channel: (M,) as the last reference, just before the first symbol, measured it.
        cycles: (M,) each subcarrier's frequency, in cycles a sample.
    """
    phases, delays = np.zeros((2, len(symbols)))
    if len(symbols) < _FEWEST:
        return phases, delays
    gains = np.abs(channel) ** 2
    trust, angles = gains / (gains + gains.mean() + 1e-300), np.angle(symbols * channel.conj()) / (2 * np.pi)
    sizes = np.abs(symbols) / np.sqrt((gains + 1e-300) * (power(symbols).mean() / gains.mean() + 1e-300))
    sizes = np.minimum(sizes, _OUTERMOST)
    directions: dict[int, complex] = {}  # of each order's sums, less the phase that has been followed
    for block in np.array_split(np.arange(len(symbols)), max(1, len(symbols) // _BLOCK)):
        steps, done = np.arange(1.0, len(block) + 1), block[0]
        for values in (phases, delays):  # carry on at the mean rate so far
            values[block] = values[done - 1] * (1 + steps / done) if done else 0
        turns = angles[block] - phases[block, None] / (2 * np.pi) + delays[block, None] * cycles
        if power((trust * phasor(turns)).sum(1)) > len(cycles) ** 2 * trust.mean() ** 2 / 2:
            continue  # all subcarriers carry the same value, so its phase may well be the message
        for order in _ORDERS:
            raised = trust * phasor(-order * turns)
            sums = (weighted := raised * sizes[block] ** 4).sum(1)
            if power(sums) > _COHERENT * len(cycles) * power(weighted).mean():
                break
        else:
            continue
        sums, late, variances = _measure(raised * _ring_weights(raised, sums, sizes[block]), order, cycles)
        turned = _unwrapped(sums, directions.get(order, sums[0])) / order
        slope, start = np.polyfit(steps, turned, 1, w=variances**-0.5)
        if order not in directions:  # the constellation may be turned by any angle
            directions[order], turned, start = sums[0] * np.exp(1j * order * start), turned - start, 0.0
        wander = turned - start - slope * steps  # phase noise, as far as it exceeds the error of measuring it
        excess = max(0.0, np.average(wander**2 - variances, weights=1 / variances))
        phases[block] += start + slope * steps + wander * excess / (excess + variances)
        delays[block] += np.polyval(np.polyfit(steps, late, 1, w=variances**-0.5), steps)
    return phases, delays


def _aligned(raised: np.ndarray, sums: np.ndarray) -> np.ndarray:
    return raised * np.exp(-1j * np.angle(sums))[:, None]


def _ring_weights(raised: np.ndarray, sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Weigh each class of amplitude by how well it agrees with its symbol's sum: of a QAM, only some rings do."""
    aligned, rings = _aligned(raised, sums).ravel(), (sizes * (_RINGS / _OUTERMOST)).astype(int)
    agreement, scatter = np.bincount(rings.ravel(), aligned.real), np.bincount(rings.ravel(), aligned.imag**2)
    return (np.maximum(agreement, 0) / (scatter + 0.25))[rings] * (sizes > 0)


def _measure(raised: np.ndarray, order: int, cycles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each symbol's sum as it would be without delay, that delay, and the variance of the phase that the sum shows."""
    sums, centred = raised.sum(1), cycles - cycles.mean()
    across, sizes = _aligned(raised, sums).imag, order * np.abs(sums) + 1e-30
    delays = -(across @ centred) / (2 * np.pi * sizes * np.mean(centred**2))
    variances = np.where(sizes > 1e-20, (across**2).sum(1).mean() / sizes**2, 1e6) + 1e-12
    return sums * np.exp(2j * np.pi * order * delays * cycles.mean()), delays, variances


def _unwrapped(sums: np.ndarray, before: complex) -> np.ndarray:
    """The phases of `sums` from that of `before`. BPSK and QAM give sums of opposite sign, so half a turn is none."""
    steps = np.angle(sums * np.append(before, sums[:-1]).conj())
    return np.cumsum(steps - np.pi * np.sign(steps) * (np.abs(steps) > _FLIP))
