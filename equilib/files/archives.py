"""What the binary formats share: named arrays, plus a JSON header for everything else."""

import json
from typing import Any

import numpy as np
import scipy.sparse as sp

from equilib.errors import InvalidProblem
from equilib.files.documents import Tree, sparse_tree
from equilib.files.json_file import parse, plain

HEADER = "equilib"


def split(tree: Tree, separator: str, native_sparse: bool) -> tuple[str, dict[str, Any]]:
    """The header, and the arrays under their paths. The header lists them, so a loss shows."""
    arrays: dict[str, Any] = {}

    def strip(node: Tree, prefix: str) -> Tree:
        rest = {}
        for key, value in node.items():
            if sp.issparse(value) and not native_sparse:
                value = sparse_tree(value)
            if isinstance(value, np.ndarray) or sp.issparse(value):
                arrays[prefix + key] = value
            elif isinstance(value, dict) and key != "parameters":
                rest[key] = strip(value, prefix + key + separator)
            else:
                rest[key] = plain(value)
        return rest

    header = strip(tree, "")
    return json.dumps({**header, "arrays": list(arrays)}), arrays


def read_header(header: str | None) -> tuple[Tree, list[str]]:
    """What the header holds, and the arrays that it lists. A user's own file has no header."""
    tree = {} if header is None else parse(header)
    listed = tree.pop("arrays", []) if isinstance(tree, dict) else None
    if not (isinstance(listed, list) and all(isinstance(name, str) for name in listed)):
        raise InvalidProblem("its header is damaged.")
    return tree, listed


def join(header: str | None, arrays: dict[str, Any], separator: str) -> Tree:
    """The inverse of `split`."""
    tree, listed = read_header(header)
    for name in listed:
        if name not in arrays:
            raise InvalidProblem(f"the array {name!r} is missing. Is the file cut short?")
    for name, array in arrays.items():
        node, (*parents, key) = tree, name.split(separator)
        for parent in parents:
            node = node.setdefault(parent, {})
            if not isinstance(node, dict):
                raise InvalidProblem(f"{name!r} clashes with {parent!r}.")
        text = isinstance(array, np.ndarray) and array.dtype.kind == "U"
        node[key] = array.tolist() if text or key in ("version", "shape") else array
    return tree
