"""Each way to install, used from outside the source tree by a user with an empty home folder."""

import shutil
import sys
import zipfile

import numpy as np
import pytest
from gnuradio.nbaomp.commands.installation import companion_python

from shell import at_home, call, grcc
from support import ROOT

PYTHON = companion_python()
EXAMPLE = ROOT / "examples" / "one_user.grc"


@pytest.fixture
def source(tmp_path):
    junk = shutil.ignore_patterns(".*", "build", "dist", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=junk)


def use(command, home, environment):
    np.savez(home / "in.npz", h=np.ones((16, 16)), carrier=300e9, bandwidth=1e9)
    # Every installation compiles its own kernels. `nba-omp` has few, and `joint` would take a minute.
    demo = "demo", "--frames", 1, "--users", 1, "--method", "nba-omp"
    assert "NMSE" in call(command, *demo, cwd=home, env=environment)
    assert "NMSE" in call(command, "estimate", "in.npz", "-o", "out.npz", "--method", "ls", cwd=home, env=environment)
    call(command, "register", cwd=home, env=environment)
    grcc(PYTHON, home, EXAMPLE, env=environment)
    assert "nbaomp.estimator_sink" in (home / "one_user.py").read_text()
    assert "ok    GRC finds the blocks" in call(command, "doctor", cwd=home, env=environment)
    call(command, "register", "--remove", cwd=home, env=environment)
    assert not [*home.glob(".*/**/*nbaomp*")]


@pytest.mark.timeout(400)
def test_cmake_into_a_prefix(source, tmp_path):
    home, build, prefix = tmp_path / "home", tmp_path / "build", tmp_path / "prefix"
    home.mkdir()
    environment = at_home(home)
    # This Python has the required packages, which on a user's machine the system provides.
    call(
        "cmake", "-S", source, "-B", build, f"-DCMAKE_INSTALL_PREFIX={prefix}", f"-DPYTHON_EXECUTABLE={sys.executable}"
    )
    assert "100% tests passed" in call("ctest", "-R", "core/link$", cwd=build, env=environment)
    call("make", "install", cwd=build)
    shutil.rmtree(source / "python")
    assert len([*prefix.glob("share/gnuradio/grc/blocks/*.yml")]) == len([*ROOT.glob("grc/*.yml")])
    assert f"in {prefix}" in call(prefix / "bin" / "nbaomp", "doctor", env=environment)
    use(prefix / "bin" / "nbaomp", home, environment)
    call("make", "uninstall", cwd=build)
    assert not [path for path in prefix.rglob("*") if path.is_file()]


@pytest.mark.timeout(400)
def test_pip_from_git_and_from_a_wheel(source, tmp_path):
    home, venv = tmp_path / "home", tmp_path / "venv"
    home.mkdir()
    call(PYTHON, "-m", "venv", "--system-site-packages", "--without-pip", venv)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin" / "python"]
    for words in (["init"], ["add", "."], ["-c", "user.name=t", "-c", "user.email=t@example.org", "commit", "-m", "t"]):
        call("git", *words, cwd=source, env=at_home(home))
    call(*pip, "wheel", "--no-deps", "-w", tmp_path, source)
    (wheel,) = tmp_path.glob("*.whl")
    packed = set(zipfile.ZipFile(wheel).namelist())
    assert "gnuradio/__init__.py" not in packed
    assert {f"gnuradio/{path.relative_to(ROOT / 'python')}" for path in ROOT.glob("python/nbaomp/**/*.py")} <= packed

    call(*pip, "install", "--no-compile", f"git+file://{source}")
    shutil.rmtree(source)
    assert not [*venv.glob("lib/*/site-packages/numpy*")]
    assert f"in {venv}" in call(venv / "bin" / "nbaomp", "doctor", env=at_home(home))
    call(*pip, "uninstall", "--yes", "gr-nbaomp")
    assert not (venv / "bin" / "nbaomp").exists()

    call(*pip, "install", wheel)
    call(venv / "bin" / "python", "-c", "import gnuradio.nbaomp.estimation.joint.joint", env=at_home(home))
    use(venv / "bin" / "nbaomp", home, at_home(home))

    settings = venv / "pyvenv.cfg"  # the same environment, cut off from GNU Radio
    settings.write_text(settings.read_text().replace("system-site-packages = true", "system-site-packages = false"))
    assert "wrong Python" in call(venv / "bin" / "nbaomp", "doctor", env=at_home(home), status=1)
