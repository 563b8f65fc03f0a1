"""`equilib solve` on a road network."""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib._support.disk import write_csv, write_text
from equilib.cli import inputs
from equilib.errors import InvalidOption
from equilib.problems.roads.wardrop import Wardrop
from equilib.roads import Network, Traffic, assign, read_network, read_nodes
from equilib.roads.files import beside, read_trip_tables
from equilib.status import Status

FLAGS = ("gap", "flows", "skims", "nodes", "optimum", "drop_unreachable")

_VERSION = 1  # Of the tables and the JSON object that are written here.
_GMNS_FILES = ("node.csv", "config.csv")
_READING = ("decimal", "encoding")
_NETWORK = (
    *("columns", "nodes", "capacity_per_lane", "delay", "alpha", "b", "power"),
    *("first_thru_node", "centroids"),
)
_COSTS = ("toll_weight", "distance_weight", "limits", "values_of_time", "car_equivalents")


class _Once(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) is not None:
            parser.error(
                f"give {flag} once; for several classes, use one table with a class column"
            )
        setattr(namespace, self.dest, values)


def add_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("for a road network").add_argument
    add("--trips", metavar="FILE", action=_Once, help="its trips, as .tntp or .csv")
    add("--gap", type=float, help="the relative gap to stop at; default: that of --tol")
    add("--flows", metavar="FILE", help="save its link flows as .csv or .tntp")
    add("--skims", metavar="FILE", help="save its zone-to-zone times as .csv")
    add("--nodes", metavar="FILE", help="its node file, for --plot to draw a map")
    add("--optimum", action="store_true", help="find its system optimum instead")
    add("--drop-unreachable", action="store_true", help="leave out trips that have no route")


def needs_vi(arguments: argparse.Namespace) -> bool:
    """Whether a flag asks for a method, or for the x and multipliers, that only the VI has."""
    wanted = {
        "--algorithm": arguments.algorithm not in ("auto", "bush"),
        "--linsolver": arguments.linsolver != "auto",
        "--output": arguments.output is not None,
    }
    flags = [flag for flag, is_given in wanted.items() if is_given]
    if flags and arguments.gap is not None:
        raise InvalidOption(
            f"{flags[0]} needs the network's VI, which is solved to --tol. Leave out {flags[0]} or "
            "--gap. With --gap, save the results by --flows and --skims."
        )
    return bool(flags) or (
        arguments.gap is None and (arguments.json or arguments.algorithm == "bush")
    )


def as_vi(arguments: argparse.Namespace) -> Wardrop:
    network, trips, options = _read(arguments)
    return Wardrop(network, trips, **options)


def run(arguments: argparse.Namespace) -> int:
    network, trips, options = _read(arguments)
    nodes = places(arguments)
    options |= {key: getattr(arguments, key) for key in ("max_iter", "time_limit", "threads")}
    options |= {"gap": arguments.tol if arguments.gap is None else arguments.gap}
    more: dict[str, Any] = {}
    with redirect_stdout(sys.stderr if arguments.json else sys.stdout):
        traffic = assign(
            network, trips, optimum=arguments.optimum, verbose=arguments.verbose, **options
        )
        if arguments.optimum:
            selfish = assign(network, trips, **options) if traffic.converged else traffic
            more["price_of_anarchy"] = _price_of_anarchy(selfish, traffic)
            more["marginal_tolls"] = traffic.flows * network.slopes(traffic.flows)
    if arguments.json:
        from equilib.files import json_file

        print(json_file.dumps(_tree(traffic) | more, ensure_ascii=True))
    else:
        print(network, traffic, sep="\n")
        if more:
            print(f"price of anarchy  {more['price_of_anarchy']:.6g}")
    save(arguments, traffic, more.get("marginal_tolls", 0.0))
    if arguments.plot:
        _plot(arguments.plot, traffic, nodes)
    return 130 if traffic.status is Status.STOPPED else 0 if traffic.converged else 1


def _read(arguments: argparse.Namespace) -> tuple[Network, Any, dict[str, Any]]:
    given = inputs.keywords(arguments.parameters)
    inputs.require_known(given, [*_COSTS, *_NETWORK, *_READING, "trip_columns"], "A road network")
    reading, own, options = (
        {k: given[k] for k in keys if k in given} for keys in (_READING, _NETWORK, _COSTS)
    )
    network = read_network(arguments.problem, **reading, **own)
    others = [given.get("nodes"), *(beside(arguments.problem, name) for name in _GMNS_FILES)]
    for path in filter(None, (arguments.flows, arguments.skims)):
        inputs.require_writable(path, (".csv", ".tntp"), others)
    trips = read_trip_tables(arguments.trips, given.get("trip_columns"), **reading)
    if isinstance(limits := options.get("limits"), dict):  # JSON's keys are text.
        options["limits"] = {int(k) if k.isdecimal() else k: most for k, most in limits.items()}
    options |= {
        "name": Path(arguments.problem).stem,
        "drop_unreachable": arguments.drop_unreachable,
    }
    return network, trips, options


def places(arguments: argparse.Namespace) -> Any:
    """Those of the nodes, if there is a map to draw."""
    given = inputs.keywords(arguments.parameters)
    return arguments.nodes and read_nodes(arguments.nodes, **{k: given.get(k) for k in _READING})


def _price_of_anarchy(selfish: Traffic, best: Traffic) -> float:
    if not (selfish.converged and best.converged):
        return np.nan
    return selfish.total_cost / best.total_cost if best.total_cost else 1.0


def _tree(traffic: Traffic) -> dict[str, Any]:
    return {
        "kind": "traffic",
        "version": _VERSION,
        "status": str(traffic.status),
        "message": traffic.message,
        "iterations": traffic.iterations,
        "relative_gap": traffic.gap,
        "total_time": traffic.total_time,
        "link_flows": traffic.flows,
        "link_times": traffic.times,
        "link_tolls": traffic.tolls,
        "class_flows": {str(name): flows for name, flows in traffic.class_flows.items()},
        "unreachable": [[*pair, trips] for pair, trips in traffic.unreachable.items()],
    }


def save(arguments: argparse.Namespace, traffic: Traffic, added_tolls: Vector | float) -> None:
    """Write the files that --flows and --skims name."""
    if arguments.skims:
        zones, skims = traffic.zones.tolist(), traffic.skims()
        rows = (
            (a, b, time, _VERSION)
            for a, row in zip(zones, skims, strict=True)
            for b, time in zip(zones, row.tolist(), strict=True)
        )
        write_csv(arguments.skims, ("origin", "destination", "time", "version"), rows)
    if arguments.flows:
        _write_flows(arguments.flows, traffic, traffic.tolls + added_tolls)


def _write_flows(path: str, traffic: Traffic, tolls: Vector) -> None:
    network = traffic.network
    columns = {"from": network.tail, "to": network.head, "volume": traffic.flows}
    columns["cost"] = traffic.times + traffic._scenario.charges
    if Path(path).suffix.lower() == ".csv":
        columns |= {"toll": tolls, "version": np.full(len(network), _VERSION)}
        if len(traffic.class_flows) > 1:
            columns |= {f"volume of {name}": own for name, own in traffic.class_flows.items()}
        write_csv(path, [*columns], zip(*(c.tolist() for c in columns.values()), strict=True))
    else:  # TNTP's own flow format, which has no place for more.
        rows = zip(*(map(str, c.tolist()) for c in columns.values()), strict=True)
        write_text(path, "\n".join(["From\tTo\tVolume\tCost", *map("\t".join, rows)]) + "\n")


def _plot(path: str, traffic: Traffic, nodes: Any) -> None:
    from equilib import plots

    if nodes:
        with inputs.panels(path, 1, columns=1, size=(8, 8)) as (whole,):
            plots.flow_map(traffic.network, traffic, nodes, whole)
        return
    with inputs.panels(path, 2) as (left, right):
        left.stairs(traffic.flows, np.arange(len(traffic.flows) + 1) + 0.5, fill=True)
        left.set(xlabel="link", ylabel="flow")
        right.semilogy(np.maximum(traffic.history, 1e-16))
        right.set(xlabel="iteration", ylabel="relative gap")
