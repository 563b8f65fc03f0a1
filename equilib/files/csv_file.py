"""A solution as a table, with one row for each variable of each player."""

from equilib._support.disk import PathLike, write_csv
from equilib.driver.solution import Solution
from equilib.files.schema import VERSION

_HEADER = ("player", "index", "x", "nu_lb", "nu_ub", "player_cost", "status", "version")


def write(solution: Solution, path: PathLike) -> None:
    players, costs = solution.players, solution.costs
    spans = zip(players.names, players.spans(), strict=True) if players else [("", slice(None))]
    vectors = solution.x, solution.nu_lb, solution.nu_ub
    rows = (
        (name, index, *values, costs.get(name), solution.status.value, VERSION)
        for name, span in spans
        for index, values in enumerate(zip(*(v[span].tolist() for v in vectors), strict=True))
    )
    write_csv(path, _HEADER, rows)
