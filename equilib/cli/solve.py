"""`equilib solve`."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from equilib import algorithms, files, linsolvers
from equilib._support.disk import write_csv, write_text
from equilib.cli import inputs
from equilib.driver.solution import Solution
from equilib.driver.solver import solve
from equilib.errors import InvalidOption
from equilib.problems.roads.wardrop import Wardrop

_FLOWS_VERSION = 1


def add_to(commands: Any) -> None:
    parser = commands.add_parser(
        "solve",
        help="solve one problem",
        epilog="example: equilib solve ev-charging players=200 --algorithm log-ipm:steps=paper",
    )
    parser.add_argument("problem", help="a gallery name, or a .json, .npz, .mat or .tntp file")
    parser.add_argument("parameters", nargs="*", metavar="KEY=VALUE", help="see: equilib list")
    inputs.add_methods(parser, "--algorithm", "--linsolver", default="auto")
    inputs.add_limits(parser, tol=1e-8)
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    parser.add_argument("--verbose", action="store_true", help="print an iteration table")
    parser.add_argument("--json", action="store_true", help="print the solution as JSON")
    parser.add_argument("--output", metavar="FILE", help="save it as .json, .npz, .mat or .csv")
    parser.add_argument("--plot", metavar="FILE", help="draw it in a .png, .pdf or .svg file")
    parser.add_argument("--trips", metavar="FILE", help="the trips for a TNTP road network")
    parser.add_argument("--flows", metavar="FILE", help="save its link flows as .csv or .tntp")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    sources = [arguments.problem, arguments.trips]
    for path, suffixes in (
        (arguments.output, files.WRITABLE),
        (arguments.plot, inputs.PICTURES),
        (arguments.flows, (".csv", ".tntp")),
    ):
        if path is not None:
            inputs.require_writable(path, suffixes, sources)
            sources.append(path)
    problem = inputs.problem(
        arguments.problem, inputs.keywords(arguments.parameters), arguments.trips
    )
    if arguments.flows and not isinstance(problem, Wardrop):
        raise InvalidOption("--flows is for a road network, given with --trips.")
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        solution = solve(
            problem,
            inputs.method(arguments.algorithm, algorithms.get),
            inputs.method(arguments.linsolver, linsolvers.get),
            tol=arguments.tol,
            max_iter=arguments.max_iter,
            time_limit=arguments.time_limit,
            verbose=arguments.verbose,
            threads=arguments.threads,
        )
    roads: dict[str, Any] = {}
    if isinstance(problem, Wardrop):
        roads["relative_gap"] = problem.relative_gap(solution.x, solution.nu)
        roads["link_flows"] = problem.link_flows(solution.x)
    if arguments.json:
        from equilib.files import documents, json_file

        print(json_file.dumps(documents.to_tree(solution) | roads, ensure_ascii=True))
    else:
        print(problem, solution, sep="\n")
        if roads and solution.certificate is None:
            print(f"  relative gap  {roads['relative_gap']:.1e}")
    if arguments.output:
        files.save(solution, arguments.output)
    if arguments.flows and isinstance(problem, Wardrop):
        _write_flows(problem, solution, arguments.flows)
    if arguments.plot:
        from equilib import plots

        with inputs.panels(arguments.plot, 2) as (left, right):
            plots.solution(problem, solution, left)
            plots.residuals(solution, right)
    return 0 if solution.solved else 1


def _write_flows(roads: Wardrop, solution: Solution, path: str) -> None:
    flows, network = roads.link_flows(solution.x), roads.network
    columns = network.tail, network.head, flows, roads.link_costs(flows), roads.tolls(solution.nu)
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    if Path(path).suffix.lower() == ".csv":
        header = "from", "to", "volume", "cost", "toll", "version"
        write_csv(path, header, ((*row, _FLOWS_VERSION) for row in rows))
    else:  # TNTP's own flow format, which has no place for more.
        lines = ["From\tTo\tVolume\tCost", *("\t".join(map(repr, row[:4])) for row in rows)]
        write_text(path, "\n".join(lines) + "\n")
