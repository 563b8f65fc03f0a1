"""MATLAB files, with our names or in the QP form: minimise x'P x/2 + q'x with l <= A x <= u."""

import io
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from equilib._support.arrays import as_limits, as_matrix, as_vector
from equilib._support.disk import MOST_BINARY_BYTES, PathLike, read_bytes, writing
from equilib.errors import EquilibError, InvalidProblem, suggest
from equilib.files import archives
from equilib.files.documents import CONSTRAINTS, Tree
from equilib.files.mat_screen import MatFile, is_version_4
from equilib.problems.operators import as_operator

_SEPARATOR = "__"
_TEXT = ("name", "description", "names")
_OURS = ("W", "f", *CONSTRAINTS, "sizes", *_TEXT)
_QP = ("P", "q", "A", "l", "u", "lb", "ub", "name", "description")
# Other solvers' names for constraints, which must never be dropped in silence.
_FOREIGN = ("aeq", "beq", "aineq", "bineq", "ain", "bin", "xl", "xu", "lower", "upper")


def read(path: PathLike) -> Tree:
    workspace = _Workspace(read_bytes(path, MOST_BINARY_BYTES))
    if archives.HEADER in workspace.shapes:
        return _saved_by_us(path, workspace)
    workspace.enter_lone_struct()
    if not workspace.shapes.keys() & {"W", "P"}:
        found = ", ".join(map(repr, list(workspace.shapes)[:10])) or "no variables"
        raise InvalidProblem(f"it needs W and f, or P and q, but has {found}.")
    is_qp = "W" not in workspace.shapes
    tree = _model_variables(path, workspace, _QP if is_qp else _OURS)
    for key in tree.keys() & _TEXT:
        lines = _text(key, tree[key])
        tree[key] = lines if key == "names" else "\n".join(lines)
    for key in tree.keys() & {"lb", "ub", "l", "u"}:
        if isinstance(tree[key], np.ndarray) and tree[key].size == 1:  # MATLAB has no 0-D arrays.
            tree[key] = tree[key].reshape(())
    if "W" in tree:
        tree["W"] = _fields(tree["W"]) or tree["W"]
    return _from_qp(tree) if is_qp else tree


class _Workspace:
    """A file's variables. Only those that are asked for are read, so the rest can do no harm."""

    def __init__(self, raw: bytes) -> None:
        self._file: MatFile | None = None
        if is_version_4(raw):
            self._use_loaded(_load(raw))
            return
        with _reporting_damage():
            self._file = MatFile(raw)
        self.shapes = {name: variable.shape for name, variable in self._file.variables.items()}

    def _use_loaded(self, values: Tree) -> None:
        self._file, self._values = None, values
        self.shapes = {name: value.shape for name, value in values.items()}

    def enter_lone_struct(self) -> None:
        """A model may be saved as one struct."""
        if self._file and [v.is_struct for v in self._file.variables.values()] == [True]:
            (value,) = self.get(self.shapes).values()
            if fields := _fields(value):
                self._use_loaded(fields)

    def get(self, names: Container[str]) -> Tree:
        """Those of these variables that exist. One that is no plain array is None."""
        present = [name for name in self.shapes if name in names]
        if self._file is None:
            return {name: self._values[name] for name in present}
        with _reporting_damage():
            valid = self._file.only(present)
        return dict.fromkeys(present) | _load(valid)


@contextmanager
def _reporting_damage() -> Iterator[None]:
    try:
        yield
    except (EquilibError, MemoryError):
        raise
    except Exception as error:  # scipy, struct and zlib each have their own ways to fail.
        raise InvalidProblem(f"this MAT-file is damaged or cut short ({error!r:.80}).") from None


def _load(raw: bytes) -> Tree:
    warning = scipy.io.matlab.MatReadWarning
    with _reporting_damage(), warnings.catch_warnings(action="error", category=warning):
        loaded = scipy.io.loadmat(io.BytesIO(raw), spmatrix=False)
    return {key: value for key, value in loaded.items() if not key.startswith("__")}


def _saved_by_us(path: PathLike, workspace: _Workspace) -> Tree:
    """The arrays that the header lists, and any part of a problem that was added to them."""
    header = "".join(_text(archives.HEADER, workspace.get([archives.HEADER])[archives.HEADER]))
    tree, listed = archives.read_header(header)
    arrays = workspace.get(listed)
    for name in listed:
        if name in arrays and arrays[name] is None:
            raise InvalidProblem(f"{name} must be a numeric array.")
    if tree.get("kind") != "solution":
        for name in (archives.HEADER, *arrays):
            del workspace.shapes[name]
        arrays |= _model_variables(path, workspace, _OURS)
    return archives.join(header, arrays, _SEPARATOR)


def _fields(value: Any) -> Tree:
    if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
        return {name: value[name].item() for name in value.dtype.names}
    return {}


def _text(name: str, value: Any) -> list[str]:
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return [line.rstrip() for line in value.ravel().tolist()]
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return ["".join(_text(name, cell)) for cell in value.ravel()]
    raise InvalidProblem(f"{name} must be text, in single quotes.")


def _model_variables(path: PathLike, workspace: _Workspace, names: tuple[str, ...]) -> Tree:
    """A workspace holds more than the model, so only what looks like part of it is an error."""
    suspicious = {name.lower() for name in names} | set(_FOREIGN) | {"g", "h", "b"}
    has_limits = {"l", "u"} <= workspace.shapes.keys()
    for key, shape in workspace.shapes.items():
        if key in names or (shape is not None and 0 in shape):
            continue
        if key.lower() in suspicious or (key in ("l", "u") and has_limits):
            raise InvalidProblem(f"unknown variable {key!r}. {suggest(key, names)}")
        if shape is not None and shape not in ((1,), (1, 1)):
            warnings.warn(f"{path}: the variable {key!r} is ignored.", stacklevel=4)
    tree = {}
    for key, value in workspace.get(names).items():
        if value is None and key not in _TEXT:
            raise InvalidProblem(f"{key} must be a numeric array.")
        # MATLAB's [] means that something is absent.
        if value is not None and (0 not in value.shape or key in ("W", "P")):
            tree[key] = value
    return tree


def _from_qp(qp: Tree) -> Tree:
    P = sp.csr_array(as_operator("P", qp.pop("P")))
    if "q" not in qp:
        raise InvalidProblem("P is given without q.")
    n, above, below = P.shape[0], sp.triu(P, 1), sp.tril(P, -1)
    # QP solvers take one triangle for the whole.
    one_triangle = not (above.count_nonzero() and below.count_nonzero())
    W = P + (above + below).T if one_triangle else (P + P.T) / 2
    tree = {"W": W, "f": as_vector("q", qp.pop("q"), n)}
    if ("A" in qp) != ("l" in qp or "u" in qp):
        raise InvalidProblem("A needs l or u, and they need A.")
    if "A" not in qp:
        return tree | qp
    return tree | _from_two_sided_rows(qp, n) | qp


def _from_two_sided_rows(qp: Tree, n: int) -> Tree:
    """Take A, l and u out of `qp`. An identity at the bottom of A holds the bounds."""
    A = sp.csr_array(as_matrix("A", qp.pop("A"), n))
    tree: Tree = {}
    m = A.shape[0]
    low = as_limits("l", qp.pop("l", None), m, -np.inf)
    high = as_limits("u", qp.pop("u", None), m, np.inf)
    for row in np.flatnonzero(low > high):
        raise InvalidProblem(f"l[{row}] = {low[row]} is above u[{row}] = {high[row]}.")
    if (
        m >= n
        and not qp.keys() & {"lb", "ub"}
        and not (A[m - n :] - sp.eye_array(n)).count_nonzero()
    ):
        tree |= {"lb": low[m - n :], "ub": high[m - n :]}
        A, low, high = A[: m - n], low[: m - n], high[: m - n]
    equal = low == high
    from_low, from_high = ~equal & np.isfinite(low), ~equal & np.isfinite(high)
    tree |= {
        "A": sp.vstack([A[from_low], -A[from_high]]),
        "b": np.r_[-low[from_low], high[from_high]],
    }
    return tree | {"G": A[equal], "h": -high[equal]}


def write(tree: Tree, path: PathLike) -> None:
    header, arrays = archives.split(tree, _SEPARATOR, native_sparse=True)
    with writing(path) as stream:
        variables = {archives.HEADER: header, **arrays}
        scipy.io.savemat(stream, variables, do_compression=True, oned_as="column")
