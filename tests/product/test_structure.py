"""The package's layers and its public names."""

import ast
import re
import sys

import pytest
from gnuradio import nbaomp

from shell import call
from support import ROOT

PACKAGE = ROOT / "python" / "nbaomp"
MAY_IMPORT = {
    "model": set(),
    "estimation": {"model"},
    "ofdm": {"model"},
    "files": {"model", "estimation", "ofdm"},
    "studies": {"model", "estimation", "files"},
    "blocks": {"model", "estimation", "ofdm", "files"},
    "commands": {"model", "estimation", "ofdm", "files", "studies", "blocks"},
}
LIBRARIES = {
    **dict.fromkeys(("model", "estimation", "ofdm"), frozenset({"numpy", "scipy"})),
    "files": {"numpy", "scipy", "sigmf"},
    "studies": {"numpy", "scipy", "matplotlib", "tqdm", "threadpoolctl", "distributed"},
}


def imports(layer):
    """The layers, and the outside packages, that a layer's files import."""
    inside, outside = set(), set()
    for path in (PACKAGE / layer).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                outside |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                names = [node.module] if node.module else [alias.name for alias in node.names]
                (inside if node.level else outside).update(name.split(".")[0] for name in names)
    return inside - {"__version__"}, outside - sys.stdlib_module_names


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    inside, outside = imports(layer)
    assert inside <= MAY_IMPORT[layer]
    assert outside <= LIBRARIES.get(layer, outside)


def test_every_layer_is_checked_and_packaged():
    layers = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert layers == MAY_IMPORT.keys()
    assert layers | {"grc"} == set(
        re.findall(r'^    "gnuradio\.nbaomp\.(\w+)",', (ROOT / "pyproject.toml").read_text(), re.M)
    )


def test_the_library_loads_no_part_of_gnu_radio():
    code = "import sys, gnuradio.nbaomp as n; n.Estimator(n.Link(8)), n.Waveform, n.load_log; print(*sys.modules)"
    assert not {"pmt", "gnuradio.gr"} & set(call(sys.executable, "-c", code).split())


def test_the_public_names_are_the_promised_ones():
    """A name may join this list. None may leave it."""
    promised = """
        Atmosphere Calibration Estimator Impairments Link Path Result Scene Waveform array_gain beam_gpio beam_split
        calibrate cramer_rao_bound downlink_meter estimate_logger estimator_sink hybrid_precoder live_display
        load_calibration load_codebook load_link load_log load_scene load_waveform nmse ofdm_deframer ofdm_framer
        pilot_beamformer pilot_collector pilot_source read_pdu receiver recorder save_calibration save_codebook
        save_link scorer sound thz_channel time_channel transmitter
    """
    assert nbaomp.__all__ == promised.split()
    assert all(getattr(nbaomp, name).__doc__ for name in nbaomp.__all__)
    manual = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    assert [name for name in nbaomp.__all__ if not re.search(rf"[`.]{name}\b", manual)] == []
