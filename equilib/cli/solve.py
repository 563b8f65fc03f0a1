"""`equilib solve`."""

import argparse
import sys
from contextlib import redirect_stdout
from typing import Any

from equilib import algorithms, files, linsolvers
from equilib.cli import inputs, roads
from equilib.driver.solver import solve
from equilib.errors import InvalidOption
from equilib.problems.roads.wardrop import Wardrop
from equilib.problems.vi import VI

_ALL_VERSION = 1  # Of the JSON that --all prints.


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="solve one problem",
        epilog="example: equilib solve ev-charging players=200 --algorithm log-ipm:steps=paper",
    )
    parser.add_argument(
        "problem", help="a gallery name, or a .json, .npz, .mat, .tntp or .csv file"
    )
    parser.add_argument("parameters", nargs="*", metavar="KEY=VALUE", help="see: equilib list")
    inputs.add_methods(parser, "--algorithm", "--linsolver", default="auto")
    inputs.add_limits(parser, tol=1e-8)
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    parser.add_argument("--verbose", action="store_true", help="print an iteration table")
    parser.add_argument("--json", action="store_true", help="print the solution as JSON")
    parser.add_argument("--output", metavar="FILE", help="save it as .json, .npz, .mat or .csv")
    parser.add_argument("--plot", metavar="FILE", help="draw it in a .png, .pdf or .svg file")
    parser.add_argument("--all", action="store_true", help="look for all of its equilibria")
    parser.add_argument("--most", type=int, metavar="N", help="with --all, stop at so many")
    roads.add_flags(parser)
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    sources = [arguments.problem, arguments.trips, arguments.nodes]
    for path, suffixes in (
        (arguments.output, files.WRITABLE),
        (arguments.plot, inputs.PICTURES),
        (arguments.flows, (".csv", ".tntp")),
        (arguments.skims, (".csv",)),
    ):
        if path is not None:
            inputs.require_writable(path, suffixes, sources)
            sources.append(path)
    for flag in roads.FLAGS:
        if getattr(arguments, flag) not in (None, False) and arguments.trips is None:
            flag = flag.replace("_", "-")
            raise InvalidOption(f"--{flag} is for a road network, given with --trips.")
    if arguments.nodes and not arguments.plot:
        raise InvalidOption("--nodes is for the map that --plot draws.")
    if arguments.most is not None and not arguments.all:
        raise InvalidOption("--most is for the search that --all makes.")
    if arguments.all:
        return _solve_all(arguments)
    if arguments.trips is None:
        return _solve(
            arguments, inputs.problem(arguments.problem, inputs.keywords(arguments.parameters))
        )
    return (
        _solve(arguments, roads.as_vi(arguments))
        if roads.needs_vi(arguments)
        else roads.run(arguments)
    )


def _options(arguments: argparse.Namespace) -> dict[str, Any]:
    options = {
        k: getattr(arguments, k) for k in ("tol", "max_iter", "time_limit", "verbose", "threads")
    }
    options["algorithm"] = inputs.method(arguments.algorithm, algorithms.get)
    options["linsolver"] = inputs.method(arguments.linsolver, linsolvers.get)
    return options


def _solve_all(arguments: argparse.Namespace) -> int:
    from equilib.enumeration.search import solve_all

    for flag in "output", "plot", "trips":
        if getattr(arguments, flag) is not None:
            raise InvalidOption(
                f"--{flag} is for one solution. With --all, --json prints them all."
            )
    problem = inputs.problem(arguments.problem, inputs.keywords(arguments.parameters))
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        found = solve_all(problem, most=arguments.most, **_options(arguments))
    if arguments.json:
        from equilib.files import documents, json_file

        tree: dict[str, Any] = {"kind": "equilibria", "version": _ALL_VERSION}
        tree |= {"complete": found.complete, "message": found.message}
        tree |= {"notes": list(found.notes), "equilibria": [documents.to_tree(s) for s in found]}
        print(json_file.dumps(tree, ensure_ascii=True))
    else:
        print(problem, found, sep="\n")
    return 0 if found else 1


def _solve(arguments: argparse.Namespace, problem: VI) -> int:
    nodes, options = roads.places(arguments), _options(arguments)
    more: dict[str, Any] = {}
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        if arguments.optimum and isinstance(problem, Wardrop):
            from equilib.studies.optimum import system_optimum

            found = system_optimum(problem, **options)
            solution, problem = found.optimum, problem.with_tolls(found.tolls)
            more |= {"price_of_anarchy": found.price_of_anarchy, "marginal_tolls": found.tolls}
        else:
            solution = solve(problem, **options)
    if arguments.json:
        from equilib.files import documents, json_file

        if isinstance(problem, Wardrop):
            more["relative_gap"] = problem.relative_gap(solution.x, solution.nu)
            more["link_flows"] = problem.link_flows(solution.x)
        print(json_file.dumps(documents.to_tree(solution) | more, ensure_ascii=True))
    else:
        print(problem, solution, sep="\n")
        if more:
            print(f"  price of anarchy  {more['price_of_anarchy']:.6g}")
    if arguments.output:
        files.save(solution, arguments.output)
    if (arguments.flows or arguments.skims) and solution.traffic is not None:
        roads.save(arguments, solution.traffic, more.get("marginal_tolls", 0.0))
    if arguments.plot:
        from equilib import plots

        if nodes and isinstance(problem, Wardrop):
            with inputs.panels(arguments.plot, 1, columns=1, size=(8, 8)) as (whole,):
                plots.flow_map(problem, solution, nodes, whole)
        else:
            with inputs.panels(arguments.plot, 2) as (left, right):
                plots.solution(problem, solution, left)
                plots.residuals(solution, right)
    return 0 if solution.solved else 1
