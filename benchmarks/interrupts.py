"""Seconds from Ctrl-C to the end of each command that runs for long, and of each example that needs no radio."""

import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from gnuradio import nbaomp

from tests.shell import NBAOMP, at_home, grcc, interrupt, started

from .common import Figure, sounded

ROOT = Path(__file__).parents[1]
COMMANDS = {
    "demo --frames 100000": 3,
    "estimate many.npz -o out.npz": 3,
    "record long --frames 3000": 3,
    "replay long -o out.npz": 2,
    "calibrate --at 0 5 long -o out.npz": 1,
    "gain -o out": 1.5,
    "sweep snr --trials 10000 -o out": 4,
    "downlink --trials 10000 -o out": 3,
    "doctor": 0.5,
}
EXAMPLES = [path.stem for path in sorted(ROOT.glob("examples/*.grc")) if not path.stem.startswith(("usrp", "soapy"))]


def measure() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, link = Path(name), nbaomp.Link()
        environment = at_home(folder, GRC_BLOCKS_PATH=ROOT / "grc", QT_QPA_PLATFORM="offscreen")
        grcc(sys.executable, folder, *(ROOT / "examples" / f"{example}.grc" for example in EXAMPLES), env=environment)
        y = np.tile(sounded(link, nbaomp.Scene.random(), 1)[0], (2000, 1, 1))
        np.savez(folder / "many.npz", y=y, weights=link.weights, carrier=link.carrier, bandwidth=link.bandwidth)
        runs = [(line.split()[0], [*NBAOMP, *line.split()], after) for line, after in COMMANDS.items()]
        runs += [(f"{example}.grc", [sys.executable, f"{example}.py"], 6) for example in EXAMPLES]
        runs.append(("read_estimates.py", [sys.executable, ROOT / "examples" / "read_estimates.py"], 1))
        for label, command, after in runs:
            with started(*command, cwd=folder, env=environment) as process:
                time.sleep(after)
                running = process.poll() is None
                output, taken = interrupt(process) if running else ("", np.nan)
            yield Figure(label, np.nan if "Traceback" in output else taken, most=2)
        parts = [file for _, _, files in os.walk(folder) for file in files if file.endswith(".part")]
        yield Figure("files left half written", len(parts) + (not _whole(folder / "out.npz")), most=0)


def _whole(results: Path) -> bool:
    """Whether an interrupted command has kept whole frames, if it has kept any."""
    if not results.exists():
        return True
    with np.load(results) as kept:
        return len(kept["channel"]) == len(kept["frame"]) > 0 and bool(kept["channel"][-1].any())
