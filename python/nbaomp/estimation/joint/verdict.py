"""Choose between the paths that were found and their rivals, and say whether they can be believed."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ...model.aperture import Points
from ...model.checks import listed
from . import multistart
from .clusters import Cluster
from .diffuse import Diffuse, incoherent
from .disturbance import antenna_variance
from .evidence import PART_PRICE, path_prior
from .fit import Fit
from .growth import Growth
from .lookahead import with_lookahead
from .margins import CLEAR, crowd, crowd_margin, crowd_margins, crowded, spatial_margin
from .paths import Paths
from .residual import Residual
from .settling import disturbed, settled
from .shadows import shadowed, with_shadows
from .slots import ANY_PHASE
from .snapshot import Snapshot
from .standing import Standing, Tap, alike, best_standing

_SURE = 3.0  # nats: chosen. Paths must beat their rival by odds of 20 to 1
_EXAMINED = 6  # chosen: how many of the strongest narrow paths get a second hearing
_AMBIGUOUS = 0.02  # chosen: the chance of another place above which a path is ambiguous
_MATTERS = 0.1  # of the paths' energy: chosen. Ambiguous paths that hold less only get wider error bars
_CALIBRATED = 0.05  # chosen: antennas with a larger variance of error may be a smooth beam in disguise
_TOO_FEW = 6  # pilots times taps: derived, twice the complex dimensions that a path's own unknowns take
_FAR_AWAY = 0.6  # derived: the rms of a cosine that may be anything
_MOST_PHASE_NOISE = math.radians(40)  # rms: a chosen limit for sync="frame"

NO_PATHS = (
    "No set of paths explains this frame better than diffuse scattering does, so the channel is a linear estimate."
)
AMBIGUOUS = (
    "Another direction fits this frame as well, as a grating lobe does. "
    "Narrow the sector with `angles`, or use more pilots or a wider band."
)
PHASES = 'The beams do not share one phase. If they were measured one at a time, set sync="beam".'
TOO_NEAR = "The strongest path lies nearer than `ranges` allows. Lower the nearest range."


class Verdict(NamedTuple):
    fit: Fit
    seats: list[list[tuple[Paths, float]]]  # for each path its other places, with the chance of each; or empty
    doubt: str = ""  # why the paths cannot be believed
    rival: Fit | None = None  # the fit with no paths, where it has a chance
    belief: float = 1.0  # the chance that `fit` is right, and not the rival
    tap: Tap | None = None  # of a frame that fills few taps


def judged(fit: Fit, growth: Growth, others: list[Fit]) -> Verdict:
    """Return the verdict on a grown `fit`. `others` are the fits that grew from other starts."""
    fit = with_shadows(with_lookahead(fit, growth), growth)
    verdict = _heard(fit, growth, others)
    if verdict.doubt and verdict.rival is not None:
        lit = shadowed(fit, min(fit.cost, verdict.fit.cost, verdict.rival.cost) - CLEAR)
        return _heard(lit, growth, others) if lit else verdict
    return verdict


def _heard(fit: Fit, growth: Growth, others: list[Fit]) -> Verdict:
    fit, seats = _second_hearing(growth.merged(fit), growth)
    rival, margin, tap = None, math.inf, None
    if not _beyond_doubt(fit):
        before = fit
        (fit, margin, places, tap), rival = _against_rivals(fit, growth, others)
        if not len(fit):
            return Verdict(fit, []) if margin > 0 and not fit.disturbance else Verdict(fit, [], NO_PATHS, rival, 0.0)
        seats = seats if fit is before else _seats(fit)
        if places:  # they stand for all other places but the path's grating lobes, which look the same to them
            leader = int(fit.energies.argmax())
            seats[leader] = [seat for seat in seats[leader] if alike(seat[0], fit, leader)] + [*places]
    for other in filter(len, others if len(fit) else []):
        elsewhere = other.paths.take([int(other.energies.argmax())])
        if fit.model.aperture.distance(elsewhere.points, fit.paths.points).min() > 1:
            seats[fit.energies.argmax()].append((elsewhere, other.cost - fit.cost))
    scarce = len(fit.y) * (1 + fit.spreads) < _TOO_FEW
    for path in listed(np.flatnonzero(scarce)) if tap is None else ():
        seats[path] += _anywhere(fit, path, crowd(fit, path) & scarce)
    # A snapshot's tap is judged by its posterior odds, and any other fit by its Bayes factor.
    chances, prior = _chances(seats), 0.0 if tap else path_prior(fit.model.setup.calibrated)
    doubt = _doubt(fit, chances) if margin > _SURE + prior else NO_PATHS
    if rival is None or not doubt:
        return Verdict(fit, chances, doubt, tap=tap)
    moved = sum(chance for _, chance in chances[fit.energies.argmax()]) if fit.disturbance or tap else 0.0
    return Verdict(fit, chances, doubt, rival, float(expit(margin)) * (1 - moved), tap)


def _plainest(fit: Fit) -> Fit | None:
    """The fit without what may have bent its strongest path to the frame: its window, its crowd and phase noise."""
    leader = int(fit.energies.argmax())
    kept = ~crowd(fit, leader) | (np.arange(len(fit)) == leader)
    slots = fit.slots if fit.slots and fit.slots.variance == ANY_PHASE else None
    if kept.all() and not fit.paths.windows[leader] and slots is fit.slots:
        return None
    plain = Fit(fit.model, fit.y, fit.paths.with_window(leader, None).take(np.flatnonzero(kept)), slots=slots).refined()
    plain = settled(disturbed(plain, [], Diffuse(fit.model, plain.residual)))
    return plain if len(plain) else None


def _second_hearing(fit: Fit, growth: Growth) -> tuple[Fit, list[list[tuple[Paths, float]]]]:
    """The fit with its narrow paths in their best places, and those paths' other places."""
    heard: set[tuple[int, ...]] = set()
    while True:
        trial = _regrown_crowd(fit, heard)
        seats = [] if trial else _seats(fit)
        for path, places in enumerate(seats):
            if trial is None and places and (best := min(places, key=lambda seat: seat[1]))[1] < -1:
                moved = settled(fit.select(np.arange(len(fit)) != path).extended(best[0]))
                trial = moved if moved.cost < fit.cost - 0.5 else None
        if trial is None:
            return fit, seats
        fit = growth.grown(trial)


def _narrowest(fit: Fit) -> list[int]:
    narrow = multistart.narrow(fit)
    return [path for path in listed(np.argsort(-fit.energies)) if narrow[path]][:_EXAMINED]


def _regrown_crowd(fit: Fit, heard: set[tuple[int, ...]]) -> Fit | None:
    """A cheaper fit in which a crowd of paths that may fit its taps by chance is grown anew."""
    for path in _narrowest(fit) if crowded(fit) else ():
        gaps = fit.model.delays.distance(fit.paths.delay, fit.paths.delay[path])
        members = crowd(fit, path) & (gaps < multistart.SAME_TAP)
        too_few = len(fit.y) * (1 + fit.spreads[path]) < _TOO_FEW * members.sum() and members.sum() > 1
        members = members if too_few else crowd(fit, path)
        key = tuple(np.array(fit.paths.labels)[members])
        if members.sum() < 2 or key in heard or fit.energies[path] < fit.energies[members].max():
            continue
        heard.add(key)
        doubtful = too_few or crowd_margin(fit, members, fit.noise) < CLEAR
        if doubtful and (trial := multistart.regrown(fit, members, False)):
            trial = settled(trial)
            if trial.cost < fit.cost - 0.5:
                return trial
    return None


def _seats(fit: Fit) -> list[list[tuple[Paths, float]]]:
    seats: list[list[tuple[Paths, float]]] = [[] for _ in range(len(fit))]
    for path in _narrowest(fit):
        seats[path] = multistart.other_seats(fit, path)
    return seats


def _anywhere(fit: Fit, path: int, members: np.ndarray) -> list[tuple[Paths, float]]:
    """With very few measurements, too many places fit a path to list. One far from it stands for them all.

    Args:
        members: (L,) the paths that share those measurements. A wide one at the same delay vouches only for itself.
    """
    margin, own = crowd_margin(fit, members, fit.noise), fit.paths.take([path])
    cosines = fit.model.aperture.confined(own.points.cosines - np.copysign(_FAR_AWAY, own.points.cosines))
    return [(own._replace(points=Points.of(cosines, own.points.inverse_range)), margin)] * (margin < CLEAR)


def _chances(seats: list[list[tuple[Paths, float]]]) -> list[list[tuple[Paths, float]]]:
    """From the nats that each other place costs more, to its posterior probability."""
    odds = [[math.exp(-max(extra, 0)) for _, extra in places] for places in seats]
    return [
        [(paths, each / (1 + sum(row))) for (paths, _), each in zip(places, row, strict=True)]
        for places, row in zip(seats, odds, strict=True)
    ]


def _beyond_doubt(fit: Fit) -> bool:
    """Whether no rival could win: the fit leaves only noise, and its strongest paths are far cheaper than the rival."""
    if not len(fit):
        return Residual(fit).quiet
    if len(fit.span):
        return fit.cost < Diffuse(fit.model, fit.y).cost - CLEAR
    members = crowd(fit, int(fit.energies.argmax()))
    if (
        fit.slots
        or any(fit.paths.windows)
        or (not fit.flat and (fit.disturbance or fit.paths.terms[members].max() > 1))
    ):
        return False
    if fit.disturbance and (
        fit.disturbance.diffuse
        or any(effect.detail for effect in fit.disturbance.effects)
        or antenna_variance(fit) > _CALIBRATED
    ):
        return False
    if fit.disturbance:  # against the rival, a path gains only what the errors leave of it
        taps, variance = len(fit.y) * (1 + fit.spreads[fit.energies.argmax()]), antenna_variance(fit)
        leads = variance > 0 and -taps * math.log(max(variance, 1e-6)) > 2 * CLEAR + fit.prices[members].sum()
        return leads or (variance > 0 and members.sum() == 1 and spatial_margin(fit) > 2 * CLEAR)
    return crowd_margin(fit, members, fit.noise) > CLEAR and Residual(fit).quiet


def _against_rivals(fit: Fit, growth: Growth, others: list[Fit]) -> tuple[Standing, Fit]:
    """How the best fit with paths stands, and the best fit without."""
    model, slots = fit.model, fit.slots
    unknown_delays = slots is not None and slots.values.shape[1] > 1
    empty = Fit(model, fit.aligned if unknown_delays else fit.y, model.no_paths)
    handicap = slots.delay_price(fit.energies.sum() / fit.noise, fit.y) if slots else 0.0
    coherent = model.setup.sync == "frame"
    plain = Diffuse(model, empty.y, None if coherent else incoherent(model))
    rival, fit = disturbed(empty, [], plain), _simplest(fit, growth)
    strained = fit.disturbance or any(fit.paths.windows) or rival.cost < fit.cost + 3 * CLEAR
    if coherent and strained and not _stands_out(fit, rival) and (snapshot := Snapshot.of(plain, empty.y)):
        cluster = Cluster(snapshot, fit.paths.points.take(np.argsort(-fit.energies)[:1]))
        shaped = disturbed(empty, [], Diffuse(model, empty.y, spatial := cluster.spatial(), plain.taps))
        if shaped.cost < rival.cost + _SURE:  # it holds the plain one, so it is as good
            rival = shaped
            if cluster.evidence > 0 and len(fit) and fit.disturbance:  # the paths' scatter may be that beam
                trial = disturbed(fit, fit.disturbance.effects, Diffuse(model, fit.residual, spatial))
                fit = _cheapest(fit, settled(trial))
        if standing := best_standing(fit, rival, snapshot, cluster):
            return standing, rival
    spatial_lead = math.inf
    if len(fit) and (fit.disturbance or fit.slots or not fit.flat):
        spatial_lead = spatial_margin(fit)
        if spatial_lead < _SURE and fit.disturbance:
            as_cheap = [other for other in others if len(other) and other.cost < fit.cost + PART_PRICE]
            for trial in filter(None, [_plainest(fit), *as_cheap]):
                if (own := spatial_margin(trial)) > spatial_lead:
                    fit, spatial_lead = trial, own
    margin = min(rival.cost + handicap - fit.cost, spatial_lead)
    return Standing(fit, margin + (path_prior(model.setup.calibrated) if len(fit) else 0)), rival


def _stands_out(fit: Fit, rival: Fit) -> bool:
    """Whether paths on the whole array lead by so much that a sum over all their rivals could change nothing."""
    effects = fit.disturbance.effects if fit.disturbance else []
    if not len(fit) or any(fit.paths.windows) or any(effect.detail for effect in effects) or len(fit.span):
        return False
    if effects and fit.model.setup.drift is not None:
        return False  # they may stand in for the drift
    needed, margins = CLEAR * crowd(fit, int(fit.energies.argmax())).sum(), crowd_margins(fit)
    return bool(margins[0] > 0 and min(rival.cost - fit.cost, sum(margins)) > needed)


def _simplest(fit: Fit, growth: Growth) -> Fit:
    """The fit, or if that is cheaper, one that grows from its strongest path with all else taken as diffuse."""
    if not len(fit) or (len(fit) == 1 and fit.disturbance and fit.disturbance.diffuse):
        return fit
    model, strongest = fit.model, int(fit.energies.argmax())
    leader = Fit(model, fit.y, fit.paths.take([strongest]), slots=None if model.setup.sync == "frame" else fit.slots)
    start = disturbed(leader, [], Diffuse(model, leader.residual))
    if crowd(fit, strongest).sum() > 1 or start.cost < fit.cost + CLEAR:
        start = settled(start)
    return _cheapest(fit, growth.grown(start)) if start.cost < fit.cost + CLEAR else fit


def _cheapest(*fits: Fit) -> Fit:
    return min(fits, key=lambda fit: fit.cost if len(fit) else np.inf)


def _doubt(fit: Fit, chances: list[list[tuple[Paths, float]]]) -> str:
    if not len(fit):
        return ""
    strongest = int(fit.energies.argmax())
    if any(chances):
        ambiguous = np.array([sum(chance for _, chance in places) > _AMBIGUOUS for places in chances])
        if ambiguous[strongest] or fit.energies[ambiguous].sum() > _MATTERS * fit.energies.sum():
            return AMBIGUOUS
    if fit.slots and _MOST_PHASE_NOISE**2 < fit.slots.variance < ANY_PHASE:
        return PHASES
    if (
        fit.paths.points.inverse_range[strongest] >= fit.model.limits[1]
        and fit.covariances()[strongest, -2, -2] < (fit.model.limits[3] / 2) ** 2
    ):
        return TOO_NEAR
    return ""
