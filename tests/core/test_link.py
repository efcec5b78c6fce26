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
