"""`assign`: its options, its loop, and the check of its answer."""

from collections.abc import Mapping
from dataclasses import replace
from math import isfinite
from typing import Any, ClassVar

from pydantic import Field

from equilib._support.interruptible import OutOfTime
from equilib._support.jit import clock
from equilib._support.options import Options
from equilib._support.terminal import show_line
from equilib._support.thread_pool import using
from equilib.errors import InvalidOption, UnsupportedProblem
from equilib.roads.bushes import imbalance
from equilib.roads.equilibration import Equilibration, Loading
from equilib.roads.files import read_network
from equilib.roads.limits import conflicting_limits
from equilib.roads.network import Network
from equilib.roads.scenario import Scenario
from equilib.roads.traffic import DEFAULT_GAP, Traffic
from equilib.roads.warm_start import starting_point
from equilib.status import Status, Stop

_BALANCED = 1e-10  # Of an origin's trips. Rounding leaves about 1e-15.
_LONG = 1.0  # Seconds, after which a terminal shows progress.
_PROOF_EVERY = 5  # Iterations. Looking for a conflict among limits costs about half of one.
_MAX_ITER = 2000


class _Settings(Options):
    name: ClassVar[str] = "assign"

    gap: float = Field(ge=0, lt=1)
    max_iter: int | None = Field(ge=0)
    time_limit: float | None = Field(ge=0, allow_inf_nan=True)
    threads: int | None = Field(ge=1)
    verbose: bool
    optimum: bool
    drop_unreachable: bool


def assign(
    network: Any,
    trips: Any,
    *,
    gap: float = DEFAULT_GAP,
    values_of_time: Mapping[Any, float] | None = None,
    car_equivalents: Mapping[Any, float] | None = None,
    toll_weight: float = 0.0,
    distance_weight: float = 0.0,
    limits: Any = None,
    drop_unreachable: bool = False,
    optimum: bool = False,
    start: Traffic | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    threads: int | None = None,
    verbose: bool = False,
    name: str = "",
) -> Traffic:
    """Route the trips so that no driver can find a cheaper way.

    A limit on time or iterations, or Ctrl-C, gives the last flows whose gap was measured.

    Parameters
    ----------
    network : a `Network`, or a file or DataFrame for `read_network`
    trips : {(origin, destination): demand}, a square matrix, a pandas Series or DataFrame, or a
        file; or, for several classes of driver, {name: such trips}
    gap : stop once shortest paths would save at most this share of the total cost
    values_of_time : {name of a class: what a unit of time is worth to it}; by default 1
    car_equivalents : {name of a class: the cars that one of its vehicles counts as}; by default 1
    toll_weight, distance_weight : a link's charges are these times its toll and its length
    limits : the most flow on each link, or on all, infinite for none; or {link's index: limit}
    drop_unreachable : leave out the trips that have no route, instead of refusing them
    optimum : find the system optimum, at which the total cost is least
    start : the result of a similar scenario, whose links, trips and classes may differ
    max_iter : the most iterations; by default 2,000
    time_limit : in seconds. The trips are loaded and measured once, however short it is.
    threads : by default all cores. The answer is the same for any number.
    verbose : print the gap after each iteration
    name : what to call this scenario in the progress that is shown
    """
    began = clock()
    settings = _Settings(
        gap=gap,
        max_iter=max_iter,
        time_limit=time_limit,
        threads=threads,
        verbose=verbose,
        optimum=optimum,
        drop_unreachable=drop_unreachable,
    )
    if not (start is None or isinstance(start, Traffic)):
        raise InvalidOption(f"start must be what assign returned, not a {type(start).__name__}.")
    with using(settings.threads):
        scenario = Scenario.checked(
            _own_copy(network),
            trips,
            values_of_time=values_of_time,
            car_equivalents=car_equivalents,
            toll_weight=toll_weight,
            distance_weight=distance_weight,
            limits=limits,
            drop_unreachable=settings.drop_unreachable,
        )
        scenario = replace(scenario, is_marginal=settings.optimum)
        return _Run(scenario, start, settings, began, name or "assign").finish()


def _own_copy(network: Any) -> Network:
    """So that a result does not change when its network is edited for the next scenario."""
    if not isinstance(network, Network):
        return read_network(network)
    if network.has_own_law:
        raise UnsupportedProblem(
            "assign knows only the BPR and conical laws, and this network overrides `times`. "
            "Use equilib.solve(equilib.problems.Wardrop(network, trips))."
        )
    return network.replace()


class _Run:
    def __init__(
        self,
        scenario: Scenario,
        start: Traffic | None,
        settings: _Settings,
        began: float,
        name: str,
    ) -> None:
        self._scenario, self._settings, self._began, self._name = scenario, settings, began, name
        self._method = Equilibration(scenario, *starting_point(scenario, start))
        first = self._method.measure()
        self._latest = first, tuple[float, ...]([first.gap])  # One value, lest Ctrl-C part them.
        if settings.time_limit is not None:
            self._method.deadline = began + settings.time_limit

    def finish(self) -> Traffic:
        try:
            while not (stop := self._reason_to_stop(*self._latest)):
                self._method.shift()
                loading = self._method.measure()
                self._latest = loading, (*self._latest[1], loading.gap)
        except OutOfTime:
            stop = Stop(Status.TIME_LIMIT, f"The limit of {self._settings.time_limit:g} s passed.")
        except KeyboardInterrupt:
            stop = Stop(Status.STOPPED, "The assignment was interrupted.")
        finally:
            if clock() - self._began > _LONG:
                show_line("")
        return self._traffic(*self._latest, stop)

    def _reason_to_stop(self, loading: Loading, history: tuple[float, ...]) -> Stop | None:
        settings, iterations = self._settings, len(history) - 1
        self._show(loading, iterations)
        error = max(loading.gap, loading.limit_error)
        if not isfinite(error):
            return Stop(Status.NUMERICAL_ERROR, "The costs overflow.")
        if error <= settings.gap:
            return Stop(Status.SOLVED, f"The relative gap is at most {settings.gap:g}.")
        if loading.limit_error > settings.gap and iterations % _PROOF_EVERY == _PROOF_EVERY - 1:
            links = conflicting_limits(self._scenario, loading.tolls)
            if len(links):
                return Stop(Status.INFEASIBLE, self._describe_conflict(loading, links))
        missed = f" A limit is missed by {loading.limit_error:.1e}." * (
            loading.limit_error > settings.gap
        )
        if self._method.has_stalled(loading.gap, loading.limit_error):
            return Stop(Status.INACCURATE, f"No more progress is made.{missed}")
        if iterations >= (_MAX_ITER if settings.max_iter is None else settings.max_iter):
            return Stop(
                Status.MAX_ITER, f"The limit of {iterations} iterations was reached.{missed}"
            )
        return None

    def _describe_conflict(self, loading: Loading, links: Any) -> str:
        worst = sorted(links, key=lambda link: -loading.tolls[link])[:5]
        more = f", and {len(links) - len(worst):,} more" * (len(links) > len(worst))
        named = ", ".join(map(self._scenario.network.describe, worst))
        return f"The trips cannot keep to the limits on {named}{more}."

    def _show(self, loading: Loading, iterations: int) -> None:
        seconds = clock() - self._began
        line = f"{self._name}: iteration {iterations}, gap {loading.gap:.1e}, {seconds:.1f} s"
        if self._settings.verbose:
            print(line, flush=True)
        elif seconds > _LONG:
            show_line(line)

    def _traffic(self, loading: Loading, history: tuple[float, ...], stop: Stop) -> Traffic:
        network, demand = self._scenario.network, self._scenario.demand
        if stop.status is Status.SOLVED:
            pieces = zip(demand.batches, loading.bushes, strict=True)
            if not all(imbalance(network.graph, b.pairs, own) <= _BALANCED for b, own in pieces):
                stop = Stop(Status.NUMERICAL_ERROR, "The flows are not conserved at some node.")
        times = network.times(loading.flows)
        return Traffic(
            network,
            loading.flows,
            dict(zip(demand.classes, loading.class_flows, strict=True)),
            times,
            loading.tolls,
            loading.gap,
            stop.status,
            stop.message,
            history,
            self._scenario.costs(times, loading.tolls),
            self._scenario,
            loading.bushes,
        )
