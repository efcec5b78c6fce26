"""Results files and the estimate log."""

import csv
import tracemalloc

import numpy as np
import pytest
import scipy.io
from gnuradio import nbaomp
from gnuradio.nbaomp.estimation import result as fields
from gnuradio.nbaomp.files import results
from gnuradio.nbaomp.files.geometry import load_array
from gnuradio.nbaomp.files.log import LogWriter
from gnuradio.nbaomp.files.results import ResultsWriter

from support import noise

LINK = nbaomp.Link(antennas=12, subcarriers=5)


def record(frame, paths, **more):
    channel = noise(np.random.default_rng(frame), 5, 12).astype(np.complex64)
    each = {"sin_angle": 0.5, "range": 2.0, "sin_angle_error": 0.01, "gain": 1 - 2j, "range_resolved": True}
    return {"frame": frame, "channel": channel, "converged": True, "gain_model": "flat", **more} | {
        name: np.full(paths, value) for name, value in each.items()
    }


def save_results(path, link, records):
    with ResultsWriter(path, link, frames=len(records)) as writer:
        for each in records:
            writer.write(each)


def load(path):
    if path.suffix == ".h5":
        with pytest.importorskip("h5py").File(path) as file:
            return {name: file[name][()] for name in file}
    return scipy.io.loadmat(path) if path.suffix == ".mat" else dict(np.load(path))


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.h5", "a.run7"])
def test_arrays_written_in_blocks(tmp_path, monkeypatch, name):
    monkeypatch.setattr(results, "_BLOCK_ROWS", 2)
    records = [record(0, 1), {"frame": 1}, record(2, 0), record(3, 3), record(4, 2)]
    save_results(tmp_path / name, LINK, records)
    out = load(tmp_path / name)
    assert np.array_equal(out["channel"][2:], [r["channel"] for r in records[2:]])
    assert np.isnan(out["channel"][1]).all()
    assert out["angle"][4] == pytest.approx([30, 30, np.nan], nan_ok=True)
    assert out["angle_error"][0, 0] == pytest.approx(np.degrees(np.arcsin(0.505) - np.arcsin(0.495)), rel=1e-3)
    eta = 300e9 / LINK.frequencies  # the paper's Theorem 1
    assert out["beam_split"].shape == (5, 3, 5, 2)
    assert np.allclose(out["beam_split"][4, 1].T, [(eta - 1) / 2, 2 * ((1 - eta**2 / 4) / (0.75 * eta) - 1)], atol=1e-6)
    assert np.isnan(out["beam_split"][4, 2]).all()
    assert load_array(tmp_path / name) == LINK.array
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_table_has_a_row_a_path(tmp_path):
    save_results(tmp_path / "a.csv", LINK, [record(0, 2), {"frame": 1}])
    with open(tmp_path / "a.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(row["frame"], row["path"], row["converged"]) for row in rows] == [
        ("0", "0", "1"),
        ("0", "1", "1"),
        ("1", "", "0"),
    ]
    numbers = [float(rows[1][name]) for name in ("angle", "range", "gain_imag", "sin_angle_split_low")]
    assert numbers == pytest.approx([30, 2, -2, (300 / 288 - 1) / 2])


class TestFieldsToCome:
    @pytest.fixture(autouse=True)
    def more_fields(self, monkeypatch):
        shapes = {"position": (3,), "position_covariance": (3, 3), "visibility": (-1,), "taps": (2,)}
        monkeypatch.setattr(fields, "FRAME_FIELDS", (*fields.FRAME_FIELDS, "remark", "rounds"))
        monkeypatch.setattr(fields, "PATH_FIELDS", (*fields.PATH_FIELDS, *shapes, "sin_elevation", "is_new"))
        monkeypatch.setattr(fields, "PATH_SHAPES", shapes)

    @pytest.mark.parametrize("name", ["a.npz", "a.mat", "a.nblog"])
    def test_they_are_padded_by_their_type(self, tmp_path, name):
        more = {"visibility": np.zeros((1, 12)), "taps": np.array([[1j, 2]]), "is_new": np.uint8([1]), "rounds": 4}
        records = [record(0, 2), record(1, 1, remark="odd", position_covariance=np.eye(3).ravel(), **more)]
        if name == "a.nblog":
            writer = LogWriter(tmp_path / name)
            for each in records:
                writer.write({key: value for key, value in each.items() if key != "channel"}, None)
            writer.close()
            out = nbaomp.load_log(tmp_path / name)
        else:
            save_results(tmp_path / name, LINK, records)
            out = load(tmp_path / name)
        assert np.array_equal(out["visibility"][..., 7], [[1, 1], [0, np.nan]], equal_nan=True)
        assert np.array_equal(out["position_covariance"][1, 0], np.eye(3))
        assert (out["taps"][1, 0].tolist(), out["is_new"].tolist()) == ([1j, 2], [[False, False], [True, False]])
        assert (out["rounds"].ravel().tolist(), out["remark"][1]) == ([-1, 4], "odd")

    def test_a_plane_gets_elevations_and_their_split(self, tmp_path):
        link = LINK.replace(array=nbaomp.Array.plane(4, 3, 5e-4))
        toward = np.array([0.5, -0.5, np.sqrt(0.5)])
        save_results(tmp_path / "a.npz", link, [record(0, 1, sin_elevation=toward[2:], position=2 * toward[None])])
        out = np.load(tmp_path / "a.npz")
        assert (out["angle"].item(), out["elevation"].item()) == pytest.approx((135, 45))
        assert out["elevation_split"][0, 0] == pytest.approx((300e9 / link.frequencies - 1) * toward[2], abs=1e-4)


def test_memory_does_not_grow_with_the_channels(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_BLOCK_BYTES", 1 << 20)
    link, channel = nbaomp.Link(), np.ones((128, 256), np.complex64)
    tracemalloc.start()
    with ResultsWriter(tmp_path / "a.npz", link) as writer:
        for frame in range(160):
            writer.write({"frame": frame, "channel": channel.copy()})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "a.npz").stat().st_size / 4


def test_a_late_failure_keeps_the_frames_so_far_and_spares_an_older_file(tmp_path, caplog):
    for name, frames in (("a.npz", 2), ("a.partial.npz", 3)):
        with pytest.raises(KeyboardInterrupt), ResultsWriter(tmp_path / "a.npz", LINK, channel=False) as writer:
            for frame in range(frames):
                writer.write(record(frame, 1))
            raise KeyboardInterrupt
        out = np.load(tmp_path / name)
        assert (len(out["frame"]), out["complete"], "channel" in out) == (frames, False, False)
        assert f"{frames} estimates so far are in {tmp_path / name}" in caplog.text
    assert len(np.load(tmp_path / "a.npz")["frame"]) == 2


def test_if_the_file_cannot_be_written_the_log_stays(tmp_path, caplog):
    with pytest.raises(ValueError, match="is a folder"), ResultsWriter(tmp_path / "a.npz", LINK) as writer:
        writer.write(record(7, 1))
        (tmp_path / "a.npz").mkdir()
    (log,) = tmp_path.glob("*.nblog")
    assert str(log) in caplog.text
    assert np.array_equal(nbaomp.load_log(log)["channel"][0], record(7, 1)["channel"])


@pytest.mark.parametrize(("name", "cause"), [("a.xlsx", "cannot be written as .xlsx"), ("a.mat", "--no-channel")])
def test_what_cannot_be_written_is_refused_at_once(tmp_path, name, cause):
    with pytest.raises(ValueError, match=cause):
        ResultsWriter(tmp_path / name, LINK, frames=10**8)
