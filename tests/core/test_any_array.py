"""The estimators on planes, circles and panels, against Cartesian geometry."""

import copy
import pickle

import numpy as np
import pytest
from gnuradio import nbaomp

from support import ARRAYS, C, db, error, floor, observe, place, spherical_wave, three_waves

RANGES = (0.02, 0.2)


def link_of(array, **options):
    return nbaomp.Link(array=array, **{"subcarriers": 64, "pilots": 16, **options})


@pytest.mark.parametrize("name", ARRAYS)
def test_joint_stays_near_the_floor(rng, name):
    link = link_of(ARRAYS[name])
    estimator, errors = nbaomp.Estimator(link, ranges=(0.04, 0.4)), []
    for _ in range(12):
        h = three_waves(rng, link, (0.07, 0.3), 40)[1].sum(0)
        errors.append(error(estimator.estimate(observe(rng, link, h, 20)).channel, h))
    assert db(np.mean(errors)) < floor(link, 20) + 2.5


@pytest.mark.parametrize("name", ["plane", "scrambled plane", "panels"])
def test_positions_lie_within_their_covariance(rng, name):
    link, distances = link_of(ARRAYS[name]), []
    estimator = nbaomp.Estimator(link, ranges=RANGES)
    for _ in range(60):
        source = place(rng.uniform(-50, 50), rng.uniform(-40, 40), rng.uniform(0.025, 0.04))
        result = estimator.estimate(observe(rng, link, spherical_wave(link, source), 30))
        miss, seen = result.position[0] - source, source - link.array.positions[0]
        distances.append(miss @ np.linalg.solve(result.position_covariance[0], miss))
        truth = {"sin_angle": seen[0], "sin_elevation": seen[2], "range": np.linalg.norm(seen) ** 2}
        for field, value in truth.items():
            wrong = getattr(result, field)[0] - value / np.linalg.norm(seen)
            assert abs(wrong) < 4.5 * getattr(result, f"{field}_error")[0]
    assert np.mean(distances) == pytest.approx(3, rel=0.3)  # chi-squared with three degrees of freedom


def test_a_circle_sees_all_around(rng):
    link = nbaomp.Link(array=nbaomp.Array.circle(5, 0.12), weights=np.eye(5), carrier=868e6, bandwidth=2e6, chains=5)
    estimator = nbaomp.Estimator(link, ranges=(5, 500))
    for azimuth in (-170, -80, 10, 135):
        result = estimator.estimate(observe(rng, link, spherical_wave(link, place(azimuth, 0, 100)), 20))
        assert np.degrees(np.arctan2(*result.position[0, :2])) == pytest.approx(azimuth, abs=1)


def test_what_a_geometry_cannot_tell_is_marked(rng, small):
    source = place(20, 30, 0.5)
    line = nbaomp.Estimator(small).estimate(observe(rng, small, spherical_wave(small, source), 30))
    assert np.isnan(line.sin_elevation[0])
    assert line.sin_angle[0] == pytest.approx(source[0] / 0.5, abs=1e-3)
    assert np.sqrt(line.position_covariance[0, 2, 2]) == pytest.approx(0.5, rel=0.1)
    assert not line.side_resolved[0]

    link, behind = link_of(ARRAYS["plane"]), place(160, 10, 0.03)
    y = observe(rng, link, spherical_wave(link, behind), 40)
    for angles, side, known in ((None, -1, False), ((-90, 90), -1, True), ((100, 260), 1, True)):
        result = nbaomp.Estimator(link, ranges=RANGES, angles=angles).estimate(y)
        assert result.position[0] == pytest.approx(behind * [1, side, 1], abs=1e-3)
        assert result.side_resolved[0] == known
    link = link_of(ARRAYS["panels"])
    result = nbaomp.Estimator(link, ranges=RANGES).estimate(observe(rng, link, spherical_wave(link, behind), 40))
    assert result.side_resolved[0]
    assert result.position[0] == pytest.approx(behind, abs=1e-3)


def test_an_element_pattern_is_part_of_the_model(rng):
    array = nbaomp.Array.circle(24, 1.8e-3, pattern=3)
    link, source = link_of(array), place(120, 0, 0.05)
    toward = source - array.positions
    cosines = (toward * array.facing).sum(1) / np.linalg.norm(toward, axis=1)
    h = spherical_wave(link, source) * np.maximum(cosines, 0) ** 1.5
    result = nbaomp.Estimator(link, ranges=RANGES).estimate(observe(rng, link, h, 20))
    assert db(error(result.channel, h)) < -38
    assert (len(result.range), result.visibility) == (1, None)


@pytest.mark.parametrize("name", ["plane", "circle", "panels"])
def test_nba_omp_takes_any_array(rng, name):
    link, source = link_of(ARRAYS[name]), place(25, 20, 0.1)
    h = spherical_wave(link, source)
    result = nbaomp.Estimator(link, "nba-omp", ranges=(0.05, 0.5)).estimate(observe(rng, link, h, 20))
    assert db(error(result.channel, h)) < -13
    assert result.sin_elevation[0] == pytest.approx(np.sin(np.radians(20)), abs=0.06)
    split = nbaomp.beam_split(link, result.sin_angle, result.range, result.sin_elevation)
    assert np.allclose(result.elevation_split[0], split[0, :, 2])


@pytest.mark.parametrize("method", ["nf-omp", "ff-omp", "ls", "mmse"])
def test_the_rivals_take_a_plane(rng, method):
    link = link_of(nbaomp.Array.plane(4, 4, 5e-4), bandwidth=1e8, weights=np.fft.fft(np.eye(16)))
    h = spherical_wave(link, place(25, 20, 10))
    assert db(error(nbaomp.Estimator(link, method).estimate(observe(rng, link, h, 20)).channel, h)) < -13


def test_what_needs_a_line_or_a_plane_says_so(link):
    with pytest.raises(ValueError, match="'bspd' needs a uniform line"):
        nbaomp.Estimator(link_of(ARRAYS["plane"]), "bspd")
    with pytest.raises(ValueError, match="cannot tell elevation"):
        nbaomp.Estimator(link, elevations=(0, 30))
    with pytest.raises(ValueError, match="angles must have"):
        nbaomp.Estimator(link, angles=(60, -60))


@pytest.mark.parametrize(
    ("array", "azimuth", "sector"),
    [
        (nbaomp.Array.line(16, 0.7 * C / 28e9), 50, {"angles": (-30, 60)}),
        (nbaomp.Array.plane(4, 4, (0.5 * C / 28e9, 1.5 * C / 28e9)), 20, {"elevations": (-15, 15)}),
    ],
)
def test_a_grating_lobe_is_not_converged_until_the_sector_rules_it_out(rng, array, azimuth, sector):
    link = link_of(array, carrier=28e9, bandwidth=20e6)
    everywhere, told = (nbaomp.Estimator(link, ranges=(1, 30), **options) for options in ({}, sector))
    for _ in range(5):
        y = observe(rng, link, spherical_wave(link, place(azimuth, 0, 10)), 10)
        doubtful, sure = everywhere.estimate(y), told.estimate(y)
        assert not doubtful.converged
        assert "Narrow the sector" in doubtful.diagnosis
        assert sure.converged
        assert sure.sin_angle[0] == pytest.approx(np.sin(np.radians(azimuth)), abs=0.02)


def test_a_result_can_be_copied_and_sent_to_another_process(rng, small):
    estimator, y = nbaomp.Estimator(small), observe(rng, small, spherical_wave(small, place(10, 0, 1)), 20)
    result = estimator.estimate(y)
    assert len(pickle.dumps(result)) < 3 * (result.channel.nbytes + small.weights.nbytes)
    twin = copy.deepcopy(estimator.estimate(y))
    assert np.array_equal(twin.channel, result.channel)
    assert estimator.estimate(y, twin).path_id.tolist() == [0]
