"""How a fleet charges against a day's load curve, and what the grid's limit is worth each hour.

Usage: python charging.py [FILE.csv], where the file has a column "load", in kW for each household.
The curve that comes with this example is made up.
"""

import csv
import re
import sys
from pathlib import Path

import numpy as np

import equilib


def read_column(path: Path, name: str) -> np.ndarray:
    """A column of numbers, however a spreadsheet has saved it."""
    raw = path.read_bytes()
    encoding = "utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    lines = raw.decode(encoding, "replace").splitlines(keepends=True)
    # Where the decimal sign is a comma, cells end in semicolons. A lone column needs none.
    for delimiter in ";\t,":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
        for start, (_, row) in enumerate(rows):
            header = [cell.strip().lower() for cell in row]
            if name in header and rows[start + 1 :]:
                return np.array([number(header, name, *entry) for entry in rows[start + 1 :]])
    raise ValueError(f"no column is headed {name!r} and holds numbers")


def number(header: list[str], name: str, line: int, row: list[str]) -> float:
    if len(row) <= header.index(name) or "".join(row[len(header) :]).strip():
        raise ValueError(f"line {line} has {len(row)} cells, but the header has {len(header)}")
    cell = row[header.index(name)].strip()
    if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d\d?)?", cell):
        raise ValueError(f"the {name} on line {line} is {cell!r}, which is no number")
    return float(cell.replace(",", "."))


path = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_name("load_curve.csv")
try:
    load = read_column(path, "load")
except (OSError, ValueError, csv.Error) as error:
    sys.exit(f"{path}: {error}.")

cars, hours, rng = 200, np.arange(len(load)), np.random.default_rng(0)
builder = equilib.GameBuilder("fleet")
for car in range(cars):
    away = (hours >= rng.integers(6, 10)) & (hours < rng.integers(15, 20))
    builder.add_player(
        f"car {car + 1}",
        # The price is the background load plus the fleet's average, and fast charging wears.
        p=load,
        B=1 / cars,
        C=1.0,
        Q=rng.uniform(0.5, 2),
        A=np.ones(len(load)),
        b=-rng.uniform(3, 7),
        lb=0,
        ub=np.where(away, 0, 3.7),
    )
builder.add_shared("transformer", 1 / cars, "<=", np.maximum(1.0 - load, 0.1))

solution = equilib.solve(builder.build())
if not solution.solved:
    sys.exit(solution.message)
charging = np.mean(list(solution.strategies.values()), axis=0)
print("hour  load  charging  price of the limit")
for row in zip(hours, load, charging, solution.prices["transformer"], strict=True):
    print("{:4}  {:4.2f}  {:8.2f}  {:18.2f}".format(*row))
