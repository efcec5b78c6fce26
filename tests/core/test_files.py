import io
import json
import sys
import zipfile

import numpy as np
import pytest
import scipy.io
from gnuradio import nbaomp
from gnuradio.nbaomp.files.common import writing
from gnuradio.nbaomp.files.log import LogWriter
from gnuradio.nbaomp.files.measurements import load_measurements

from support import noise

BAND = {"carrier": 300e9, "bandwidth": 30e9}
PHASES = np.array([[0, 45.5, -90, 170], [12.25, -135, 30, 60], [90, 0, 5, -5]])
WEIGHTS = np.exp(1j * np.radians(PHASES)) / 2


def text(delimiter=",", cell=lambda w: f"{w.real:.9f}{w.imag:+.9f}j", rows=WEIGHTS, end="\n"):
    return "".join(delimiter.join(map(cell, row)) + end for row in rows)


def numbered(body, delimiter=","):
    return "".join(f"{n}{delimiter}{line}\n" for n, line in enumerate(body.splitlines()))


CSV_FORMS = {
    "plain": text().encode(),
    "bom and crlf": text(end="\r\n").encode("utf-8-sig"),
    "utf-16 with tabs": text("\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "semicolons and decimal commas": ("sep=;\n" + text(";").replace(".", ",")).encode(),
    "quoted decimal commas": text(cell=lambda w: f'"{w.real:.9f}{w.imag:+.9f}i"'.replace(".", ",")).encode(),
    "matlab": text(cell=lambda w: f" {w.real:.9f} {'+-'[int(w.imag < 0)]} {abs(w.imag):.9f}i").encode(),
    "numpy": text(" ", lambda w: f" ({w.real:.18e}{w.imag:+.18e}j)").encode(),
    "title, header, empty rows": ("Array 7, May 2026\n\nant 1,ant 2,ant 3,ant 4\n" + text(end=",\n,,,\n")).encode(),
    "columns out of order, and remarks": (
        "a3,a2,a1,a0,remarks\n" + text(rows=WEIGHTS[:, ::-1], end=",checked\n")
    ).encode(),
    "pandas": (",0,1,2,3\n" + numbered(text())).encode(),
    "degrees in the title": ("Phases (deg)\n" + text(cell=str, rows=PHASES)).encode(),
    "degree signs": text(";", lambda p: f"{p}°".replace(".", ","), PHASES).encode("cp1252"),
    "radians, named rows": (
        "beam,a_rad,b_rad,c_rad,d_rad\n" + numbered(text(cell=str, rows=np.radians(PHASES)))
    ).encode(),
}


class TestCodebooks:
    @pytest.mark.parametrize(
        ("name", "phases"), [("a.csv", None), ("a.csv", "degrees"), ("a.npy", None), ("a.mat", None)]
    )
    def test_round_trip(self, tmp_path, link, name, phases):
        nbaomp.save_codebook(tmp_path / name, link, phases)
        assert np.allclose(nbaomp.load_codebook(tmp_path / name), link.weights, rtol=0, atol=1e-15)

    @pytest.mark.parametrize("form", CSV_FORMS)
    def test_csv_as_people_save_it(self, tmp_path, form):
        (tmp_path / "a.csv").write_bytes(CSV_FORMS[form])
        assert np.allclose(nbaomp.load_codebook(tmp_path / "a.csv"), WEIGHTS, atol=1e-8)

    def test_bare_phases_need_their_unit(self, tmp_path):
        (tmp_path / "a.csv").write_text(text(cell=str, rows=PHASES))
        with pytest.raises(ValueError, match='phases="degrees"'):
            nbaomp.load_codebook(tmp_path / "a.csv")
        assert np.allclose(nbaomp.load_codebook(tmp_path / "a.csv", "degrees"), WEIGHTS)

    @pytest.mark.parametrize(
        ("content", "cause"),
        [
            ("", "no row of numbers"),
            ("1j,2j,3j\n1j,2j\n", "line 2, cell 3: nothing"),
            ("1j,2j,3j\n1j,,3j\n", "line 2, cell 2: nothing"),
            ("1j,oops,3j\n1j,2j,3j\n", "line 1, cell 2: 'oops'"),
            ("deg\n#DIV/0!,5,7\n4,5,9\n", "line 2, cell 1: '#div/0!'"),
            ("deg\n(20.5),5,7\n4,5,9\n", "line 2, cell 1"),
            ("a1 deg,a2 deg,a3 deg\n7,5,\n4,5,\n", "line 2, cell 3: nothing"),
            ("1j,nan,3j\n", "'nan'"),
            ("1j,__import__('os'),3j\n", "is not a number"),
            ("re,im\n0.5,0.1\n0.2,0.3\n", "a column an antenna"),
            ("# gr-nbaomp codebook version 3\n1j,1\n", "upgrade"),
        ],
    )
    def test_what_cannot_be_read_is_named(self, tmp_path, content, cause):
        (tmp_path / "a.csv").write_text(content)
        with pytest.raises(ValueError, match=f"a.csv: .*{cause}"):
            nbaomp.load_codebook(tmp_path / "a.csv")


class TestMeasurements:
    @pytest.mark.parametrize("wrap", [lambda fields: fields, lambda fields: {"s": fields}])
    @pytest.mark.parametrize(("shape", "pilots"), [((2, 16, 3), 3), ((16, 3), 3), ((5, 16), 1)])
    def test_matlabs_habits(self, rng, tmp_path, wrap, shape, pilots):
        y = noise(rng, *shape)
        fields = {**BAND, "y": y, "weights": WEIGHTS[:pilots], "spacing": [], "note": "text"}
        scipy.io.savemat(tmp_path / "a.mat", wrap(fields), do_compression=True)
        data = load_measurements(tmp_path / "a.mat")
        assert np.array_equal(data.y, y.reshape(-1, 16, pilots))
        assert data.link == nbaomp.Link(subcarriers=16, weights=WEIGHTS[:pilots])

    @pytest.mark.parametrize(
        ("fields", "advice"),
        [
            ({"y": np.ones((16, 3))}, "no numeric array `weights`"),
            ({"y": np.ones((16, 3)), "weights": WEIGHTS.T}, "transpose"),
            ({"y": np.ones((16, 3, 9)), "weights": WEIGHTS}, "--axes subcarriers,pilots,frames"),
            ({"h": np.ones((16, 4)), "carrier": 300, "bandwidth": 30}, "in hertz"),
            ({"h": np.ones((16, 4)), "carrier": [1e9, 2e9]}, "one number"),
            ({"h": np.ones((2,) * 5)}, "must have shape"),
            ({"h": np.array([{"pickled": 1}])}, "needs pilots"),
        ],
    )
    def test_mistakes_get_advice(self, tmp_path, fields, advice):
        np.savez(tmp_path / "a.npz", **{**BAND, **fields})
        with pytest.raises(ValueError, match=advice):
            load_measurements(tmp_path / "a.npz")

    def test_v73_without_h5py_gets_advice(self, tmp_path, monkeypatch):
        monkeypatch.setitem(sys.modules, "h5py", None)
        (tmp_path / "a.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF")
        with pytest.raises(ValueError, match=r"pip install h5py.*-v7"):
            load_measurements(tmp_path / "a.mat")

    @pytest.mark.parametrize("frames", [10**3, 10**12])
    def test_an_absurd_size_is_refused_before_it_is_read(self, tmp_path, frames):
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(
            header, {"descr": "<c8", "fortran_order": False, "shape": (frames, 128, 256)}
        )
        with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
            archive.writestr("h.npy", header.getvalue())
        with pytest.raises(ValueError, match="claims shape"):
            load_measurements(tmp_path / "a.npz")

    def test_a_scene_plays_a_files_channels_over_and_over(self, rng, tmp_path, small):
        h = noise(rng, 2, 32, 64)
        np.savez(tmp_path / "a.npz", h=h)
        assert np.allclose(nbaomp.load_scene(tmp_path / "a.npz").channels(small, 3)[0], h[1])


class TestLinkFiles:
    def test_round_trip(self, tmp_path):
        waveform = nbaomp.Waveform(
            nbaomp.Link(32, dc_null=1, bits=3, data_symbols=2), 5e6, 1e-9, settling=7, reference=2
        )
        nbaomp.save_link(tmp_path / "a.json", waveform)
        assert vars(nbaomp.load_waveform(tmp_path / "a.json")) == vars(waveform)

    def test_a_short_one_written_by_hand(self, tmp_path):
        (tmp_path / "a.json").write_text('{"link": {"antennas": 16, "carrier": 28e9, "bandwidth": 1e9}}', "utf-16")
        assert nbaomp.load_link(tmp_path / "a.json") == nbaomp.Link(16, 28e9, 1e9)

    @pytest.mark.parametrize(
        ("content", "cause"),
        [
            ({"link": {"antenas": 4}}, "antenas"),
            ({"link": {"antennas": 10**12}}, "antennas"),
            ({"version": 99, "link": {}}, "upgrade"),
        ],
    )
    def test_mistakes_are_named(self, tmp_path, content, cause):
        (tmp_path / "a.json").write_text(json.dumps(content))
        with pytest.raises(ValueError, match=cause):
            nbaomp.load_link(tmp_path / "a.json")


def test_a_log_cut_anywhere_keeps_its_whole_records_and_can_be_continued(tmp_path):
    def append(path, frames):
        writer = LogWriter(path)
        for frame in frames:
            writer.write({"frame": frame, "range": np.array([np.inf]), "gain": np.array([1j])}, np.full((2, 2), frame))
        writer.close()
        return path.stat().st_size

    ends = [append(tmp_path / "whole", [frame]) for frame in range(3)]
    for size in range(ends[0], ends[2], 7):
        (tmp_path / "cut").write_bytes((tmp_path / "whole").read_bytes()[:size])
        kept = [frame for frame, end in enumerate(ends) if end <= size]
        assert nbaomp.load_log(tmp_path / "cut")["frame"].tolist() == kept
        append(tmp_path / "cut", [9])
        table = nbaomp.load_log(tmp_path / "cut")
        assert table["channel"][:, 0, 0].tolist() == [*kept, 9]
        assert (table["gain"] == 1j).all()


def test_a_log_never_replaces_another_file(tmp_path):
    (tmp_path / "thesis").write_text("years of work")
    with pytest.raises(ValueError, match="not an estimate log"):
        LogWriter(tmp_path / "thesis")
    assert (tmp_path / "thesis").read_text() == "years of work"


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), writing(tmp_path / "a") as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]
