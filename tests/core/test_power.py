"""Directions from magnitudes alone."""

import numpy as np
import pytest
from gnuradio import nbaomp

from support import antenna_errors, noise, observe, place, spherical_wave

LINK = nbaomp.Link(antennas=32, pilots=16, subcarriers=1, carrier=60e9, bandwidth=1e6)


def magnitudes(rng, link, source, gains=1.0, snr_db=20):
    return np.abs(observe(rng, link, spherical_wave(link, source) * gains, snr_db))


def test_it_finds_the_direction_within_honest_error_bars(rng):
    estimator, deviations, sure = nbaomp.Estimator(LINK, "power", ranges=(3, 30)), [], 0
    for azimuth in rng.uniform(-60, 60, 40):
        result = estimator.estimate(magnitudes(rng, LINK, place(azimuth, 0, 8), antenna_errors(rng, 32, 8, 0.5)))
        deviations.append((result.sin_angle[0] - np.sin(np.radians(azimuth))) / result.sin_angle_error[0])
        sure += result.converged
        assert not result.range_resolved[0]
    assert sure >= 38
    assert 0.6 < np.std(deviations) < 1.6


def test_phases_do_not_matter(rng):
    estimator, y = nbaomp.Estimator(LINK, "power"), magnitudes(rng, LINK, place(20, 0, 8))
    turned = y * np.exp(2j * np.pi * rng.random(y.shape))
    assert estimator.estimate(turned).sin_angle == pytest.approx(estimator.estimate(y).sin_angle, abs=1e-4)


def test_a_wide_band_and_a_large_array_show_the_range(rng, link):
    result = nbaomp.Estimator(link, "power", ranges=(2, 30)).estimate(magnitudes(rng, link, place(-35, 0, 3)))
    assert result.converged
    assert result.range_resolved[0]
    assert (result.sin_angle[0], result.range[0]) == pytest.approx((-np.sin(np.radians(35)), 3), rel=0.1)


def test_a_plane_shows_the_elevation(rng):
    link = LINK.replace(array=nbaomp.Array.plane(6, 6, 2.5e-3), pilots=24)
    result = nbaomp.Estimator(link, "power", ranges=(1, 30)).estimate(magnitudes(rng, link, place(30, -20, 5)))
    assert result.position[0] / np.linalg.norm(result.position[0]) == pytest.approx(place(30, -20, 1), abs=0.02)


def test_other_weights_and_noise_are_refused(rng):
    estimator, other = nbaomp.Estimator(LINK, "power", ranges=(3, 30)), LINK.replace(seed=5)
    frames = [magnitudes(rng, other, place(azimuth, 0, 8)) for azimuth in rng.uniform(-60, 60, 30)]
    assert sum(result.converged for result in estimator.estimate_many(frames + list(noise(rng, 30, 1, 16)))) <= 2


@pytest.mark.parametrize("planar", [False, True])
def test_measured_patterns_stand_in_for_unknown_weights(rng, planar):
    link = LINK.replace(array=nbaomp.Array.plane(4, 4, 2.5e-3) if planar else nbaomp.Array.line(16, 2.5e-3))
    gains = np.exp(2j * np.pi * rng.random(16))  # nobody knows these
    angles = np.array(
        [(a, e) for a in range(-60, 61, 3 if planar else 1) for e in (range(-30, 31, 3) if planar else [0])]
    )
    table = 20 * np.log10([magnitudes(rng, link, place(*pair, 5), gains, 40)[0] for pair in angles])
    estimator = nbaomp.Estimator(link, "power", patterns=(angles if planar else angles[:, 0], table))
    source = place(-22.4, 11 * planar, 9)
    result = estimator.estimate(magnitudes(rng, link, source, gains))
    assert result.converged
    assert not result.range_resolved[0]
    assert result.position[0] / np.linalg.norm(result.position[0]) == pytest.approx(source / 9, abs=0.025)


def test_beams_that_were_not_received(rng):
    estimator, y = nbaomp.Estimator(LINK, "power", ranges=(3, 30)), magnitudes(rng, LINK, place(40, 0, 8))
    result = estimator.estimate(np.where(y > np.quantile(y, 0.3), y, np.nan))
    assert result.sin_angle[0] == pytest.approx(np.sin(np.radians(40)), abs=0.01)
    few = estimator.estimate(np.where(y >= np.sort(y[0])[-2], y, np.nan))
    assert (few.converged, len(few.range)) == (False, 0)
    assert "too few" in few.diagnosis


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"method": "power", "paths": 2}, "one path"),
        ({"method": "power", "patterns": (np.arange(9), np.zeros((9, 4)))}, r"gains \(A, 16\)"),
        ({"method": "ls", "patterns": (np.arange(9), np.zeros((9, 16)))}, "takes no patterns"),
        ({"method": "nba-omp", "sync": "beam"}, "needs one phase"),
        ({"method": "power", "sync": "slot"}, "sync must be one of"),
    ],
)
def test_impossible_options_are_refused_by_name(options, named):
    with pytest.raises(ValueError, match=named):
        nbaomp.Estimator(LINK, **options)
