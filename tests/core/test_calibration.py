import numpy as np
import pytest
from gnuradio import nbaomp

from support import db, error, observe, point, random_channel, score, spherical_wave


def hardware(rng, link):
    """20 degrees rms on the antennas, and 3 dB of ripple: (M, N)."""
    antennas = np.exp(1j * np.radians(20) * rng.normal(size=link.antennas)) * (
        1 + 0.05 * rng.normal(size=link.antennas)
    )
    ripple = 10 ** (1.5 / 20 * np.sin(np.linspace(0, 23, link.subcarriers))) * np.exp(
        0.3j * np.linspace(-1, 1, link.subcarriers) ** 2
    )
    return np.outer(ripple, antennas)


def capture(rng, link, faults, angle, turned):
    h = spherical_wave(link, point(np.sin(np.radians(angle)), 2)) * faults
    ramps = np.exp(
        1j * turned * (rng.uniform(0, 6, (10, 1)) + rng.uniform(0, 6, (10, 1)) * np.arange(link.subcarriers))
    )
    return link, [observe(rng, link, h * ramp[:, None], 25) for ramp in ramps], (angle, 2)


@pytest.mark.parametrize("many_pilots", [False, True])
@pytest.mark.parametrize("unsynchronised", [False, True])
def test_it_brings_the_error_back_within_3_db(rng, link, many_pilots, unsynchronised):
    faults = hardware(rng, link)
    if many_pilots:
        captures = [capture(rng, link.replace(weights=np.fft.fft(np.eye(256)) / 16), faults, 10, unsynchronised)]
    else:
        captures = [capture(rng, link, faults, angle, unsynchronised) for angle in (-65, -40, -20, 15, 35, 60)]
    calibration = nbaomp.calibrate(captures)
    channels = [random_channel(rng, link) for _ in range(20)]
    plain, calibrated = (nbaomp.Estimator(link, ranges=(5, 30), calibration=c) for c in (None, calibration))
    results = calibrated.estimate_many([observe(rng, link, h * faults, 10) for h in channels])
    align = link if unsynchronised else None
    after = db(np.mean([nbaomp.nmse(result.channel, h, align) for result, h in zip(results, channels, strict=True)]))
    assert after < score(rng, plain, channels, 10) + 3
    assert db(error(plain.estimate(observe(rng, link, channels[0] * faults, 10)).channel, channels[0])) > -15
    assert calibration.residual_db == pytest.approx(-35, abs=1.5)


def test_too_few_captures_are_refused(rng, link):
    with pytest.raises(ValueError, match=r"determine only \d+ of 256"):
        nbaomp.calibrate([capture(rng, link, 1, 20, False)])


def test_another_links_calibration_is_refused(link, small):
    with pytest.raises(ValueError, match="for 64 antennas"):
        nbaomp.Estimator(link, calibration=nbaomp.Calibration(np.ones(64), np.ones(32), small.frequencies))
    with pytest.raises(ValueError, match="other subcarriers"):
        nbaomp.Estimator(small, calibration=nbaomp.Calibration(np.ones(64), np.ones(32), small.frequencies + 1e9))
