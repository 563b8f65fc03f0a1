"""Pictures of solves, comparisons and games. Each function takes axes, if given, and returns them.

They need matplotlib, which comes with the "plot" extra.
"""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from equilib.driver.solution import Solution
from equilib.errors import InvalidOption, UnsupportedProblem, suggest
from equilib.problems.gallery.paper import evening_peak
from equilib.problems.roads.wardrop import Wardrop
from equilib.problems.vi import VI
from equilib.roads import Network, Traffic
from equilib.studies.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "flow_map", "performance_profile", "residuals", "scaling", "solution"]

_FLOOR = 1e-17  # A residual of exactly zero has no place on a log axis.
_COSTS = ["seconds", "iterations", "evaluations", "factorizations"]
_MOST_NAMED = 10  # matplotlib has so many colours.
_MOST_MARKED = 60  # More markers run together.
_MARKERS = "osD^v<>Ph"
_LINES = ("-", "--", "-.", ":")


def residuals(result: Solution, ax: "Axes | None" = None) -> "Axes":
    """The residual, and mu if the method has one, by iteration.

    Parameters
    ----------
    result : a solution
    ax : the axes to draw on; by default those of a new figure
    """
    ax = _axes(ax)
    iterations, marker = (
        [r.iteration for r in result.history],
        "o" * (len(result.history) < _MOST_MARKED),
    )
    values = np.maximum([r.residual for r in result.history], _FLOOR)
    ax.semilogy(iterations, values, marker=marker, markersize=4, label="residual")
    if any(r.mu > 0 for r in result.history):
        mu = [r.mu for r in result.history]
        ax.semilogy(iterations, mu, "--", marker=marker and "s", markersize=4, label="μ")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(
        ax, "iteration", "relative residual, and μ", f"{result.algorithm}: {result.status}"
    )


def convergence(
    runs: Mapping[str, Solution] | Comparison,
    by: Literal["iteration", "time"] = "iteration",
    problem: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Several methods' residuals.

    Parameters
    ----------
    runs : a comparison, or solutions by name
    by : "iteration" or "time"
    problem : which problem of a comparison; by default its first
    ax : the axes to draw on; by default those of a new figure
    """
    _require_one_of("by", by, ["iteration", "time"])
    traces: dict[str, Any]
    if isinstance(runs, Comparison):
        problem = runs.rows[0].problem if problem is None else problem
        _require_one_of("problem", problem, [row.problem for row in runs])
        traces = {row.method: row.trace for row in runs if row.problem == problem}
    else:
        traces = {
            k: [(r.iteration, r.seconds, r.residual) for r in s.history] for k, s in runs.items()
        }
    ax = _axes(ax)
    for k, (label, trace) in enumerate(traces.items()):
        if trace:
            iterations, seconds, values = np.array(trace).T
            along = np.maximum(iterations, 1) if by == "iteration" else 1e3 * seconds
            ax.loglog(along, np.maximum(values, _FLOOR), label=label, **_style(k, len(along) < 40))
    _plain_ticks(ax.xaxis)
    return _finish(
        ax, "iteration" if by == "iteration" else "time (ms)", "relative residual", problem
    )


def scaling(
    comparison: Comparison, x: str = "n", y: str = "seconds", ax: "Axes | None" = None
) -> "Axes":
    """Each method's median `y` against `x`. Failures are left out.

    Parameters
    ----------
    comparison : what `compare` returned
    x : "n", or the name of a gallery parameter
    y : a cost, as for `performance_profile`
    ax : the axes to draw on; by default those of a new figure
    """
    _require_one_of("y", y, _COSTS)
    _require_one_of("x", x, ["n", *(key for row in comparison for key in row.parameters)])
    ax, everywhere = _axes(ax), []
    for k, method in enumerate(dict.fromkeys(row.method for row in comparison)):
        samples: dict[float, list[float]] = {}
        for row in comparison:
            place = row.n if x == "n" else row.parameters.get(x)
            if row.method == method and row.succeeded and place is not None:
                samples.setdefault(place, []).append(
                    getattr(row, y) * (1e3 if y == "seconds" else 1)
                )
        places = sorted(samples)
        ax.plot(places, [np.median(samples[p]) for p in places], label=method, **_style(k, True))
        everywhere += places
    if everywhere:
        ax.set_yscale("log")
        ax.set_xscale("log" if 0 < 50 * min(everywhere) < max(everywhere) else "linear")
        _plain_ticks(ax.xaxis, ax.yaxis)
    return _finish(ax, "variables" if x == "n" else x, "time (ms)" if y == "seconds" else y, None)


def performance_profile(
    comparison: Comparison, cost: str = "seconds", ax: "Axes | None" = None
) -> "Axes":
    """Dolan and Moré's profile: the share of problems solved within a factor of the best.

    Parameters
    ----------
    comparison : what `compare` returned
    cost : "seconds", "iterations", "evaluations" or "factorizations"
    ax : the axes to draw on; by default those of a new figure
    """
    _require_one_of("cost", cost, _COSTS)
    methods = list(dict.fromkeys(row.method for row in comparison))
    least = 1e-9 if cost == "seconds" else 1
    costs = [max(getattr(row, cost), least) if row.succeeded else np.inf for row in comparison]
    table = np.reshape(costs, (-1, len(methods)))
    best = table.min(axis=1, keepdims=True)
    ratios = table / np.where(np.isfinite(best), best, 1.0)
    ax, end = _axes(ax), 1.2 * max(2.0, ratios[np.isfinite(ratios)].max(initial=1))
    for k, method in enumerate(methods):
        factors = np.unique(np.r_[1.0, ratios[np.isfinite(ratios[:, k]), k], end])
        shares = (ratios[:, k] <= factors[:, None]).mean(axis=1)
        ax.step(factors, shares, where="post", label=method, **_style(k, False))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set(xlim=(1, end), ylim=(-0.03, 1.03))
    return _finish(ax, f"factor over the best method's {cost}", "share of problems", None)


def solution(problem: VI, result: Solution, ax: "Axes | None" = None) -> "Axes":
    """A problem's own picture: for the gallery's three games and for roads; otherwise x itself.

    Parameters
    ----------
    problem, result : the problem and its solution
    ax : the axes to draw on; by default those of a new figure
    """
    if len(result.x) != problem.n:
        raise UnsupportedProblem(f"The solution has {len(result.x)} variables, not {problem.n}.")
    ax = _axes(ax)
    if isinstance(problem, Wardrop):
        flows = problem.link_flows(result.x)
        ax.stairs(flows, np.arange(len(flows) + 1) + 0.5, fill=True)
        return _finish(ax, "link", "flow", problem.name)
    pictures = {"ev-charging": _charging, "market": _market, "traffic": _routing}
    if problem.parameters and problem.name in pictures:
        return pictures[problem.name](problem, result, ax)
    if len(result.strategies) > _MOST_NAMED:
        return _crowd(problem, result, ax)
    return _few(problem, result, ax)


def flow_map(
    roads: Wardrop | Network,
    result: Solution | Traffic,
    nodes: Mapping[Any, tuple[float, float]],
    ax: "Axes | None" = None,
) -> "Axes":
    """A road network's links: the wider the more flow, and the darker the nearer to capacity.

    Parameters
    ----------
    roads, result : a network and what `assign` returned; or a `Wardrop` and its solution
    nodes : {node: (x, y)}, as `read_nodes` gives them
    ax : the axes to draw on; by default those of a new figure
    """
    ax, network = _axes(ax), roads if isinstance(roads, Network) else roads.network
    if isinstance(result, Traffic):
        flows = result.flows
    elif isinstance(roads, Wardrop):
        flows = roads.link_flows(result.x)
    else:
        raise InvalidOption("With a network, the result must be a Traffic.")
    from matplotlib.collections import LineCollection

    for node in sorted({*network.nodes.tolist()} - nodes.keys())[:1]:
        raise InvalidOption(f"Node {node} of the network has no place among the nodes given.")
    places = np.array([nodes[node] for node in network.nodes.tolist()], float)
    ends = np.stack([places[at] for at in network.ends], axis=1)
    # Each direction keeps to its right.
    right = (ends[:, 1] - ends[:, 0]) @ [[0, -1], [1, 0]]
    lengths = np.linalg.norm(right, axis=1, keepdims=True)
    ends += (0.06 * np.median(lengths) * right / np.where(lengths > 0, lengths, 1))[:, None]
    loads, order = flows * network.law().per_capacity, np.argsort(flows)
    widths = 0.2 + min(6.0, 250 / len(flows) ** 0.5) * flows / (flows.max() or 1.0)
    lines = LineCollection(list(ends[order]), linewidths=widths[order], array=loads[order])
    lines.set(cmap="viridis_r", clim=(0, max(1.0, np.quantile(loads, 0.98))))
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, label="flow / capacity", extend="max")
    ax.autoscale()
    ax.set(aspect="equal", xticks=[], yticks=[])
    return _finish(ax, "", "", getattr(roads, "name", ""))


def _few(problem: VI, result: Solution, ax: "Axes") -> "Axes":
    """One line for each player, over its own variables; a bar if it has only one."""
    strategies = result.strategies or {"": result.x}
    longest = max(map(len, strategies.values()))
    if longest == 1 and result.strategies:
        ax.bar(range(len(strategies)), result.x)
        ax.set_xticks(range(len(strategies)), list(strategies), parse_math=False)
        if sum(map(len, strategies)) > 50:  # More letters than fit side by side.
            ax.figure.autofmt_xdate()
        return _finish(ax, "player", "x", problem.name)
    for k, (name, values) in enumerate(strategies.items()):
        ax.plot(values, label=name, **_style(k, longest <= _MOST_MARKED))
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(ax, "player's variable" if result.strategies else "variable", "x", problem.name)


def _crowd(problem: VI, result: Solution, ax: "Axes") -> "Axes":
    """Too many players to name: their mean and spread, if their variables line up."""
    sizes = {len(values) for values in result.strategies.values()}
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if len(sizes) > 1 or sizes == {1}:
        ax.plot(result.x, "o", markersize=4 if problem.n < 1000 else 2)
        return _finish(ax, "player" if sizes == {1} else "variable", "x", problem.name)
    table = np.array(list(result.strategies.values()))
    places = np.arange(table.shape[1])
    for shares, label in ((0, 1), "all players"), ((0.25, 0.75), "the middle half"):
        low, high = np.quantile(table, shares, axis=0)
        ax.fill_between(places, low, high, color="C0", alpha=0.25, linewidth=0, label=label)
    ax.collections[-1].set_alpha(0.45)
    ax.plot(
        table.mean(axis=0),
        label=f"mean of {len(table):,}",
        **_style(0, len(places) <= _MOST_MARKED),
    )
    return _finish(ax, "player's variable", "x", problem.name)


def _charging(game: VI, result: Solution, ax: "Axes") -> "Axes":
    charging = np.mean(list(result.strategies.values()), axis=0)
    hours, load = len(charging), game.parameters["load"]
    background, edges = (
        evening_peak(hours) if load is None else np.ravel(load),
        np.arange(hours + 1),
    )
    ax.stairs(background, edges, fill=True, color="0.8", label="background demand")
    ax.stairs(background + charging, edges, baseline=background, fill=True, label="EV charging")
    cap = background + game.b[-hours:]
    ax.stairs(cap, edges, baseline=None, color="C3", linewidth=1.5, label="background + cap")
    ax.set_xlim(0, hours)
    return _finish(ax, "hour", "power per car", f"{len(result.strategies):,} cars")


def _market(game: VI, result: Solution, ax: "Axes") -> "Axes":
    made, sold = np.sum(list(result.strategies.values()), axis=0).reshape(2, -1)
    regions = np.arange(1, len(made) + 1)
    least, most = game.b[-2 * len(made) :].reshape(2, -1)
    ax.bar(regions - 0.2, made, 0.4, label="production")
    ax.bar(regions + 0.2, sold, 0.4, label="sales")
    ax.hlines(most, regions - 0.45, regions + 0.05, color="C3", label="capacity")
    ax.hlines(-least, regions - 0.45, regions + 0.05, color="k", label="demand")
    ax.set_xticks(regions[:: 1 + len(regions) // 25])
    return _finish(ax, "region", "quantity", f"{len(result.strategies):,} firms", headroom=True)


def _routing(game: VI, result: Solution, ax: "Axes") -> "Axes":
    flows = np.array(list(result.strategies.values()))
    roads, below = np.arange(1, flows.shape[1] + 1), np.cumsum(flows, axis=0) - flows
    for name, flow, bottom in zip(result.strategies, flows, below, strict=True):
        ax.bar(roads, flow, bottom=bottom, label=name if len(flows) <= 10 else "")
    ax.set_xticks(roads[:: 1 + len(roads) // 25])
    return _finish(ax, "road", "flow", "traffic by player", headroom=True)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(layout="constrained")[1]


def _plain_ticks(*axes: Any) -> None:
    """A short log axis reads best as 1, 2, 5, 10."""
    from matplotlib.ticker import LogLocator, NullFormatter

    for axis in axes:
        low, high = axis.get_data_interval()
        if axis.get_scale() == "log" and 0 < high < 500 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())


def _style(k: int, marked: bool) -> dict[str, Any]:
    """Lines differ in more than colour, for print."""
    marker = _MARKERS[k % len(_MARKERS)] if marked else ""
    return {
        "color": f"C{k}",
        "linestyle": _LINES[k % len(_LINES)],
        "marker": marker,
        "markersize": 4,
    }


def _finish(ax: "Axes", x: str, y: str, title: str | None, headroom: bool = False) -> "Axes":
    """Users' names stay text: a dollar sign starts no formula, and an underscore hides no entry."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y)
    ax.set_title(title or "", parse_math=False)
    ax.grid(alpha=0.3)
    ax.set_axisbelow(True)
    artists: list[Any] = [*ax.lines, *ax.patches, *ax.containers, *ax.collections]
    named = [
        a
        for a in artists
        if not re.fullmatch(r"|_nolegend_|_child\d+|_container\d+", a.get_label() or "")
    ]
    if headroom:
        ax.set_ylim(0, 1.25 * ax.get_ylim()[1])
    if named:
        legend = ax.legend(named, ["?"] * len(named), ncols=2 if headroom else 1, fontsize="small")
        for text, artist in zip(legend.get_texts(), named, strict=True):
            text.set(text=artist.get_label(), parse_math=False)
    return ax


def _require_one_of(argument: str, value: str, choices: list[str]) -> None:
    if value not in choices:
        raise InvalidOption(
            f"{argument}={value!r} is unknown. {suggest(value, dict.fromkeys(choices))}"
        )
