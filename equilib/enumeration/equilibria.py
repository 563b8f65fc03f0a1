"""What `solve_all` returns."""

from collections.abc import Iterable, Sequence
from typing import Any, Generic, TypeVar, overload

from equilib.driver.solution import Solution, brief

Member = TypeVar("Member", bound=Solution)

_ROWS, _PLAYERS = 30, 6  # The most that are printed.


class Equilibria(Sequence[Member], Generic[Member]):
    """A sequence of solved `Solution`s with different x, in rising order of x.

    Attributes
    ----------
    complete : whether it is proved that there are no others
    message : one sentence on why the list is complete, or why there may be more
    notes : a sentence for each member that stands for a continuum of equilibria
    """

    def __init__(
        self, members: Iterable[Member], complete: bool, message: str, notes: Iterable[str] = ()
    ) -> None:
        self._members, self.complete, self.message = tuple(members), complete, message
        self.notes = tuple(notes)

    def __len__(self) -> int:
        return len(self._members)

    @overload
    def __getitem__(self, index: int) -> Member: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Member]: ...
    def __getitem__(self, index: Any) -> Any:
        return self._members[index]

    def __repr__(self) -> str:
        count = "1 equilibrium" if len(self) == 1 else f"{len(self):,} equilibria"
        hidden = [f"  ... and {len(self) - _ROWS:,} more"] * (len(self) > _ROWS)
        return "\n".join([f"{count}. {self.message}", *self._table(), *hidden, *self.notes[:_ROWS]])

    def _table(self) -> list[str]:
        if not self:
            return []
        names = list(self[0].costs)
        titles = [f"cost of {name if name.isprintable() else repr(name)}" for name in names]
        more = ["..."] * (len(names) > _PLAYERS)
        rows = [["", *titles[:_PLAYERS], *more, "x"]]
        for index, member in enumerate(self[:_ROWS]):
            costs = [f"{cost + 0.0:.6g}" for cost in list(member.costs.values())[:_PLAYERS]]
            rows.append([str(index), *costs, *more, brief(member.x)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)][:-1]
        return ["  " + "  ".join([*map(str.rjust, row, widths), row[-1]]) for row in rows]
