"""What a file may hold. These models validate every format, and generate the JSON schemas."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import numpy as np
import scipy.sparse as sp
from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    JsonValue,
    Strict,
    Tag,
    ValidationError,
    WrapValidator,
)

from equilib.errors import InvalidProblem, suggest
from equilib.status import Status

VERSION = 1
MOST_ROWS = 5 * 10**7  # A tiny file could otherwise ask for gigabytes of row pointers.

Document = TypeVar("Document", bound=BaseModel)


def _unless_array(value: Any, validate: Any) -> Any:
    """Binary formats hand over arrays, which the problem's constructor checks."""
    return value if isinstance(value, np.ndarray) or sp.issparse(value) else validate(value)


def _form(value: Any) -> str:
    if isinstance(value, dict):
        return "<low rank>" if value.keys() & {"D", "U", "V"} else "<sparse>"
    if not isinstance(value, list):
        return "<number>"
    return "<rows>" if value and isinstance(value[0], list) else "<list>"


def _by_form(expected: str) -> Discriminator:
    return Discriminator(
        _form, custom_error_type="form", custom_error_message=f"Input should be {expected}"
    )


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid")


_Array = WrapValidator(_unless_array)
_Real = Annotated[float, Strict()]
_Index = Annotated[int, Strict(), Field(ge=0, le=MOST_ROWS)]
_Number = Annotated[_Real, Tag("<number>")]
_List = Annotated[list[_Real | None], Tag("<list>")]
_Rows = Annotated[list[list[_Real | None]], Tag("<rows>")]


class Sparse(_Model):
    """A matrix by its entries, with indices from 0. Repeated entries add up."""

    shape: tuple[_Index, _Index]
    rows: Annotated[list[_Index], _Array]
    columns: Annotated[list[_Index], _Array]
    values: Annotated[list[_Real], _Array]


_Sparse = Annotated[Sparse, Tag("<sparse>")]
Numbers = Annotated[_Number | _List | _Rows, _by_form("a number or a list"), _Array]
Matrix = Annotated[_Number | _List | _Rows | _Sparse, _by_form("a dense or sparse matrix"), _Array]


class LowRank(_Model):
    """The matrix D + U V'."""

    D: Matrix
    U: Matrix
    V: Matrix


Operator = Annotated[
    _Number | _List | _Rows | _Sparse | Annotated[LowRank, Tag("<low rank>")],
    _by_form("a matrix"),
    _Array,
]


class _Versioned(_Model):
    schema_url: str | None = Field(None, alias="$schema")
    version: Literal[1] = 1


class _Constraints(_Model):
    A: Matrix | None = Field(None, description="A x + b >= 0")
    b: Numbers | None = None
    G: Matrix | None = Field(None, description="G x + h = 0")
    h: Numbers | None = None
    lb: Numbers | None = Field(None, description="null, or -1e20, is no bound")
    ub: Numbers | None = Field(None, description="null, or 1e20, is no bound")


class _Described(_Versioned):
    kind: Literal["problem"] = "problem"
    name: str = ""
    description: str = ""


class SharedRows(_Model):
    """The name of the rows start:stop of A or of G."""

    name: str
    matrix: Literal["A", "G"]
    start: _Index
    stop: _Index


class Roster(_Model):
    """The players of a game."""

    sizes: Numbers | None = Field(None, description="each player's number of variables")
    names: list[str] | None = None
    shared_rows: list[SharedRows] | None = None
    applied_weights: Numbers | None = Field(None, description="Rosen weights, already in W and f")


class MatrixProblem(Roster, _Constraints, _Described):
    """The VI of F(x) = W x + f. With sizes, a game."""

    W: Operator
    f: Numbers
    parameters: dict[str, JsonValue] = Field({}, description="a gallery problem's arguments")


class Player(_Constraints):
    """Minimises x'Q x/2 + p'x + sum of x'S_j x_j + x'C s, where s sums every player's B x."""

    name: str
    p: Numbers
    Q: Matrix | None = None
    couplings: dict[str, Matrix] | None = None
    B: Matrix | None = None
    C: Matrix | None = None


class Shared(_Model):
    """A shared constraint. Give terms by player, or one term for each player."""

    name: str
    terms: dict[str, Matrix] | None = None
    each: Matrix | None = None
    sense: Literal["<=", ">=", "=="]
    limit: Numbers


class PlayerGame(_Described):
    """A game, player by player."""

    players: list[Player]
    shared: list[Shared] = []
    weights: Numbers | None = Field(None, description="Rosen weights to apply")


# In a solution, "NaN", "Infinity" and "-Infinity" stand for what JSON has no number for.
_Result = _Real | Literal["NaN", "Infinity", "-Infinity"]
Results = Annotated[list[_Result], _Array]
_Count = Annotated[int, Strict(), Field(ge=0)]


class Certificate(_Model):
    """A proof that there is no solution."""

    nu: Results
    lam: Results
    nu_lb: Results
    nu_ub: Results
    direction: Results | None = None
    x: Results | None = None


class Residuals(_Model):
    stationarity: _Result
    feasibility: _Result
    complementarity: _Result


class History(_Model):
    """One entry in each list for each iterate that was checked."""

    iteration: Results
    stationarity: Results
    feasibility: Results
    complementarity: Results
    mu: Results
    seconds: Results


class Solution(Roster, _Versioned):
    """The outcome of a solve."""

    kind: Literal["solution"]
    status: Status
    message: str
    x: Results
    nu: Results
    lam: Results
    nu_lb: Results
    nu_ub: Results
    residuals: Residuals
    algorithm: str
    linsolver: str | None = None
    notes: list[str]
    iterations: _Count
    factorizations: _Count
    evaluations: _Count
    seconds: _Real
    history: History
    certificate: Certificate | None = None
    costs: Results | None = None


def validate(model: type[Document], tree: dict[str, Any]) -> Document:
    """The checked document, or an error that says in one line where it goes wrong."""
    version = tree.get("version", VERSION)
    if type(version) is int and version > VERSION:
        raise InvalidProblem(f"its format version is {version}, which needs a newer equilib.")
    try:
        return model.model_validate(tree)
    except ValidationError as error:
        # A mistyped key also makes the right one go missing; the first is the cause.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    steps = [step for step in fault["loc"] if not str(step).startswith("<")]
    if fault["type"] == "extra_forbidden":
        key = str(steps.pop())
        owner = next((_NESTED[str(s)] for s in reversed(fault["loc"][:-1]) if s in _NESTED), model)
        keys = [field.alias or name for name, field in owner.model_fields.items()]
        within = f" in {_place(steps)}" if steps else ""
        raise InvalidProblem(f"unknown key {key!r}{within}. {suggest(key, keys)}")
    if fault["type"] == "missing":
        raise InvalidProblem(f"{_place(steps)} is missing.")
    raise InvalidProblem(f"{_place(steps)} is {fault['input']!r:.40}. {fault['msg']}.")


_NESTED: dict[str, type[BaseModel]] = {
    "<sparse>": Sparse,
    "<low rank>": LowRank,
    "players": Player,
    "shared": Shared,
    "shared_rows": SharedRows,
    "certificate": Certificate,
    "residuals": Residuals,
    "history": History,
}


def _place(steps: list[int | str]) -> str:
    parts = (f".{s}" if isinstance(s, str) and s.isidentifier() else f"[{s!r}]" for s in steps)
    return "".join(parts).lstrip(".")


def json_schema(kind: Literal["problem", "solution"]) -> dict[str, Any]:
    """The published JSON schema."""
    from pydantic import TypeAdapter

    schema = TypeAdapter[Any](MatrixProblem | PlayerGame if kind == "problem" else Solution)
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, **_any_of(schema.json_schema()), "title": f"equilib {kind}"}


def _any_of(node: Any) -> Any:
    """An empty list fits two forms, which oneOf would reject."""
    if isinstance(node, dict):
        return {"anyOf" if key == "oneOf" else key: _any_of(value) for key, value in node.items()}
    return [_any_of(item) for item in node] if isinstance(node, list) else node


if __name__ == "__main__":
    for name in ("problem", "solution"):
        Path(sys.argv[1], f"{name}.json").write_text(json.dumps(json_schema(name), indent=1) + "\n")
