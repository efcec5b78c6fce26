"""The first path of a frame whose slots each have an unknown phase: phase retrieval by a multistart.

Each slot is still coherent across the subcarriers, so the search adds the slots' magnitudes. Each of its best atoms
sets the phases, and paths are grown from there.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..linear import power
from .fit import Fit
from .growth import Growth
from .margins import CLEAR, best_margin, spatial_margin
from .model import Model
from .paths import Paths
from .residual import Residual
from .settling import settled
from .slots import ANY_PHASE, Slots

_DELAYS = 4  # chosen: the loudest, at which first paths are sought
_STARTS = 8  # chosen: at each of them
_PLAIN_PATHS = 5  # chosen: grown from each start before the starts are compared
_FEWEST_STARTS = 2, 6  # chosen: after a clear fit that leaves only noise, and after one that leaves more


def phased(fit: Fit, y: np.ndarray, gains: np.ndarray) -> Fit:
    """Return the fit of `y` in which every slot has the phase, and the delay, that suits the paths of `fit`.

    Only the sizes of their `gains` (L, M) count, as the phases may have turned since. The strongest sets the phases.
    """
    sizes = np.sqrt(power(gains).mean(1))
    signals = fit.atoms * (sizes[:, None] * fit.model.delays.ramps(fit.paths.delay))[:, None]
    slots = Slots.zero(fit.model, ANY_PHASE).timed(fit.model, y, signals).matched(y, signals[sizes.argmax()])
    return Fit(fit.model, y, fit.paths, fit.disturbance, slots, fit.responses)


def first_fits(model: Model, y: np.ndarray) -> list[Fit]:
    """Return the fits that grow from each start, cheapest first."""
    fits = []
    for start in _starts(model, y):
        growth = Growth(min(_PLAIN_PATHS, model.most_paths), plain=True)
        fit = growth.grown(settled(start))
        if model.setup.sync == "beam-delay" and len(fit):
            fit = _retimed(fit, growth)
        fits.append(fit)
        best = min(fits, key=lambda trial: trial.cost)
        if len(fits) in _FEWEST_STARTS or best is fit:
            clear = (
                len(fits) >= _FEWEST_STARTS[0] and len(best) and Residual(best).quiet and spatial_margin(best) > CLEAR
            )
            if clear or (len(fits) >= _FEWEST_STARTS[1] and best_margin(best) > CLEAR):
                break
    return sorted(fits, key=lambda fit: fit.cost)


def _retimed(fit: Fit, growth: Growth) -> Fit:
    """A slot in which the strongest path is faint may have been timed by another path: time all by all paths."""
    for count in range(2, len(fit) + 1):
        if Residual(fit).quiet:
            break
        few = fit.select(fit.energies >= np.sort(fit.energies)[-min(count, len(fit))])
        fit = min(fit, growth.grown(settled(phased(few, fit.y, few.gains))), key=lambda trial: trial.cost)
    return fit


def _starts(model: Model, y: np.ndarray) -> Iterator[Fit]:
    """One path each, in the order of the share that it captures of the energy around it."""
    search, slots = model.search, Slots.zero(model, ANY_PHASE).timed(model, y)
    residual = Residual(Fit(model, y, model.no_paths, slots=slots))
    loudness, found = residual.windows[min(1, len(search.widths) - 1)] + residual.loudness, []
    for _ in range(_DELAYS):
        index = int(loudness.argmax())
        scores, delays = search.around(residual.profile, index / 2, max(1, search.reach // 2), True, model.link.slots)
        for rank, q in enumerate(search.distinct(np.arange(len(scores)), scores, _STARTS)):
            excess = residual.near(delays[[q]].astype(float), search.spreads[[q]])[0][0]
            found.append((rank - scores[q] / max(excess, scores[q]) * (excess > 0.02 * y.size), q, float(delays[q])))
        loudness.put(index + np.arange(-2 * search.reach - 1, 2 * search.reach + 2), 0, mode="wrap")
        if (residual.windows[0] * (loudness > 0)).max() < model.loud[0] * residual.floor:
            break
    for _, q, delay in sorted(found):
        paths = Paths.new(search.points.take([q]), [delay])
        signal = model.manifold.beamspace(paths.points)[0] * model.delays.ramps(paths.delay)
        yield Fit(model, y, paths, slots=slots.matched(y, signal))
