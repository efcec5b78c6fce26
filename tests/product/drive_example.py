"""Run a compiled window example in the current folder, work its controls, and check what it shows."""

import importlib
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks
from PyQt5 import QtGui, QtWidgets

name = sys.argv[1]
sys.path.insert(0, "")
application = QtWidgets.QApplication([])
graph = getattr(importlib.import_module(name), name)()
stores = {}
for judge in ("meter_nf_omp", "meter_joint", "meter_true") if name == "downlink" else ("scorer",):
    stores[judge] = blocks.message_debug()
    graph.msg_connect(getattr(graph, judge), "score", stores[judge], "store")


def scores(judge):
    return [pmt.to_python(stores[judge].get_message(i)) for i in range(stores[judge].num_messages())]


def run_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        application.processEvents()
        time.sleep(0.01)


def drawn_near(x, y):
    points = graph.display.widget._estimated.getData()
    return len(points[0]) and np.hypot(points[0] - x, points[1] - y).min() < 0.5


graph.start()
graph.show()
if name == "downlink":
    run_until(lambda: all(scores(judge) for judge in stores))
    nf_omp, joint, true = (scores(judge)[0]["sum_rate"] for judge in stores)
    assert nf_omp < 0.95 * true < joint
    graph.set_beams("true-time-delay")
    run_until(lambda: scores("meter_joint")[-1]["sum_rate"] > 1.5 * joint)
else:
    run_until(lambda: len(scores("scorer")) >= (16 if name == "eight_users" else 4))
    assert max(score["nmse_db"] for score in scores("scorer")) < -25
if name == "live":
    run_until(lambda: drawn_near(4.24, 4.24))
    graph.set_angle(-60)
    graph.set_distance(3)
    graph.set_snr(30)
    run_until(lambda: drawn_near(-2.6, 1.5) and scores("scorer")[-1]["nmse_db"] < -45)

    # With the screen frozen the link goes on, and nothing piles up.
    count, deadline = len(scores("scorer")), time.monotonic() + 60
    while stores["scorer"].num_messages() < count + 40:
        assert time.monotonic() < deadline
        time.sleep(0.05)
    assert graph.display.nmsgs(pmt.intern("estimate")) < 10
    for wrong in (pmt.PMT_T, pmt.to_pmt({"user": 0}), pmt.cons(pmt.make_dict(), pmt.PMT_NIL)):
        for port in ("estimate", "truth", "score"):
            graph.display._post(pmt.intern(port), wrong)
    run_until(lambda: graph.display.bad_messages == 9)
if hasattr(graph, "display"):
    run_until(lambda: len(graph.display.widget._estimated.getData()[0]))
    image = graph.display.widget.grab().toImage().convertToFormat(QtGui.QImage.Format_RGB32)
    pixels = np.frombuffer(image.bits().asstring(image.byteCount()), np.uint32)
    assert (pixels == 0xFF0072B2).sum() > 100  # the first user's colour
graph.stop()
graph.wait()
print("checked", flush=True)
