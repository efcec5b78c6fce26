"""The few shapes across the band in which windows are scanned, against the responses on every subcarrier."""

import numpy as np
import pytest
from gnuradio import nbaomp
from gnuradio.nbaomp.estimation.dictionary.manifold import Manifold
from gnuradio.nbaomp.model.aperture import Points


@pytest.mark.parametrize("link", [nbaomp.Link(), nbaomp.Link(16, 28e9, 1e5, 8, 4)], ids=["wide", "narrow"])
@pytest.mark.parametrize("cosine", [-0.95, -0.2, 0.0, 0.5])
def test_a_band_holds_the_response_of_any_window(rng, link, cosine):
    manifold, point = Manifold(link), Points(np.array([[cosine, 0.2]]))
    window = (np.arange(link.antennas) < rng.uniform(0.2, 0.5) * link.antennas).astype(np.float32)
    rows, band = manifold.by_antenna(point)
    whole = manifold.beamspace(point, window[None])[0]
    assert np.linalg.norm((window @ rows).reshape(link.pilots, -1) @ band.basis.T - whole) < 2e-3 * np.linalg.norm(
        whole
    )
    assert window @ rows == pytest.approx(band.compressed(whole), abs=1e-3 * float(np.abs(whole).max()))
