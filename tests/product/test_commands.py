import csv
import json
import signal
import sys

import numpy as np
import pytest
import scipy.io
from gnuradio import nbaomp
from gnuradio.nbaomp.commands import main
from gnuradio.nbaomp.studies.trials import CURVES

from flow import wait_for
from shell import NBAOMP, at_home, call, interrupt, started
from support import db, error, observe, point, random_channel, spherical_wave

BAND = {"carrier": 300e9, "bandwidth": 30e9}
SMALL = "--antennas 64 --subcarriers 32 --pilots 6 --delay-spread 5e-9"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, caplog):
    """Runs `nbaomp` in an empty folder, and returns all that it says."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        caplog.clear()
        assert main(line.split()) == status, capsys.readouterr()
        return "".join(capsys.readouterr()) + caplog.text

    return run


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def test_demo(command, tmp_path):
    output = command("demo --frames 2")
    assert float(output.split("\nNMSE ")[1].split()[0]) < -29
    assert "16 estimates" in output
    assert (tmp_path / "nbaomp-demo.png").read_bytes()[1:4] == b"PNG"


class TestEstimate:
    def test_channels_are_sounded_and_scored(self, command, rng, small):
        h = np.stack([random_channel(rng, small, paths, (0.3, 2)) for paths in (1, 2)])
        np.savez("in.npz", h=h, **BAND)
        output = command("estimate in.npz -o out.npz --snr 30 --pilots 12")
        out = np.load("out.npz")
        assert f"NMSE {db(np.mean([error(*pair) for pair in zip(out['channel'], h, strict=True)])):.2f} dB" in output
        assert out["nmse_db"].max() < -40
        assert np.isnan(out["range"]).tolist() == np.isnan(out["sin_angle"]).tolist() == [[False, True], [False, False]]

    def test_pilots_from_matlab_with_a_broken_frame(self, command, rng, small):
        y = np.stack([observe(rng, small, spherical_wave(small, point(0.4, 0.5)), 30)] * 3)
        y[1, 5, 2] = np.nan
        scipy.io.savemat("in.mat", {"y": y, "weights": small.weights, **BAND})
        assert "frame 1 holds NaN" in command("estimate in.mat -o out.mat --method nba-omp --paths 1")
        out = scipy.io.loadmat("out.mat")
        assert out["sin_angle"][:, 0] == pytest.approx([0.4, np.nan, 0.4], abs=1 / 64, nan_ok=True)
        assert np.isnan(out["channel"][1]).all()

    @pytest.mark.parametrize(
        ("line", "cause"),
        [
            ("estimate missing.npz -o out.npz", "missing.npz: No such file"),
            ("estimate in.npz -o in.npz", "also an input"),
            ("estimate in.npz -o no/out.npz", "does not exist"),
            ("estimate in.npz -o out.npz --ranges 5 1", "ranges"),
            ("replay in.npz -o out.npz", "carries no link"),
            ("record a --frames 0", "--frames"),
            ("sweep snr --trials 0 -o out", "--trials"),
            ("calibrate --at in.npz 1 2 -o out.npz", "in this order"),
        ],
    )
    def test_mistakes_get_one_line_and_change_nothing(self, command, tmp_path, line, cause):
        np.savez("in.npz", h=np.ones((8, 8)), **BAND)
        output = command(line, 1)
        assert cause in output
        assert output.count("\n") == 1
        assert [path.name for path in tmp_path.iterdir()] == ["in.npz"]


class TestCaptures:
    @pytest.fixture
    def samples(self, command):
        command(f"link {SMALL} -o link.json")
        command("record a --link link.json --frames 4 --snr 20 --path 30 0.5 --carrier-offset 0.3 --clock-offset 20")
        return np.fromfile("a.sigmf-data", np.complex64)

    def check(self, frames):
        assert np.load("out.npz")["sin_angle"][:, 0] == pytest.approx([0.5] * frames, abs=0.002)

    def test_the_papers_set_up_replays_with_nothing_else(self, command, link):
        command("record a --frames 2 --snr 10")
        command("replay a.sigmf-meta -o out.npz")
        for estimate in np.load("out.npz")["channel"]:
            assert db(nbaomp.nmse(estimate, nbaomp.Scene.random().channels(link)[0], link)) < -35

    def test_a_far_users_last_frame_is_whole(self, command):
        command(f"link {SMALL} -o link.json")
        command("record a --link link.json --frames 2 --snr 20 --path 30 100")
        command("replay a -o out.npz")
        self.check(2)

    @pytest.mark.parametrize("missing", [8 * 3000, 8 * 3000 + 3])
    def test_a_truncated_one_gives_its_whole_frames_and_a_warning(self, command, samples, tmp_path, missing):
        (tmp_path / "a.sigmf-data").write_bytes(samples.tobytes()[:-missing])
        assert "truncated" in command("replay a.sigmf-meta -o out.npz")
        self.check(3)

    @pytest.mark.parametrize("kind", ["cf32_le", "ci16_le", "ci16_be", "cu8", "raw", "raw ci16_le"])
    def test_other_peoples(self, command, samples, tmp_path, kind):
        parts = samples.view(np.float32) / np.abs(samples).max()
        data = {
            "ci16_le": (parts * 3e4).astype("<i2"),
            "ci16_be": (parts * 3e4).astype(">i2"),
            "cu8": (parts * 120 + 128).astype("u1"),
        }
        data.get(kind.split()[-1], parts).tofile("b.bin" if "raw" in kind else "b.sigmf-data")
        if "raw" in kind:
            command("replay b.bin --link link.json -o out.npz" + kind.replace("raw", "").replace(" ", " --datatype "))
        else:
            meta = {"global": {"core:datatype": kind, "core:version": "1.0.0"}, "captures": [], "annotations": []}
            (tmp_path / "b.sigmf-meta").write_text(json.dumps(meta))
            assert "--link" in command("replay b.sigmf-meta -o out.npz", 1)
            command("replay b.sigmf-meta --link link.json -o out.npz")
        self.check(4)

    def test_one_without_frames_says_so(self, command, samples):
        samples[::-1].tofile("b.bin")
        assert "no whole frame" in command("replay b.bin --link link.json -o out.npz", 1)

    def test_calibration_from_captures(self, command):
        command(f"link {SMALL} -o link.json")
        faults, places = "--link link.json --phase-error 20 --ripple 3 --carrier-offset 0.2", range(-70, 71, 20)
        for angle in places:
            command(f"record c{angle} {faults} --frames 2 --snr 35 --path {angle} 1 --seed {angle + 70}")
        command("calibrate -o cal.npz " + " ".join(f"--at {angle} 1 c{angle}.sigmf-meta" for angle in places))
        command(f"record a {faults} --frames 3 --snr 20 --path 30 0.5")
        command("replay a -o out.npz --calibration cal.npz")
        link, out = nbaomp.load_link("link.json"), np.load("out.npz")
        assert db(nbaomp.nmse(out["channel"][0], spherical_wave(link, point(0.5, 0.5)), link)) < -32


def test_a_codebook_goes_out_and_comes_back(command):
    command("link --antennas 16 --bits 3 --phases degrees -o beams.csv")
    command("link --codebook beams.csv -o link.json")
    assert np.allclose(nbaomp.load_link("link.json").weights, nbaomp.Link(16, bits=3).weights)


def test_gain(command):
    command("gain -o out")
    near = table("out/gain.csv")[3]
    assert (float(near["frequency"]), float(near["user_range"])) == (290e9, 6)
    assert [float(near["focus_range"]), float(near["peak_range"])] == pytest.approx([5.4, 5.4], abs=0.02)


class TestSweeps:
    QUICK = "sweep snr --values 0 20 --methods joint bspd crb"

    @pytest.mark.parametrize(
        ("axis", "values"), [("snr", "10"), ("bandwidth", "1e9 100e9"), ("pilots", "16"), ("range", "2")]
    )
    def test_all_methods_on_every_axis(self, command, tmp_path, axis, values):
        command(f"sweep {axis} --values {values} --trials 2 --workers 1 -o out")
        rows = {row["method"]: row for row in table(f"out/{axis}.csv")}
        errors = {method: float(row["nmse_db"]) for method, row in rows.items()}
        assert rows.keys() == CURVES.keys()
        assert errors["crb"] - 4 < errors["joint"] < errors["mmse"] < errors["ls"] < errors["nf-omp"]
        assert errors["joint"] + 10 < errors["mmse-positions"] < errors["nba-omp"] < errors["bspd"]
        assert errors["ls"] == pytest.approx(-10, abs=0.2)
        assert (rows["ls"]["pilots"], rows["mmse"]["knowledge"]) == ("256", "true covariance")
        assert all(float(r["nmse_db_low"]) <= float(r["nmse_db"]) <= float(r["nmse_db_high"]) for r in rows.values())
        assert (tmp_path / "out" / f"{axis}.png").stat().st_size > 10000

    def test_the_numbers_are_the_same_alone_in_processes_resumed_and_on_dask(self, command, tmp_path):
        command(f"{self.QUICK} --trials 6 --workers 1 -o alone")
        call(*NBAOMP, *f"{self.QUICK} --trials 4 --workers 2 -o resumed".split())
        (journal,) = (tmp_path / "resumed" / "trials").iterdir()
        journal.write_bytes(journal.read_bytes()[:-20])
        assert "3/6" in command(f"{self.QUICK} --trials 6 --workers 1 -o resumed")
        distributed = pytest.importorskip("distributed")
        with distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster:
            command(f"{self.QUICK} --trials 6 --dask {cluster.scheduler_address} -o dask")
        assert table("alone/snr.csv") == table("resumed/snr.csv") == table("dask/snr.csv")

    def test_downlink(self, command):
        command("downlink --trials 2 --workers 1 -o out")
        assert [
            float(row["share_of_true"]) > 0.95 for row in table("out/downlink.csv") if row["method"] == "joint"
        ] == [True] * 2


class TestInterrupts:
    """How long these take is in `benchmarks.interrupts`."""

    def test_a_sweep_keeps_its_trials(self, tmp_path):
        with started(
            *NBAOMP, "sweep", "snr", "--values", 10, "--trials", 10000, "--workers", 2, "-o", tmp_path
        ) as process:
            wait_for(lambda: any(path.read_text().count("\n") > 2 for path in tmp_path.glob("trials/*")))
            output, _ = interrupt(process)
        assert (process.returncode, "Traceback" in output) == (130, False)
        assert [path.name for path in tmp_path.iterdir()] == ["trials"]

    @pytest.mark.parametrize("how", ["interrupt", "kill"])
    def test_a_recording_replays(self, command, tmp_path, how):
        command(f"link {SMALL} -o link.json")
        data = tmp_path / "a.sigmf-data"
        with started(*NBAOMP, "record", "a", "--link", "link.json", "--frames", 20000, "--path", 30, 0.5) as process:
            wait_for(lambda: data.exists() and data.stat().st_size > 200000)
            interrupt(process) if how == "interrupt" else process.send_signal(signal.SIGKILL)
        assert process.returncode == (130 if how == "interrupt" else -9)
        command("replay a -o out.npz --ranges 0.3 1")
        assert np.load("out.npz")["sin_angle"][:2, 0] == pytest.approx([0.5] * 2, abs=0.01)

    def test_a_killed_logger_keeps_its_estimates(self, tmp_path):
        script = """
from gnuradio import blocks, gr, nbaomp
graph, sink = gr.top_block(), nbaomp.estimator_sink(nbaomp.Link(16, subcarriers=16), "ls")
graph.connect(blocks.null_source(64), sink)
graph.msg_connect(sink, "estimate", nbaomp.estimate_logger("log"), "estimate")
graph.run()
"""
        with started(sys.executable, "-c", script, cwd=tmp_path):
            wait_for(lambda: (tmp_path / "log").exists() and (tmp_path / "log").stat().st_size > 50000)
        frames = nbaomp.load_log(tmp_path / "log")["frame"]
        assert frames.tolist() == list(range(max(len(frames), 10)))


class TestDoctor:
    def shadow(self, tmp_path, files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(text)
        return at_home(tmp_path, PYTHONPATH=tmp_path)

    def test_blocks_that_grc_does_not_find(self, tmp_path):
        output = call(*NBAOMP, "doctor", env=at_home(tmp_path))
        assert "ok    GNU Radio 3.10" in output
        assert "nbaomp register" in output or "GRC finds the blocks" in output  # the latter after a system-wide install

    def test_a_numpy_that_gnu_radio_was_not_built_for(self, tmp_path):
        environment = self.shadow(tmp_path, {"numpy/__init__.py": "__version__ = '9.0'"})
        assert "NumPy mismatch: this Python has 9.0" in call(*NBAOMP, "doctor", env=environment, status=1)

    def test_an_unoptimised_blas(self, tmp_path):
        fake = (
            "import contextlib\n__version__ = '3'\nthreadpool_limits = contextlib.nullcontext\nthreadpool_info = list"
        )
        assert "unoptimised BLAS" in call(*NBAOMP, "doctor", env=self.shadow(tmp_path, {"threadpoolctl.py": fake}))
