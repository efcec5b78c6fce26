"""What it costs, in nats, to explain a frame. `joint` takes the explanation that costs least.

The cost is minus the log of the Bayesian evidence, in Laplace's approximation:

    cost = r^H C^-1 r / s + n log s + log det C + prices

for a residual r of n values whose covariance is s C. Each price is an Occam factor: the log of how much the data have
narrowed a parameter's prior. So a part of the model is switched on just when its log-likelihood ratio exceeds its
price.
"""

from __future__ import annotations

import math

import numpy as np

from ..compiled import inline, kernel
from .paths import Window

SCALE_PRICE = 1.4
"""Of naming a variance to within a factor e. Chosen: the prior spans about four such factors."""

PART_PRICE = 4.0
"""Of switching on an optional part of the model. Chosen: prior odds of 1 to 50."""

_UNCALIBRATED = -1.5  # nats: chosen, since a wrong path does more harm than the linear estimate
_PATH_PRICE = 1.0  # fitted, so that noise alone gives a path in about 1 frame of 400
_CROWD_DISCOUNT = 2.0  # times log k for the k-th path. Derived: one for the k! orders, one as paths come in company

TERMS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64])
"""The sizes that a path's gain polynomial may have. The terms that one step adds share a variance."""


@kernel
def gaussian_price(snr: float, count: float) -> float:
    """Return the price of `count` complex Gaussian coefficients whose least-squares fit has the energy `snr`."""
    return count * (1 + math.log(max(snr / count, 1.0))) + SCALE_PRICE


@kernel
def path_price(
    snr: float, inverse_range: float, rank: int, timed: bool, information: np.ndarray, range_widths: np.ndarray
) -> float:
    """Return the price of the `rank`-th path, with an energy of `snr` noise variances and a flat gain.

        price = log snr + sum over its direction, range and delay of log(1 + snr information) / 2 + constants

    At the paper's set-up a first path pays for itself from an `snr` of 21. One that is not `timed` has no delay.
    """
    snr = max(snr, 1.0)
    width = min(range_widths[0], range_widths[1] * inverse_range + range_widths[2])
    product = (1 + snr * information[-2] * width * width) * (1 + snr * information[-1] * timed)
    for axis in range(len(information) - 2):
        product *= 1 + snr * information[axis]
    return gaussian_price(snr, 1.0) + 0.5 * math.log(product) + _PATH_PRICE - _CROWD_DISCOUNT * math.log(rank)


@inline
def _polynomial_price(snrs: np.ndarray) -> float:
    price = PART_PRICE
    for step in range(1, len(TERMS)):
        if TERMS[step] <= len(snrs):
            total = 0.0
            for term in range(TERMS[step - 1], TERMS[step]):
                total += snrs[term]
            price += gaussian_price(total, float(TERMS[step] - TERMS[step - 1]))
    return price


@kernel
def best_polynomial(snrs: np.ndarray) -> tuple[int, float]:
    """Return the size of gain polynomial that pays best, and its gain in nats, given each term's energy `snrs`."""
    best, most, total = 1, 0.0, 0.0
    for step in range(1, len(TERMS)):
        if TERMS[step] <= len(snrs):
            for term in range(TERMS[step - 1], TERMS[step]):
                total += snrs[term]
            gain = total - _polynomial_price(snrs[: TERMS[step]])
            if gain > most:
                best, most = TERMS[step], gain
    return best, most


@kernel
def path_prices(
    snrs: np.ndarray,
    free_snrs: np.ndarray,
    terms: np.ndarray,
    coordinates: np.ndarray,
    subcarriers: int,
    information: np.ndarray,
    range_widths: np.ndarray,
) -> np.ndarray:
    """Return (L,) each path's price as the first, from the energies of all terms and (L,) of paths with free gains."""
    prices, first = np.empty(len(terms)), 0
    for path in range(len(terms)):
        own = snrs[first : first + terms[path]]
        snr, first = free_snrs[path] if terms[path] == 0 else own[0], first + terms[path]
        prices[path] = path_price(snr, coordinates[path, -1], 1, terms[path] != 0, information, range_widths)
        if terms[path] == 0:
            prices[path] += PART_PRICE + gaussian_price(snr, subcarriers - 1.0)
        elif terms[path] > 1:
            prices[path] += _polynomial_price(own)
    return prices


@kernel
def margins(
    snrs: np.ndarray, prices: np.ndarray, terms: np.ndarray, fixed: float, free: float, pilots: int, subcarriers: int
) -> np.ndarray:
    """Return (L,) by how much the cost would rise without each path, whose deletion cost is `snrs` noise variances.

    Args:
        fixed: the complex dimensions that a path's point and delay use up.
    """
    out = np.empty(len(terms))
    for path in range(len(terms)):
        used = fixed + (terms[path] if terms[path] else subcarriers)
        noisier = (free + max(snrs[path], 0.0)) / (free + used)
        out[path] = (
            used + pilots * subcarriers * math.log(noisier) - prices[path] + _CROWD_DISCOUNT * math.log(len(terms))
        )
    return out


def path_prior(calibrated: bool) -> float:
    """Return the prior log odds of paths against a diffuse frame. A calibration has shown that the array sees paths."""
    return 0.0 if calibrated else _UNCALIBRATED


def window_price(window: Window, snr: float) -> float:
    """Return the price of a window on a path with an energy of `snr` noise variances."""
    return shape_price(window.choices, window.continuous, float(snr))


@kernel
def shape_price(choices: float, continuous: int, snr: float) -> float:
    """Return `window_price` from those fields of the window."""
    return PART_PRICE + choices + continuous * gaussian_price(snr, 1.0) / 2


def crowd_discount(count: int) -> float:
    """Return by how much `count` paths cost less than as many first paths."""
    return _CROWD_DISCOUNT * math.lgamma(count + 1)


def likelihood_gain(captured: float, residual: float, free: float) -> float:
    """Return the log-likelihood ratio of taking energy from a `residual` of `free` dimensions and unknown variance."""
    return -free * math.log(max(1 - captured / residual, 1e-12))
