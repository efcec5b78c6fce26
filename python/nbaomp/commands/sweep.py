"""`nbaomp sweep`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from functools import partial

from ..model import checks
from ..studies import sweep
from ..studies.runner import run_trials
from ..studies.trials import CURVES, run_trial
from .options import add_trials, check_trials, print_table
from .publish import publish


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("axis", choices=sweep.AXES)
    add_trials(parser)
    parser.add_argument(
        "--methods", nargs="+", choices=CURVES, default=list(CURVES), metavar="NAME", help=", ".join(CURVES)
    )
    parser.add_argument("--values", type=float, nargs="+", metavar="X", help="along the axis: dB, Hz, pilots or m")


def run(arguments: Namespace) -> None:
    check_trials(arguments)
    for value in arguments.values or ():
        checks.real("--values", value)
    axis, methods = sweep.AXES[arguments.axis], tuple(dict.fromkeys(arguments.methods))
    points = sweep.points_of(arguments.axis, arguments.values, arguments.snr)
    trial, settings = partial(run_trial, points, methods, arguments.seed), repr((points, methods, arguments.seed))
    samples = run_trials(trial, arguments.trials, settings, arguments.output, arguments.workers, arguments.dask)
    rows = sweep.summarise(points, methods, samples)
    table = []
    for method in methods:
        curve = [row for row in rows if row["method"] == method]
        pilots = curve[0]["pilots"] if curve[0]["pilots"] == curve[-1]["pilots"] else "P"
        table.append([method, pilots, curve[0]["knowledge"], *(f"{row['nmse_db']:.1f}" for row in curve)])
    print(f"NMSE (dB) against {axis.label}")
    print_table(
        ["method", "pilots", "knows", *(f"{getattr(point, axis.field) / axis.unit:g}" for point in points)], table
    )
    publish(arguments.output, arguments.axis, rows, sweep.plot(arguments.axis, points, rows))
