"""Starting a flowgraph takes no lock that a thread holds while it loads a library."""

import sys

from shell import call

SCRIPT = """
import _bz2, ctypes, shutil, threading, time
import threadpoolctl
from gnuradio import blocks, gr, nbaomp

def refuse(self):
    raise SystemExit("Python code would run under the dynamic loader's lock")

threadpoolctl.ThreadpoolController._find_libraries_with_dl_iterate_phdr = refuse
link, graph = nbaomp.Link(antennas=16, subcarriers=32), gr.top_block()
graph.connect(nbaomp.pilot_source(link, 2), nbaomp.pilot_beamformer(link), blocks.null_sink(8 * 16))
copies = [shutil.copy(_bz2.__file__, f"./copy{n}.so") for n in range(100)]
loader = threading.Thread(target=lambda: [(ctypes.CDLL(copy), time.sleep(0.002)) for copy in copies])
loader.start()
graph.run()
loader.join()

from gnuradio.nbaomp.estimation import blas
with blas.one_thread():
    print("threads", {pool["num_threads"] for pool in blas._controller().info() if pool["user_api"] == "blas"})
"""


def test_a_flowgraph_starts_while_another_thread_loads_libraries(tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    assert "threads {1}" in call(sys.executable, "-c", SCRIPT, cwd=tmp_path)


HANDED_OVER = """
from concurrent.futures import ThreadPoolExecutor
from gnuradio.nbaomp.estimation import blas

def threads():
    return max(pool["num_threads"] for pool in blas._controller().info() if pool["user_api"] == "blas")

before, first, second = threads(), ThreadPoolExecutor(1), ThreadPoolExecutor(1)
for holder, releaser in (first, second), (second, first), (first, first), (second, second):
    holder.submit(blas.hold).result()
    assert threads() == 1
    releaser.submit(blas.release).result()
    assert threads() == before
"""


def test_any_thread_may_lift_the_limit_that_another_has_set(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    call(sys.executable, "-c", HANDED_OVER)
