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
from equilib.problems.roads.tntp import read_nodes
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
    parser.add_argument(
        "--nodes", metavar="FILE", help="its TNTP node file, for --plot to draw a map"
    )
    parser.add_argument("--optimum", action="store_true", help="find its system optimum instead")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> int:
    sources = [arguments.problem, arguments.trips, arguments.nodes]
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
    for flag in ("flows", "nodes", "optimum"):
        if getattr(arguments, flag) and not isinstance(problem, Wardrop):
            raise InvalidOption(f"--{flag} is for a road network, given with --trips.")
    if arguments.nodes and not arguments.plot:
        raise InvalidOption("--nodes is for the map that --plot draws.")
    nodes = read_nodes(arguments.nodes) if arguments.nodes else None
    options = {
        k: getattr(arguments, k) for k in ("tol", "max_iter", "time_limit", "verbose", "threads")
    }
    options["algorithm"] = inputs.method(arguments.algorithm, algorithms.get)
    options["linsolver"] = inputs.method(arguments.linsolver, linsolvers.get)
    roads: dict[str, Any] = {}
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        if arguments.optimum and isinstance(problem, Wardrop):
            from equilib.studies.optimum import system_optimum

            found = system_optimum(problem, **options)
            solution, problem = found.optimum, problem.with_tolls(found.tolls)
            roads |= {"price_of_anarchy": found.price_of_anarchy, "marginal_tolls": found.tolls}
        else:
            solution = solve(problem, **options)
    if arguments.json:
        from equilib.files import documents, json_file

        if isinstance(problem, Wardrop):
            roads["relative_gap"] = problem.relative_gap(solution.x, solution.nu)
            roads["link_flows"] = problem.link_flows(solution.x)
        print(json_file.dumps(documents.to_tree(solution) | roads, ensure_ascii=True))
    else:
        print(problem, solution, sep="\n")
        if roads:
            print(f"  price of anarchy  {roads['price_of_anarchy']:.6g}")
    if arguments.output:
        files.save(solution, arguments.output)
    if arguments.flows and isinstance(problem, Wardrop):
        _write_flows(problem, solution, roads.get("marginal_tolls", 0.0), arguments.flows)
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


def _write_flows(roads: Wardrop, solution: Solution, added: Any, path: str) -> None:
    flows, network = roads.link_flows(solution.x), roads.network
    costs, tolls = roads.link_costs(flows) - added, roads.tolls(solution.nu) + added
    columns = network.tail, network.head, flows, costs, tolls
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    if Path(path).suffix.lower() == ".csv":
        header = "from", "to", "volume", "cost", "toll", "version"
        write_csv(path, header, ((*row, _FLOWS_VERSION) for row in rows))
    else:  # TNTP's own flow format, which has no place for more.
        lines = ["From\tTo\tVolume\tCost", *("\t".join(map(repr, row[:4])) for row in rows)]
        write_text(path, "\n".join(lines) + "\n")
