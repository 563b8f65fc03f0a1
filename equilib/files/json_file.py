"""JSON: the format for people to write and read."""

import json
from collections import Counter
from math import isfinite
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib._support.disk import PathLike, read_text, write_text
from equilib.errors import InvalidProblem
from equilib.files.documents import Tree, sparse_tree


def read(path: PathLike) -> Any:
    text = read_text(path)
    if not text.strip():
        raise InvalidProblem("the file is empty.")
    return parse(text)


def parse(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InvalidProblem(f"this is not valid JSON at {place}: {error.msg}.") from None
    except InvalidProblem:
        raise
    except ValueError:
        raise InvalidProblem("a number has too many digits.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> Tree:
    tree = dict(pairs)
    if len(tree) < len(pairs):
        repeated = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise InvalidProblem(f"the key {repeated!r} comes twice.")
    return tree


def write(tree: Tree, path: PathLike) -> None:
    write_text(path, dumps(tree) + "\n")


def dumps(tree: Tree, ensure_ascii: bool = False) -> str:
    """Strict JSON, with each top-level key on a line of its own."""
    absent_limits = tree["kind"] == "problem"
    lines = (
        f' "{key}": {json.dumps(plain(value, absent_limits), ensure_ascii=ensure_ascii)}'
        for key, value in tree.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}"


def plain(value: Any, infinity_is_null: bool = False) -> Any:
    """`value` in the types that JSON has."""
    if sp.issparse(value):
        value = sparse_tree(value)
    if isinstance(value, np.ndarray):
        finite, value = np.isfinite(value).all(), value.tolist()
        if finite:
            return value
    if isinstance(value, dict):
        return {key: plain(item, infinity_is_null) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, infinity_is_null) for item in value]
    if isinstance(value, float) and not isfinite(value):
        return None if infinity_is_null else json.dumps(value)
    return value
