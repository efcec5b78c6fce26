"""`nbaomp downlink`."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from functools import partial

from ..model import checks
from ..studies import downlink
from ..studies.runner import run_trials
from ..studies.trials import usable
from .options import add_trials, check_trials, print_table
from .publish import publish
from .studying import add_point, describe, point_of


def configure(parser: ArgumentParser) -> None:
    add_trials(parser)
    parser.add_argument("--users", type=int, default=8, metavar="K", help="default: 8")
    add_point(parser)


def run(arguments: Namespace) -> None:
    check_trials(arguments)
    point, users = point_of(arguments, arguments.seed), checks.integer("--users", arguments.users, 1, checks.MAX_USERS)
    methods = usable(point, downlink.METHODS)
    print(describe(point), flush=True)
    trial = partial(
        downlink.run_trial, users, point.snr_db, arguments.seed, link=point.link, ranges=point.ranges, methods=methods
    )
    settings = f"downlink {point.digest(), methods, users, arguments.seed}"
    samples = run_trials(trial, arguments.trials, settings, arguments.output, arguments.workers, arguments.dask)
    rows = downlink.summarise(point, methods, users, samples)
    print_table(
        ["beams", "method", "pilots", "knows", "sum rate (bit/s/Hz)", "of the true channel's"],
        [
            [r["beams"], r["method"], r["pilots"], r["knowledge"], f"{r['sum_rate']:.2f}", f"{r['share_of_true']:.1%}"]
            for r in rows
        ],
    )
    publish(arguments.output, "downlink", rows, downlink.plot(rows))
