"""`equilib compare`."""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

from equilib import algorithms, linsolvers
from equilib.cli import inputs
from equilib.errors import InvalidOption

_MOST_DRAWN = 6  # Problems. More rows of panels would be too small to read.


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "compare",
        help="run several methods on several problems",
        epilog="example: equilib compare market market:players=200 --algorithms log-ipm fbs",
    )
    parser.add_argument("problems", nargs="+", help="files, or gallery NAME[:KEY=VALUE...]")
    inputs.add_methods(parser, "--algorithms", "--linsolvers", nargs="+", default=["auto"])
    parser.add_argument(
        "--stop",
        choices=["residual", "distance"],
        default="residual",
        help="what --tol limits: the residual (default), or the distance from the answer",
    )
    inputs.add_limits(parser, tol=1e-6)
    parser.add_argument(
        "--repeats",
        type=int,
        default=3,
        metavar="N",
        help="timed runs of each; default: %(default)s",
    )
    parser.add_argument("--workers", type=int, default=1, metavar="N", help="processes to run in")
    parser.add_argument(
        "--checkpoint", metavar="FILE", help="save each row here, and resume from it"
    )
    parser.add_argument(
        "--output", action="append", default=[], metavar="FILE", help="a .csv, .json or .tex file"
    )
    parser.add_argument("--plot", metavar="FILE", help="a .png, .pdf or .svg file")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    from equilib.studies.compare import compare
    from equilib.studies.comparison import SUFFIXES

    sources = [*arguments.problems, arguments.checkpoint]
    for path in arguments.output:
        inputs.require_writable(path, SUFFIXES, sources)
    if arguments.plot:
        inputs.require_writable(arguments.plot, inputs.PICTURES, sources)
    if arguments.workers < 1:
        raise InvalidOption("--workers must be at least 1.")
    problems = {}
    for word in arguments.problems:
        source, *parameters = word.split(":") if "=" in word.partition(":")[2] else [word]
        problems[word] = inputs.problem(source, inputs.keywords(parameters))
    pool = None
    if arguments.workers > 1:
        pool = ProcessPoolExecutor(arguments.workers, multiprocessing.get_context("spawn"))
    try:
        comparison = compare(
            problems,
            [inputs.method(word, algorithms.get) for word in arguments.algorithms],
            [inputs.method(word, linsolvers.get) for word in arguments.linsolvers],
            executor=pool,
            **{
                key: getattr(arguments, key)
                for key in ("stop", "tol", "repeats", "max_iter", "time_limit", "checkpoint")
            },
        )
    finally:
        if pool is not None:
            pool.shutdown(cancel_futures=True)
    print(comparison)
    for path in arguments.output:
        comparison.save(path)
    if arguments.plot:
        from equilib import plots

        drawn = list(problems)[:_MOST_DRAWN]
        with inputs.panels(arguments.plot, 2 * len(drawn) + 2) as axes:
            for k, label in enumerate(drawn):
                plots.convergence(comparison, "iteration", label, axes[2 * k])
                plots.convergence(comparison, "time", label, axes[2 * k + 1])
            plots.scaling(comparison, ax=axes[-2])
            plots.performance_profile(comparison, ax=axes[-1])
    return 0 if all(row.succeeded for row in comparison) else 1
