import numpy as np
import pytest
from gnuradio import nbaomp


def test_the_defaults_are_the_papers_set_up(link):
    assert (link.antennas, link.subcarriers, link.pilots) == (256, 128, 8)
    assert link.frequencies[[0, -1]] == pytest.approx([300e9 - 63.5 * 234.375e6, 300e9 + 63.5 * 234.375e6])
    assert link.fraunhofer_distance == pytest.approx(32.49, abs=0.005)
    assert np.allclose(np.abs(link.weights), 1 / 16)


def test_codebooks_are_seeded_and_quantised():
    assert nbaomp.Link(seed=1) == nbaomp.Link(seed=1) != nbaomp.Link(seed=2)
    steps = np.angle(nbaomp.Link(bits=2).weights) / (np.pi / 2)
    assert np.allclose(steps, np.rint(steps))
    assert len(np.unique(np.rint(steps) % 4)) == 4


def test_sizes_follow_from_weights_and_frequencies():
    link = nbaomp.Link(weights=np.ones((3, 10)), frequencies=[290e9, 295e9, 305e9, 310e9])
    assert (link.pilots, link.antennas, link.subcarriers, link.subcarrier_spacing) == (3, 10, 4, 5e9)


def test_a_dc_null_leaves_the_carrier_empty():
    link = nbaomp.Link(subcarriers=4, bandwidth=5e9, dc_null=1)
    assert link.frequencies - 300e9 == pytest.approx([-2e9, -1e9, 1e9, 2e9])


def test_a_link_cannot_change_but_can_be_replaced(link):
    with pytest.raises(AttributeError, match="replace"):
        link.pilots = 4
    with pytest.raises(ValueError, match="read-only"):
        link.weights[0, 0] = 0
    assert link.replace(pilots=4).weights.shape == (4, 256)
    assert np.array_equal(link.replace(bandwidth=1e9).weights, link.weights)


def test_replace_keeps_what_it_is_not_told_to_change():
    own = nbaomp.Link(weights=np.fft.fft(np.eye(64))[:8], frequencies=[290e9, 295e9, 310e9])
    assert own.replace(pilots=8) == own
    assert np.array_equal(own.replace(pilots=3).weights, own.weights[:3])
    assert own.replace(bandwidth=3e9).frequencies == pytest.approx([299e9, 299.5e9, 301e9])
    with pytest.raises(ValueError, match="its own weights"):
        own.replace(pilots=9)
    assert own.replace(pilots=9, seed=1).pilots == 9
    made = {"bits": 1, "dc_null": 2, "seed": 5, "chains": 2, "array": nbaomp.Array.plane(4, 4, 5e-4)}
    changes = {"pilots": 16, "subcarriers": 32, "bandwidth": 1e9}
    assert nbaomp.Link(**made).replace(**changes) == nbaomp.Link(**made, **changes)


@pytest.mark.parametrize("kind", ["MT19937", "PCG64", "Philox", "SFC64"])
def test_noise_is_white_from_any_generator(link, kind):
    h = np.ones((128, 256))
    noise = nbaomp.sound(link, h, 0, np.random.Generator(getattr(np.random, kind)(0))) - nbaomp.sound(link, h, None)
    assert abs(noise.mean()) ** 2 < 0.01 * np.mean(abs(noise) ** 2)


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ({"antennas": 1}, "antennas"),
        ({"antennas": 8.5}, "antennas"),
        ({"antennas": 10**9}, "antennas must be from 2 to 8192"),
        ({"subcarriers": "128"}, "subcarriers"),
        ({"pilots": 0}, "pilots"),
        ({"carrier": float("nan")}, "carrier"),
        ({"bandwidth": 700e9}, "bandwidth"),
        ({"spacing": -1}, "spacing"),
        ({"bits": 0}, "bits"),
        ({"weights": np.ones((8, 255)), "antennas": 256}, r"weights must have shape .*\(8, 256\)"),
        ({"weights": np.zeros((8, 256))}, "weights"),
        ({"weights": [[1, 2], [3]]}, "weights"),
        ({"weights": np.full((2, 4), np.inf)}, "weights"),
        ({"frequencies": [301e9, 300e9]}, "rising"),
        ({"frequencies": [-1e9, 1e9]}, "in the band"),
        ({"frequencies": [299e9, 300e9], "subcarriers": 3}, "subcarriers"),
    ],
)
def test_impossible_links_are_refused_by_name(arguments, named):
    with pytest.raises(ValueError, match=named):
        nbaomp.Link(**arguments)


def test_weights_that_are_replaced_by_none_are_drawn_anew_at_the_same_size():
    link = nbaomp.Link(weights=np.eye(4, 12)).replace(weights=None)
    assert link.weights.shape == (4, 12) and np.allclose(np.abs(link.weights), 12**-0.5)
