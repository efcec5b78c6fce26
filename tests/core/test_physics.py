import numpy as np
import pytest
from gnuradio import nbaomp

from support import C, db, error, point, spherical_wave


@pytest.mark.parametrize(
    ("ghz", "db_per_km"),
    [
        (60, 14.778317),
        (100, 0.458059),
        (140, 0.923189),
        (183, 27.677742),
        (300, 5.247089),
        (325, 37.892209),
        (350, 10.159479),
    ],
)
def test_absorption_meets_the_itu_validation_values(ghz, db_per_km):
    assert nbaomp.Atmosphere().attenuation(ghz * 1e9) == pytest.approx(db_per_km, rel=1e-5)


def test_absorption_is_refused_outside_its_band():
    with pytest.raises(ValueError, match="atmosphere=None"):
        nbaomp.Scene([[(0, 5)]]).channels(nbaomp.Link(carrier=0.9e9, bandwidth=1e6))


def test_a_scene_is_spherical_waves(link):
    scene = nbaomp.Scene([[(30, 0.4, 1j, 2e-9), {"angle": -75, "range": 900}], nbaomp.Path(90, 3)], atmosphere=None)
    first = spherical_wave(link, point(0.5, 0.4), 1j, 2e-9) + spherical_wave(link, point(-np.sin(np.radians(75)), 900))
    assert db(error(scene.channels(link)[0], first)) < -120
    assert db(error(scene.channels(link)[1], spherical_wave(link, point(1, 3)))) < -120


def test_a_kilometre_of_air_costs_its_published_loss():
    link = nbaomp.Link(subcarriers=1, carrier=325e9)
    wet, free = (nbaomp.Scene([[(0, 1000)]], **air).channels(link)[0, 0, 0] for air in ({}, {"atmosphere": None}))
    assert 2 * db(abs(free / wet)) == pytest.approx(37.892209, rel=1e-4)


def test_each_switch_removes_one_effect(link):
    def phases(**switch):
        h = nbaomp.Scene([[(30, 3)]], **switch).channels(link)[0].astype(complex)
        return np.unwrap(np.angle(h / h[:, :1]))

    x, k = link.positions, 2 * np.pi / C * link.frequencies[:, None]
    assert np.allclose(phases(wavefront="plane"), k * x / 2, atol=1e-4)
    assert np.allclose(phases(wavefront="fresnel"), k * (x / 2 - x**2 * 0.75 / 6), atol=1e-4)
    assert np.allclose(phases(beam_split=False), phases()[63:65].mean(0), atol=1e-3)


@pytest.mark.parametrize(("angle", "distance"), [(45, 6), (-20, 3), (0, 4), (60, 5)])
def test_theorem_1_finds_the_peak_that_brute_force_finds(angle, distance):
    link, sine = nbaomp.Link(subcarriers=3), np.sin(np.radians(angle))
    beam = np.exp(-1j * np.angle(spherical_wave(link, point(sine, distance))[1]))
    for m, (turn, shift) in enumerate(nbaomp.beam_split(link, sine, distance)):
        sines, ranges = np.meshgrid(sine + np.linspace(-0.04, 0.04, 801), distance * np.linspace(0.7, 1.3, 61))
        paths = np.sqrt(ranges[..., None] ** 2 + link.positions**2 - 2 * (ranges * sines)[..., None] * link.positions)
        turns = (paths * link.frequencies[m] / C % 1).astype(np.float32) * np.float32(2 * np.pi)
        gains = np.abs((np.cos(turns) - 1j * np.sin(turns)) @ beam / 256) ** 2
        assert sines.flat[gains.argmax()] == pytest.approx(sine + turn, abs=1.5e-4)
        assert ranges.flat[gains.argmax()] == pytest.approx(distance + shift, rel=0.025)
        ours = nbaomp.array_gain(link, (sine, distance), sines[30], ranges[30], link.frequencies[m])
        assert np.allclose(ours, gains[30], atol=1e-4)


def test_a_beam_past_endfire_has_no_focus(link):
    offsets = nbaomp.beam_split(link, [0.99], [10])
    assert np.array_equal(np.isnan(offsets[0, :, 1]), 0.99 * 300e9 / link.frequencies >= 1)
    assert np.isfinite(offsets[0, :, 0]).all()
    assert np.isnan(nbaomp.beam_split(link, 0.5, np.inf)[:, 1]).all()


def test_paths_move_in_straight_lines():
    (moved,) = nbaomp.Scene([[(0, 4, 1, 0, (1.5, 0))]], frame_period=0.1).paths(20)[0]
    assert (moved.range, moved.sin_angle) == pytest.approx((5, 0.6))


def test_random_scenes_follow_the_paper():
    scene = nbaomp.Scene.random(8, 3, redraw=True)
    paths = [path for frame in range(100) for user in scene.paths(frame) for path in user]
    assert np.histogram([p.sin_angle for p in paths], 4, (-1, 1))[0] == pytest.approx([600] * 4, rel=0.15)
    assert np.histogram([p.range for p in paths], 4, (5, 30))[0] == pytest.approx([600] * 4, rel=0.15)
    assert np.mean([abs(p.gain) ** 2 for p in paths]) == pytest.approx(1, rel=0.1)
    assert scene.paths(3) == scene.paths(3) != scene.paths(4)


def test_sounding_has_the_snr_that_it_is_given(link):
    h = nbaomp.Scene.random(8).channels(link)
    clean = h @ link.weights.T
    noise = (nbaomp.sound(link, h, 7) - clean) / np.sqrt(np.mean(abs(clean) ** 2, axis=(1, 2), keepdims=True))
    assert db(np.mean(abs(noise) ** 2)) == pytest.approx(-7, abs=0.15)
    assert np.mean(abs(noise) ** 4) / np.mean(abs(noise) ** 2) ** 2 == pytest.approx(2, abs=0.1)
    assert abs(np.mean(noise**2)) < 0.01


def test_alignment_removes_one_phase_and_delay_and_no_gain(link):
    h = nbaomp.Scene.random().channels(link)[0]
    turned = h * np.exp(1j - 2j * np.pi * link.frequencies[:, None] * 1.2345e-9)
    assert db(nbaomp.nmse(turned, h, align=link)) < -100
    assert nbaomp.nmse(turned / 2, h, align=link) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("users", "named"),
    [
        ([], "number of users"),
        ([30, 6], "list of lists"),
        ([[(100, 6)]], "user 0: angle"),
        ([[(0, 1)], [(0, -1)]], "user 1: range"),
        ([[(0,)]], "a path is"),
        ([[(0, 1, "x")]], "gain"),
        ([[(0, 1, 1, 0, 3)]], "velocity"),
        ("scene", "list of lists"),
    ],
)
def test_impossible_scenes_are_refused_by_name(users, named):
    with pytest.raises(ValueError, match=named):
        nbaomp.Scene(users)
