"""Turn a fit, which lives at the array's centre, into a result seen from antenna 0."""

from __future__ import annotations

import numpy as np

from ...model.geometry import phasor
from ...model.link import SPEED_OF_LIGHT
from ..dictionary.grid import shift_origin
from ..dictionary.search import DelayAxis
from ..linear import energy, power
from ..result import Result, fitted_snr_db
from .fit import MAX_PATHS, Fit
from .roughness import shrunk_gains
from .tracking import Track, follow

RESOLVED = 0.25
"""A range counts as resolved if its standard error is below this share of it."""


def describe(
    fit: Fit, listed: np.ndarray, trust: np.ndarray, delays: DelayAxis, track: Track | None, age: int
) -> Result:
    """Rebuild the channel and report the paths of `fit`, with the identities that they had in `track`.

    `listed` (L,) says which components to report as paths, and `trust` (L,) weights each in the channel.
    """
    manifold = fit.model.manifold
    link, half = manifold.link, manifold.link.aperture / 2
    gains, lags = shrunk_gains(fit, delays)
    order = np.argsort(-power(gains).sum(1))
    theta, gains = fit.theta[order], gains[order]
    theta[:, 2] = lags[order]
    centre_sine, centre_inverse, lag = theta.T
    sine, inverse = shift_origin(centre_sine, centre_inverse, -half)

    taper = inverse / centre_inverse  # the range from the centre over that from antenna 0
    excess = half * (half * centre_inverse + 2 * centre_sine) * taper / (1 + taper)
    mean = np.einsum("lm,lm->l", gains, phasor(-lag[:, None] * manifold.offsets)) / link.subcarriers
    flight = lag + excess / SPEED_OF_LIGHT
    delay = flight % delays.period if delays.periodic else flight
    # Wrapping the delay turns the gain, unless the carrier is itself on the comb of subcarriers.
    lowest = link.frequencies[0]
    turns = (lowest - manifold.centre) * lag + lowest * excess / SPEED_OF_LIGHT - (lowest - link.carrier) * delay
    gain = mean * taper * (manifold.centre / link.carrier) * np.exp(-2j * np.pi * turns)

    sine_error, inverse_error = origin_errors(centre_sine, centre_inverse, half, fit.covariances()[order])
    track = follow(track, theta, fit.terms[order], age, link.wavelength / link.aperture, delays)
    if fit.flat:
        channel = manifold.channel(centre_sine, centre_inverse, mean * trust[order], lag)
    else:
        channel = manifold.channel(centre_sine, centre_inverse, gains * trust[order, None])
    shown = listed[order]
    smooth = not (fit.flat and shown.all())
    return Result(
        link=link,
        channel=channel,
        snr_db=fitted_snr_db(energy(fit.y), fit.left, fit.y.size, fit.free),
        gain_model="per-subcarrier" if len(fit.span) else "smooth" if smooth else "flat",
        converged=bool(fit.model.budget > 0 and len(fit) < MAX_PATHS),
        sin_angle=sine[shown],
        range=1 / inverse[shown],
        delay=delay[shown],
        gain=gain[shown],
        sin_angle_error=sine_error[shown],
        range_error=(inverse_error / inverse**2)[shown],
        range_resolved=(inverse_error < RESOLVED * inverse)[shown],
        path_id=track.ids[shown],
        _track=track,
    )


def origin_errors(sine: np.ndarray, inverse: np.ndarray, half: float, covariances: np.ndarray) -> np.ndarray:
    """Return the standard errors (2, L) at antenna 0 of sine and inverse range with `covariances` at the centre."""
    a = half * inverse
    slopes = np.array([[1 + a * sine, half * (1 - sine**2)], [-a * inverse, 1 + a * sine]])
    slopes /= np.maximum(1 + a * (a + 2 * sine), 1e-12) ** 1.5
    rows = slopes.transpose(2, 0, 1)
    return np.sqrt(np.abs(((rows @ covariances) * rows).sum(2))).T
