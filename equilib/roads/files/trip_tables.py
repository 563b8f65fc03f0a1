"""Trips from a table: a row for each pair of zones, or a matrix with the zones around it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from equilib.roads.files.columns import TRIPS, fitting, plain
from equilib.roads.files.tables import Row, Table, has_columns, is_total
from equilib.roads.files.text import looks_numeric
from equilib.roads.names import as_name, as_names
from equilib.roads.trip_table import ONE_CLASS, TripTable

Columns = Mapping[str, str | None] | None


def from_rows(table: Table, columns: Columns) -> dict[Any, TripTable]:
    table.identify(TRIPS, columns)
    table.require("origin", "destination")
    others = [
        k
        for k, title in enumerate(table.titles)
        if title.strip() and k not in table.places.values()
    ]
    if (
        "volume" not in table
        and len(others) == 1
        and not plain(table.titles[others[0]]).endswith("id")
    ):
        table.places["volume"] = others[0]
    table.require("volume")
    table.drop_trimmings(("origin", "destination"), ("volume",))
    parts = table.names("origin"), table.names("destination"), table.amounts("volume")
    kinds = table.names("class") if "class" in table else np.full(len(table.lines), ONE_CLASS)
    table.require_one_spelling(kinds)
    classes, by_nodes = {}, "node" in plain(table.title("origin"))
    for name in dict.fromkeys(kinds.tolist()):
        rows = kinds == name
        origins, destinations, volumes = (part[rows] for part in parts)
        lines = None if table.text is None else np.array(table.lines)[rows]
        path = table.text and table.text.path
        classes[name] = TripTable(
            origins, destinations, volumes, path=path, lines=lines, by_nodes=by_nodes
        )
    return classes


def is_matrix_header(titles: list[str], below: list[Row]) -> bool:
    """Whether, after its corner, it names the zones that begin the rows below."""
    corner = _corner(titles, below)
    names = [_key(title) for title in titles[corner + 1 :] if title.strip() and not is_total(title)]
    starts = [_key(cells[corner]) for _, cells in below if len(cells) > corner + 1]
    is_bare = len(titles) > corner and looks_numeric(titles[corner])  # It would be a row of trips.
    shared = len({*names} & {*starts})
    return (
        not is_bare
        and len({*names}) == len(names) > 1
        and 2 * shared > min(len(names), len(starts))
    )


def _corner(titles: list[str], below: list[Row]) -> int:
    """The first column that holds anything."""
    filled = (k for k in range(len(titles)) if any("".join(c[k : k + 1]).strip() for _, c in below))
    return next(filled, 0)


def _key(cell: str) -> str:
    return str(as_name(cell)).casefold()


def from_matrix(table: Table) -> TripTable:
    """An empty cell means no trips. Totals along the edges are left out."""
    corner, *columns = (
        k for k, title in enumerate(table.titles) if title.strip() or not table.is_blank(k).all()
    )
    if is_total(table.cells[corner][-1]):
        table.cells, table.lines = [cells[:-1] for cells in table.cells], table.lines[:-1]
    columns = columns[:-1] if is_total(table.titles[columns[-1]]) else columns
    for k in (k for k in columns if not table.titles[k].strip()):
        raise table.fault(None, f"column {k + 1} has trips, but no zone")
    destinations = as_names("The header", [table.titles[k] for k in columns])
    table.places["origin"] = corner
    table.titles = [f"the demand to {title.strip()}" for title in table.titles]
    table.titles[corner] = "the origin"
    table.settle_decimal(columns)
    blanks = [np.array([not cell.strip() for cell in table.cells[k]]) for k in columns]
    matrix = np.column_stack(
        [table.numbers(k, blank, 0.0) for k, blank in zip(columns, blanks, strict=True)]
    )
    path, lines = table.text and table.text.path, np.array(table.lines)
    return TripTable.from_matrix(table.names("origin"), destinations, matrix, path, lines)


def _has_origins_first(frame: Any) -> bool:
    """Whether a matrix was read into pandas without its index."""
    if type(frame.index).__name__ != "RangeIndex" or frame.shape[1] < 2:
        return False
    corner, *zones = map(_key, frame.columns)
    origins = {*map(_key, frame.iloc[:, 0])}
    return not looks_numeric(corner) and corner not in origins and bool(origins & {*zones})


def from_frame(frame: Any, columns: Columns) -> dict[Any, TripTable]:
    """A frame that is indexed by pairs has a column for each class."""
    titles = [*map(str, frame.columns)]
    is_square = {*map(str, frame.index)} == {*titles}
    has_ends = has_columns(TRIPS, None, "origin", "destination")(titles, [])
    has_no_zones = type(frame.index).__name__ == "RangeIndex" and not any(
        map(looks_numeric, titles)
    )
    if not (columns or has_ends) and _has_origins_first(frame):
        return from_frame(frame.set_index(frame.columns[0]), None)
    if columns or has_no_zones or (has_ends and not is_square):
        return from_rows(Table.of_frame(frame), columns)
    if frame.index.nlevels > 2:
        return from_rows(Table.of_frame(frame.reset_index()), None)
    table = Table.of_frame(frame)
    if not titles or all(table.is_blank(k).all() for k in range(len(titles))):
        raise table.fault(None, "there are no trips")
    if frame.index.nlevels == 1:
        table.titles = [f"the demand to {title}" for title in titles]
        if frame.isna().to_numpy().any():
            raise table.fault(None, "some cells are NaN. If they mean no trips, use fillna(0)")
    amounts = [table.numbers(k, False, 0.0) for k in range(len(titles))]
    levels = [
        as_names("The index", frame.index.get_level_values(k).tolist())
        for k in range(frame.index.nlevels)
    ]
    if len(levels) == 1:
        destinations = as_names("The columns", [*frame.columns])
        return {ONE_CLASS: TripTable.from_matrix(levels[0], destinations, np.column_stack(amounts))}
    if fitting([str(frame.index.names[0])], TRIPS["destination"]):
        levels.reverse()
    names = [*frame.columns] if len(titles) > 1 else [ONE_CLASS]
    return {
        name: TripTable(levels[0], levels[1], own) for name, own in zip(names, amounts, strict=True)
    }
