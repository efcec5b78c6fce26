"""NBA-OMP, and its rivals where they ought to win or tie."""

import numpy as np
import pytest
from gnuradio import nbaomp

from support import C, db, error, noise, observe, point, random_channel, score, spherical_wave


def test_nba_omp_reaches_the_mended_algorithms_error(rng, link):
    channels = [random_channel(rng, link) for _ in range(60)]
    assert score(rng, nbaomp.Estimator(link, "nba-omp", 3, (5, 30)), channels, 10) < -10
    assert score(rng, nbaomp.Estimator(link, "nba-omp", None, (5, 30)), channels, 10) < -10
    assert score(rng, nbaomp.Estimator(link, "nf-omp", 3, (5, 30)), channels[:10], 10) > -1


def test_the_short_list_loses_nothing_to_algorithm_1_in_full(rng, small):
    estimator = nbaomp.Estimator(small, "nba-omp", 2, (0.5, 3))
    sine, inverse = estimator._method._points.coordinates.T
    assert len(sine) == pytest.approx(640, rel=0.02)
    centre = [small.aperture / 2, 0, 0]
    atoms = np.stack([spherical_wave(small, point(s, 1 / i) + centre) for s, i in zip(sine, inverse, strict=True)], -1)
    sensing, errors = small.weights @ atoms, []
    for _ in range(60):
        h = random_channel(rng, small, 2, (0.5, 3))
        y = observe(rng, small, h, 15)
        residual, support = y, []
        for _ in range(2):
            match = np.abs(np.einsum("mpq,mp->mq", sensing.conj(), residual)) / np.linalg.norm(sensing, axis=1)
            support.append(match.sum(0).argmax())
            gains = np.linalg.pinv(sensing[..., support]) @ y[..., None]
            residual = y - (sensing[..., support] @ gains)[..., 0]
        errors.append([error(estimator.estimate(y).channel, h), error((atoms[..., support] @ gains)[..., 0], h)])
    ours, plain = db(np.mean(errors, axis=0))
    assert ours < plain + 0.3


def test_nba_omp_finds_positions_strongest_first(rng, link):
    h = spherical_wave(link, point(-0.3, 6), 0.5) + spherical_wave(link, point(0.6, 7))
    result = nbaomp.Estimator(link, "nba-omp", ranges=(5, 30)).estimate(observe(rng, link, h, 5))
    assert result.sin_angle == pytest.approx([0.6, -0.3], abs=0.003)
    assert result.range == pytest.approx([7, 6], rel=0.5)


@pytest.mark.parametrize("method", ["nba-omp", "nf-omp", "ff-omp", "bspd"])
def test_noise_has_no_path(rng, link, method):
    results = nbaomp.Estimator(link, method, ranges=(5, 30)).estimate_many(noise(rng, 40, 128, 8))
    assert sum(len(result.range) > 0 for result in results) <= 1


def test_rivals_tie_where_their_models_hold(rng):
    narrow = nbaomp.Link(bandwidth=1e6, subcarriers=16, pilots=32)

    def errors(ranges, methods):
        channels = [random_channel(rng, narrow, 1, ranges) for _ in range(40)]
        return [score(rng, nbaomp.Estimator(narrow, method, 1, ranges), channels, 10) for method in methods]

    nba, far = errors((1e4, 2e4), ["nba-omp", "ff-omp"])
    assert far < min(nba + 1, -19)
    nba, near, far = errors((3, 6), ["nba-omp", "nf-omp", "ff-omp"])
    assert near == pytest.approx(nba, abs=1)
    assert near < far - 8


def test_bspd_follows_beam_split_in_the_far_field(rng):
    link = nbaomp.Link(pilots=32, subcarriers=32)
    channels = [random_channel(rng, link, 1, (1e4, 2e4)) for _ in range(20)]
    bspd = nbaomp.Estimator(link, "bspd", 1)
    assert score(rng, bspd, channels, 20) < -10 < -3 < score(rng, nbaomp.Estimator(link, "ff-omp", 1), channels, 20)
    result = bspd.estimate(observe(rng, link, spherical_wave(link, point(0.62, 1e4)), 20))
    assert result.sin_angle == pytest.approx([0.62], abs=0.002)


def test_least_squares_with_orthogonal_pilots_has_the_noise_for_its_error(rng):
    link = nbaomp.Link(weights=np.fft.fft(np.eye(32)), subcarriers=64)
    assert score(rng, nbaomp.Estimator(link, "ls"), noise(rng, 5, 64, 32), 10) == pytest.approx(-10, abs=0.2)
    assert score(rng, nbaomp.Estimator(link, "mmse"), noise(rng, 5, 64, 32), 10) == pytest.approx(-10, abs=0.5)


@pytest.mark.parametrize("per_subcarrier", [False, True])
def test_mmse_meets_its_formula(rng, per_subcarrier):
    link = nbaomp.Link(weights=np.fft.fft(np.eye(32)), subcarriers=64)
    f = link.frequencies[:, None, None] if per_subcarrier else np.full((1, 1, 1), link.carrier)
    basis = np.exp(2j * np.pi * f / C * link.positions[:, None] * [-0.5, 0, 0.25, 0.75])
    covariance = basis @ basis.conj().swapaxes(1, 2)
    channels = (basis @ noise(rng, 20, 64, 4, 1))[..., 0]
    estimator = nbaomp.Estimator(link, "mmse", covariance=1e-9 * np.squeeze(covariance))
    assert score(rng, estimator, channels, 0) == pytest.approx(db(1 / (1 + 32 / 4)), abs=0.4)
