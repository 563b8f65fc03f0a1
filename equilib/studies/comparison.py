"""The results of a comparison, and their exports."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields
from math import isfinite
from pathlib import Path
from typing import Any

from equilib._support.disk import PathLike, write_csv, write_text
from equilib.errors import InvalidFile
from equilib.files.json_file import plain

VERSION = 1
SUFFIXES = (".csv", ".json", ".tex")
_TITLES = ("problem", "method", "status", "iterations", "evaluations", "factorizations", "ms")
_LATEX = str.maketrans(
    {char: "\\" + char for char in "&%$#_{}"}
    | {"[": "{[}", "]": "{]}", "*": "{*}", "\n": " ", "\r": " "}
    | {
        char: rf"\text{name}{{}}"
        for char, name in zip(
            "\\~^<>|",
            ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"),
            strict=True,
        )
    }
)


@dataclass(frozen=True)
class Row:
    """One method on one problem. What could not be measured is None.

    Attributes
    ----------
    problem, method : labels. A method is an algorithm with its options and its linear solver.
    status : the solution's; or "reached" for the distance rule, "refused", or "error"
    algorithm, linsolver : the names of those that ran
    seconds, all_seconds : the median time of the repeats, and each one
    residual : the worst of the three residuals
    distance : to the high-precision answer, relative, under the distance rule
    seed, parameters : of a gallery problem
    options : of the algorithm and the linear solver
    trace : (iteration, seconds, residual), thinned to some 200 points
    """

    problem: str
    n: int
    method: str
    status: str
    algorithm: str
    linsolver: str | None
    seed: int | None
    parameters: dict[str, Any]
    options: dict[str, Any]
    message: str = ""
    iterations: int | None = None
    evaluations: int | None = None
    factorizations: int | None = None
    seconds: float | None = None
    residual: float | None = None
    stationarity: float | None = None
    feasibility: float | None = None
    complementarity: float | None = None
    distance: float | None = None
    all_seconds: tuple[float, ...] = ()
    trace: tuple[tuple[float, float, float], ...] = ()

    @property
    def succeeded(self) -> bool:
        """Whether the stopping rule was met."""
        return self.status in ("solved", "reached")


@dataclass(frozen=True, repr=False)
class Comparison:
    """Rows by problem, then by method; the stopping rule; and the software that ran."""

    rows: tuple[Row, ...]
    settings: dict[str, Any]
    versions: dict[str, str]

    def __iter__(self) -> Iterator[Row]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def _cells(self) -> list[list[str]]:
        rule = self.settings["stop"]
        table = [[*_TITLES, rule]]
        for row in self.rows:
            counts = row.iterations, row.evaluations, row.factorizations
            error = getattr(row, rule)
            table.append(
                [
                    *(
                        text if text.isprintable() else repr(text)
                        for text in (row.problem, row.method)
                    ),
                    row.status,
                    *("-" if count is None else f"{count:,}" for count in counts),
                    "-" if row.seconds is None else f"{1e3 * row.seconds:,.1f}",
                    "-" if error is None or not isfinite(error) else f"{error:.1e}",
                ]
            )
        return table

    def __repr__(self) -> str:
        table = self._cells()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [
            "  ".join(f"{cell:{'<' if k < 3 else '>'}{widths[k]}}" for k, cell in enumerate(row))
            for row in table
        ]
        failures = [f"{r.problem}, {r.method}: {r.message}" for r in self.rows if not r.succeeded]
        return "\n".join([*lines, *[""] * bool(failures), *failures])

    def to_latex(self) -> str:
        """A tabular that needs no package."""
        header, *body = (
            " & ".join(c.translate(_LATEX) for c in row) + r" \\" for row in self._cells()
        )
        lines = [f"% equilib comparison, format version {VERSION}", r"\begin{tabular}{lllrrrrr}"]
        return "\n".join(
            [*lines, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
        )

    def to_pandas(self) -> Any:
        """A DataFrame with one column for each field of a Row, but the trace."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        frame = pandas.DataFrame(self.rows, columns=[field.name for field in fields(Row)])
        frame.attrs = {"settings": self.settings, "versions": self.versions}
        return frame.drop(columns="trace")

    def save(self, path: PathLike) -> None:
        """Write the table to a file.

        Parameters
        ----------
        path : ends in .csv, .json or .tex
        """
        suffix, rows = Path(path).suffix.lower(), [asdict(row) for row in self.rows]
        context = {"settings": self.settings, "versions": self.versions, "version": VERSION}
        if suffix == ".json":
            document = plain({"kind": "comparison", **context, "rows": rows})
            write_text(path, json.dumps(document, ensure_ascii=False) + "\n")
        elif suffix == ".csv":
            header = [field.name for field in fields(Row) if field.name != "trace"] + list(context)
            write_csv(
                path, header, ([_cell((row | context)[key]) for key in header] for row in rows)
            )
        elif suffix == ".tex":
            write_text(path, self.to_latex())
        else:
            raise InvalidFile(f"{path} must end in {', '.join(SUFFIXES)}.")


def _cell(value: Any) -> Any:
    return json.dumps(plain(value)) if isinstance(value, dict | tuple) else value
