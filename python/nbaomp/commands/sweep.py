"""`nbaomp sweep`."""

from __future__ import annotations

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from functools import partial

from ..files.units import question_band
from ..model import checks
from ..studies import sweep
from ..studies.runner import run_trials
from ..studies.trials import CURVES, run_trial, usable
from .options import add_trials, check_trials, distance, frequency, print_table
from .publish import publish
from .studying import add_point, describe, point_of


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("axis", choices=sweep.AXES)
    add_trials(parser)
    parser.add_argument("--methods", nargs="+", choices=CURVES, metavar="NAME", help=f"default: {', '.join(CURVES)}")
    parser.add_argument(
        "--values", nargs="+", metavar="X", help="along the axis: dB, hertz, pilots, metres, degrees or a share"
    )
    add_point(parser)


def _value(axis: str, text: str, carrier: float) -> float:
    try:
        value = {"bandwidth": frequency, "range": distance}.get(axis, float)(text)
        if axis == "bandwidth":
            question_band(carrier, value)
        return checks.real("each", value)
    except (ArgumentTypeError, ValueError) as error:
        raise ValueError(f"--values: {error}") from None


def run(arguments: Namespace) -> None:
    check_trials(arguments)
    axis, base = sweep.AXES[arguments.axis], point_of(arguments, arguments.seed)
    values = [_value(arguments.axis, text, base.link.carrier) for text in arguments.values or ()]
    points = sweep.points_of(arguments.axis, values, base)
    methods = (
        tuple(dict.fromkeys(arguments.methods))
        if arguments.methods
        else usable(points[0], sweep.HARDWARE.get(arguments.axis, CURVES))
    )
    print(describe(base), flush=True)
    trial = partial(run_trial, points, methods, arguments.seed)
    settings = repr(([point.digest() for point in points], methods, arguments.seed))
    samples = run_trials(trial, arguments.trials, settings, arguments.output, arguments.workers, arguments.dask)
    rows = sweep.summarise(points, methods, samples)
    table = []
    for method in methods:
        curve = [row for row in rows if row["method"] == method]
        pilots = curve[0]["pilots"] if curve[0]["pilots"] == curve[-1]["pilots"] else "P"
        table.append([method, pilots, curve[0]["knowledge"], *(f"{row['nmse_db']:.1f}" for row in curve)])
    print(f"NMSE (dB) against {axis.label}")
    print_table(["method", "pilots", "knows", *(f"{axis.of(point):g}" for point in points)], table)
    publish(arguments.output, arguments.axis, rows, sweep.plot(arguments.axis, points, rows))
