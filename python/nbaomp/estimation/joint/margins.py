"""By how much paths beat chance within their own taps: the local form of the comparison with the diffuse rival."""

from __future__ import annotations

import math

import numpy as np

from ...model.checks import listed
from ..compiled import kernel
from ..linear import energy, power
from .evidence import SCALE_PRICE, path_price, window_price
from .fit import Fit
from .paths import FREE
from .residual import Residual

CLEAR = 15.0
"""Nats. Chosen: paths that are this much cheaper than a Gaussian vector in their taps need no closer look."""

WORSE = 3.0
"""Chosen. All paths share the antennas' errors, so one that leaves this many times another's share has a fault."""

_NEAR = 1.5  # taps: chosen. Paths closer than this, beside their own spread, compete for the same energy
_STRONGER = 4.0  # chosen: a neighbour this much stronger is left out of a path's crowd


def crowds(fit: Fit) -> np.ndarray:
    """Return (L, L): in each path's row, the path and those that share its taps."""
    if "crowds" not in fit.memo:
        paths = fit.paths
        fit.memo["crowds"] = _crowds(paths.delay, fit.spreads, fit.energies, paths.terms, fit.model.delays.taps)
    return fit.memo["crowds"]


@kernel
def _crowds(delay: np.ndarray, spreads: np.ndarray, energies: np.ndarray, terms: np.ndarray, period: int) -> np.ndarray:
    members = np.empty((len(delay), len(delay)), np.bool_)
    for path in range(len(delay)):
        for other in range(len(delay)):
            close = abs((delay[other] - delay[path] + period / 2) % period - period / 2) < _NEAR + spreads[other] / 2
            members[path, other] = close and energies[other] <= _STRONGER * energies[path] and terms[other] != FREE
        members[path, path] = True
    return members


def crowd(fit: Fit, path: int) -> np.ndarray:
    """Return (L,) the path and those that share its taps."""
    return crowds(fit)[path].copy()


def crowded(fit: Fit) -> bool:
    """Return whether any path shares its taps."""
    return np.count_nonzero(crowds(fit)) > len(fit)


def crowd_margin(fit: Fit, members: np.ndarray, level: float) -> float:
    """Return by how many nats some paths (L,) are cheaper than a Gaussian vector in each of their taps.

        margin = sum over the taps of P log(1 + energy / (P level)) - the price of the paths' gains and points

    Args:
        level: the mean energy of a dimension that they leave there.
    """
    model, index, pilots = fit.model, np.flatnonzero(members), len(fit.y)
    index = index[np.argsort(-fit.energies[index])]
    taps, signal = 1 + float(fit.spreads[index[0]]), None if len(index) == 1 else fit.signal(index)
    if signal is None or taps > 2:
        total = fit.energies[index[0]] if signal is None else energy(signal)
        margin = pilots * taps * math.log1p(total / (pilots * taps * level))
    else:  # each narrow path's delay makes a tap, which its difference from the others' delays fills
        basis = np.linalg.qr(model.delays.ramps(fit.paths.delay[index]).T)[0]
        margin = pilots * float(np.log1p(power(signal @ basis.conj()).sum(0) / (pilots * level)).sum())
    for path in listed(index):
        snr, window, inverse = fit.energies[path] / level, fit.paths.windows[path], fit.paths.points.inverse_range[path]
        margin -= path_price(snr, inverse, 1, False, model.information, model.range_widths) - 1
        margin -= window_price(window, snr) if window else 0
    return margin + SCALE_PRICE


def crowd_margins(fit: Fit) -> list[float]:
    """Return for each crowd, strongest first, the nats by which it explains its own taps better than chance would.

    Unlike the cost, this gives the paths no credit for what they explain across the band. Hardware shapes the band in
    more ways than the diffuse model knows, which would let a wrong path with a rich gain beat it. Only the first margin
    can be negative, and it bears the price of the slots' phases.
    """
    fit = fit if fit.disturbance is None else fit.with_disturbance(None)
    levels, seen, margins, snr = Residual(fit).levels, np.zeros(len(fit), bool), list[float](), 0.0
    for path in listed(np.argsort(-fit.energies)):
        if not seen[path]:
            near = crowd(fit, path) & ~seen
            members = near & (fit.energies >= min(levels[path], fit.energies[path]))
            margin = crowd_margin(fit, members, float(levels[path]))
            margins.append(max(margin, 0) if margins else margin)
            snr += fit.energies[members].sum() / levels[path]
            seen |= near
    if fit.slots and margins:
        margins[0] -= fit.slots.phase_price(snr, fit.y) - fit.slots.phases_used
    return margins


def spatial_margin(fit: Fit) -> float:
    """Return the sum of the `crowd_margins`."""
    return sum(crowd_margins(fit))


def best_margin(fit: Fit) -> float:
    """Return the highest `spatial_margin` of the strongest paths. The weakest may be there by chance, and lower it."""
    margins = [-math.inf]
    while len(fit):
        margins.append(spatial_margin(fit))
        fit = fit.select(np.arange(len(fit)) != fit.energies.argmin()).refined()
    return max(margins)
