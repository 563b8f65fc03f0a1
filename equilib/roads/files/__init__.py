"""Networks, trips and nodes from TNTP files, CSV files and pandas tables."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from equilib.errors import InvalidFile, InvalidOption, InvalidProblem, suggest
from equilib.roads.files import link_tables, tntp, trip_tables
from equilib.roads.files.columns import LINKS, NODES, TRIPS, UNITS
from equilib.roads.files.tables import Table, has_columns, is_pandas, read_table
from equilib.roads.files.text import Text
from equilib.roads.names import Name, joined
from equilib.roads.network import ARGUMENTS, Network
from equilib.roads.trip_table import ONE_CLASS, TripTable

_TABLES = (".csv", ".tsv")
_SHEETS = (".xls", ".xlsx", ".xlsm", ".ods", ".omx", ".parquet", ".shp", ".dbf")


def read_network(
    path: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    nodes: Any = None,
    capacity_per_lane: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    **options: Any,
) -> Network:
    """The links of a TNTP file, a CSV file or a DataFrame, in its order.

    Parameters
    ----------
    path : the file, or the DataFrame
    columns : {meaning: a column's title}, where the titles are unusual or ambiguous
    nodes : a GMNS table of nodes, with their zones. By default it is the node.csv beside a file
        called link.csv. False means none.
    capacity_per_lane : whether to multiply capacities by lanes. GMNS's tables are taken so.
    decimal : "." or ",", where the numbers do not show which
    encoding : that of a file in a code page other than cp1252
    **options : arguments of `Network`, which take the place of the file's
    """
    for key in options.keys() - ARGUMENTS:
        raise InvalidOption(f"read_network has no option {key!r}. {suggest(key, ARGUMENTS)}")
    source = _open(path, encoding, decimal, "network")
    table = _table(source, has_columns(LINKS, columns, "tail", "head"))
    table = table or _table(source, has_columns({"a": ("a",), "b": ("b",)}, None, "a", "b"))
    if table is None:
        _require_tntp(source, "the two ends of each link, such as from_node_id and to_node_id")
        found = tntp.link_arguments(source)
    else:
        units = _units(beside(path, "config.csv"), encoding)
        found = link_tables.link_arguments(table, columns, options, units, capacity_per_lane)
    if (nodes := beside(path, "node.csv") if nodes is None else nodes) is not False:
        linked = joined(found["tail"], found["head"])
        found |= link_tables.zone_arguments(_node_table(nodes, encoding, decimal), linked)
    return Network(**found | options)


def read_trips(
    path: Any,
    *,
    columns: Mapping[str, str | None] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[Any, Any]:
    """{(origin, destination): demand}; or, if a column names classes, {class: such trips}.

    Parameters
    ----------
    path : a TNTP file, a CSV file or a DataFrame
    columns, decimal, encoding : as for `read_network`
    """
    classes = read_trip_tables(path, columns, decimal, encoding)
    trips = {name: table.as_dict() for name, table in classes.items()}
    return trips[ONE_CLASS] if [*trips] == [ONE_CLASS] else trips


def read_nodes(
    path: Any, *, decimal: str | None = None, encoding: str | None = None
) -> dict[Name, tuple[float, float]]:
    """{node: (x, y)}, for `plots.flow_map`.

    Parameters
    ----------
    path : a TNTP file, a CSV file or a DataFrame. Without a header, the columns are node, x and y.
    decimal, encoding : as for `read_network`
    """
    return link_tables.node_places(_node_table(path, encoding, decimal))


def read_trip_tables(
    path: Any,
    columns: Mapping[str, str | None] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[Any, TripTable]:
    """Each class's trips, with the lines that they came from."""
    if is_pandas(path):
        return trip_tables.from_frame(path if path.ndim == 2 else path.to_frame("volume"), columns)
    text = _open(path, encoding, decimal, "trips")
    if not tntp.ORIGIN.search(text.content):
        if table := read_table(text, has_columns(TRIPS, columns, "origin", "destination")):
            return trip_tables.from_rows(table, columns)
        if table := read_table(text, trip_tables.is_matrix_header):
            return {ONE_CLASS: trip_tables.from_matrix(table)}
        _require_tntp(text, "the origin, destination and volume, or else the zones of a matrix")
    return {ONE_CLASS: tntp.trip_table(text)}


def _open(path: Any, encoding: str | None, decimal: str | None, argument: str) -> Any:
    if is_pandas(path) and path.ndim == 2:
        return path
    if not isinstance(path, str | os.PathLike):
        kind = type(path).__name__
        raise InvalidProblem(
            f"Cannot take the {argument} from a {kind}. Give a file or a DataFrame."
        )
    if Path(path).suffix.lower() in _SHEETS:
        raise InvalidFile(f"Cannot read {path}. Save it as CSV, or read it with pandas.")
    return Text(path, encoding, decimal)


def _table(source: Any, is_header: Any) -> Table | None:
    if not isinstance(source, Text):
        return Table.of_frame(source)
    is_tntp = Path(source.path).suffix.lower() == ".tntp" or tntp.MARKS.search(source.content)
    return None if is_tntp else read_table(source, is_header)


def _require_tntp(text: Text, wanted: str) -> None:
    if Path(text.path).suffix.lower() in _TABLES and not tntp.MARKS.search(text.content):
        raise InvalidFile(
            f"{text.path} has no header that names {wanted}. Add one, or give columns."
        )


def _node_table(path: Any, encoding: str | None, decimal: str | None) -> Table:
    source = _open(path, encoding, decimal, "nodes")
    if (table := _table(source, has_columns(NODES, None, "node"))) is None:
        return tntp.node_table(source)
    table.identify(NODES, None)
    return table


def beside(path: Any, name: str) -> Any:
    """That file of the GMNS network whose links are in `path`, or False."""
    if is_pandas(path) or Path(path).name.lower() != "link.csv":
        return False
    return next(
        (own for own in sorted(Path(path).parent.iterdir()) if own.name.lower() == name), False
    )


def _units(path: Any, encoding: str | None) -> dict[str, str]:
    table = path and read_table(Text(path, encoding), has_columns(UNITS, None, "length", "speed"))
    if not table:
        return {}
    table.identify(UNITS, None)
    return {key: table.words(key)[0] for key in table.places}
