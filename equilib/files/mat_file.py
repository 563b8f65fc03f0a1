"""MATLAB files, with our names or in the QP form: minimise x'P x/2 + q'x with l <= A x <= u."""

import io
import warnings
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from equilib._support.arrays import as_limits, as_matrix, as_vector
from equilib._support.disk import MOST_BINARY_BYTES, PathLike, read_bytes, writing
from equilib.errors import InvalidProblem, suggest
from equilib.files import archives
from equilib.files.documents import CONSTRAINTS, Tree
from equilib.files.mat_screen import screen
from equilib.problems.operators import as_operator

_SEPARATOR = "__"
_TEXT = ("name", "description", "names")
_OURS = ("W", "f", *CONSTRAINTS, "sizes", *_TEXT)
_QP = ("P", "q", "A", "l", "u", "lb", "ub", "name", "description")
# Other solvers' names for constraints, which must never be dropped in silence.
_FOREIGN = ("aeq", "beq", "aineq", "bineq", "ain", "bin", "xl", "xu", "lower", "upper")


def read(path: PathLike) -> Tree:
    raw = read_bytes(path, MOST_BINARY_BYTES)
    try:
        screened, skipped = screen(raw)
        with warnings.catch_warnings(action="error", category=scipy.io.matlab.MatReadWarning):
            loaded = scipy.io.loadmat(io.BytesIO(screened), spmatrix=False)
    except InvalidProblem:
        raise
    except Exception as error:  # scipy, struct and zlib each have their own ways to fail.
        raise InvalidProblem(f"this MAT-file is damaged or cut short ({error!r:.80}).") from None
    variables = {key: value for key, value in loaded.items() if not key.startswith("__")}
    if archives.HEADER in variables:
        header = _text(archives.HEADER, variables.pop(archives.HEADER))
        return archives.join("".join(header), variables, _SEPARATOR)
    if len(variables) == 1:  # A model saved as one struct.
        variables = _fields(*variables.values()) or variables
    is_qp = "W" not in variables and "P" in variables
    tree = _known(path, variables | dict.fromkeys(skipped), _QP if is_qp else _OURS)
    for key in tree.keys() & _TEXT:
        lines = _text(key, tree[key])
        tree[key] = lines if key == "names" else "\n".join(lines)
    for key in tree.keys() & {"lb", "ub", "l", "u"}:
        if isinstance(tree[key], np.ndarray) and tree[key].size == 1:  # MATLAB has no 0-D arrays.
            tree[key] = tree[key].reshape(())
    if "W" in tree:
        tree["W"] = _fields(tree["W"]) or tree["W"]
    return _from_qp(tree) if is_qp else tree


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


def _known(path: PathLike, variables: Tree, names: tuple[str, ...]) -> Tree:
    """A workspace holds more than the model, so only what looks like part of it is an error."""
    if not variables.keys() & {"W", "P"}:
        found = ", ".join(map(repr, list(variables)[:10])) or "no variables"
        raise InvalidProblem(f"it needs W and f, or P and q, but has {found}.")
    suspicious = {name.lower() for name in names} | set(_FOREIGN) | {"g", "h", "b"}
    tree = {}
    for key, value in variables.items():
        if key in names:
            if value is None and key not in _TEXT:
                raise InvalidProblem(f"{key} must be a numeric array.")
            # MATLAB's [] means that something is absent.
            if value is not None and (0 not in value.shape or key in ("W", "P")):
                tree[key] = value
        elif value is not None and 0 in value.shape:
            continue
        elif key.lower() in suspicious or (key in ("l", "u") and {"l", "u"} <= variables.keys()):
            raise InvalidProblem(f"unknown variable {key!r}. {suggest(key, names)}")
        elif value is not None and value.shape not in ((1,), (1, 1)):
            warnings.warn(f"{path}: the variable {key!r} is ignored.", stacklevel=4)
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
    A = sp.csr_array(as_matrix("A", qp.pop("A"), n))
    m = A.shape[0]
    low, high = (
        as_limits("l", qp.pop("l", None), m, -np.inf),
        as_limits("u", qp.pop("u", None), m, np.inf),
    )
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
    return tree | {"G": A[equal], "h": -high[equal]} | qp


def write(tree: Tree, path: PathLike) -> None:
    header, arrays = archives.split(tree, _SEPARATOR, native_sparse=True)
    with writing(path) as stream:
        variables = {archives.HEADER: header, **arrays}
        scipy.io.savemat(stream, variables, do_compression=True, oned_as="column")
