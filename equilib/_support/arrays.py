"""Users' arrays, checked and copied into float64. Every error names the argument and the place."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from equilib.errors import InvalidProblem, PluginError

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # A 2-D float64 array, or a scipy csr_array.

# 1e20 stands for infinity, as in most QP solvers. The margin admits its float32 rounding.
INFINITE = 0.999999e20


def as_numbers(name: str, value: Any, missing: float = np.nan) -> Vector:
    """A C-ordered float64 copy of any shape. None and masked entries become `missing`."""
    if isinstance(value, float):
        return np.array(value)
    if type(value) is not np.ndarray:
        value = _as_plain_array(name, value, missing)
    kind = value.dtype.kind
    if kind == "c":
        place = _place(name, value.shape, int(np.argmax(value.imag != 0)) if value.size else 0)
        raise InvalidProblem(f"{place} is complex; only real numbers are allowed.")
    if kind not in "fiub":
        entries = [missing if entry is None else entry for entry in value.ravel().tolist()]
        for position, entry in enumerate(entries):
            if kind != "O" or not _is_real(entry):
                place = _place(name, value.shape, position)
                raise InvalidProblem(f"{place} is {entry!r:.40}, which is not a real number.")
        value = np.array(entries, dtype=float).reshape(value.shape)
    return np.array(value, dtype=np.float64, order="C")


def _as_plain_array(name: str, value: Any, missing: float) -> NDArray[Any]:
    if sp.issparse(value):
        if value.ndim > 1 and min(value.shape) > 1:  # Made dense, it might not fit.
            raise InvalidProblem(f"{name} must be a vector, but has shape {value.shape}.")
        return value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), missing, value.data)
    try:
        return np.asarray(value)
    except ValueError:
        raise InvalidProblem(f"{name} is ragged: its rows differ in length.") from None


def _is_real(entry: Any) -> bool:
    if not isinstance(entry, Real) and type(entry).__name__ != "Decimal":
        return False
    try:
        float(entry)
    except OverflowError:
        return False
    return True


def as_flat(name: str, value: Any, size: int | None, missing: float = np.nan) -> Vector:
    """A vector of `size` entries, from a flat array, a row or a column."""
    array = as_numbers(name, value, missing)
    if array.ndim != 1:
        if array.ndim > 2 or (array.ndim == 2 and min(array.shape) > 1):
            raise InvalidProblem(f"{name} must be a vector, but has shape {array.shape}.")
        array = array.ravel()
    if size is not None and len(array) != size:
        raise InvalidProblem(f"{name} has length {len(array)}, but must have length {size}.")
    return array


def as_vector(name: str, value: Any, size: int | None = None) -> Vector:
    """A vector of finite numbers."""
    return require_finite(name, as_flat(name, value, size))


def as_limits(name: str, value: Any, size: int, absent: float, broadcast: bool = True) -> Vector:
    """Bounds or right-hand sides, in which the infinity `absent` means no limit."""
    if value is None:
        return np.full(size, absent)
    array = as_numbers(name, value, absent)
    if array.ndim == 0 and broadcast:
        array = np.full(size, array)
    elif array.shape != (size,):
        array = as_flat(name, array, size)
    if not norm_inf(array) < INFINITE:
        toward_absent = array if absent > 0 else -array
        allowed = toward_absent > -INFINITE
        if not allowed.all():
            position = int(allowed.argmin())
            reason = "" if np.isnan(array[position]) else ", which no point can meet"
            raise InvalidProblem(f"{name}[{position}] is {_spell(array[position])}{reason}.")
        array[toward_absent >= INFINITE] = absent
    return array


def as_matrix(name: str, value: Any, columns: int | None = None, finite: bool = True) -> Matrix:
    """A dense array or a canonical csr_array, as given. A flat array is one row."""
    if type(value) is not np.ndarray and sp.issparse(value):
        matrix = _as_csr_array(name, value)
    else:
        matrix = as_numbers(name, value)
        if matrix.ndim > 2:
            raise InvalidProblem(f"{name} must be a matrix, but has shape {matrix.shape}.")
        if matrix.shape in ((0,), (0, 0)):
            matrix = matrix.reshape(0, columns or 0)
        elif matrix.ndim < 2:
            matrix = matrix.reshape(1, -1)
    if columns is not None and matrix.shape[1] != columns:
        raise InvalidProblem(f"{name} has shape {matrix.shape}, but must have {columns} columns.")
    return require_finite(name, matrix) if finite else matrix


def _as_csr_array(name: str, value: Any) -> Matrix:
    if value.dtype.kind == "c":
        entries = sp.coo_array(value)
        first = int(np.argmax(entries.data.imag != 0)) if entries.nnz else None
        place = "" if first is None else str([int(axis[first]) for axis in entries.coords])
        raise InvalidProblem(f"{name}{place} is complex; only real numbers are allowed.")
    if value.ndim > 2:
        raise InvalidProblem(f"{name} must be a matrix, but has shape {value.shape}.")
    if value.ndim == 1:
        value = value.reshape(1, -1)
    if value.format in ("csr", "csc") and not _has_valid_indices(value):
        raise InvalidProblem(f"{name} is a damaged sparse matrix: its indices are out of range.")
    if value.dtype != np.float64:  # Before duplicates are summed: small integers would overflow.
        value = value.tocoo(copy=True)
        value.data = value.data.astype(np.float64)
    matrix = _copy_csr(value) if value.format == "csr" else sp.csr_array(value)
    matrix.sum_duplicates()
    return matrix


def _copy_csr(given: Any) -> Matrix:
    """scipy's constructor would spend longer on checks, already made here, than on copying."""
    matrix = sp.csr_array.__new__(sp.csr_array)
    # What the original remembers about being sorted may be out of date.
    matrix.__dict__ = {key: value for key, value in vars(given).items() if "has_" not in key}
    entries = given.indptr[-1]
    matrix.data, matrix.indptr = given.data[:entries].copy(), given.indptr.copy()
    matrix.indices = given.indices[:entries].astype(given.indptr.dtype)
    return matrix


def _has_valid_indices(matrix: Any) -> bool:
    """scipy does not check this, and compiled code would read out of bounds."""
    starts, indices = matrix.indptr, matrix.indices
    limit = matrix.shape[1 if matrix.format == "csr" else 0]
    if len(starts) != sum(matrix.shape) - limit + 1 or np.count_nonzero(starts[1:] < starts[:-1]):
        return False
    if starts[0] != 0 or starts[-1] > min(len(indices), len(matrix.data)):
        return False
    return not len(indices) or 0 <= indices[indices.argmin()] <= indices[indices.argmax()] < limit


def require_finite(name: str, array: Any) -> Any:
    """Return a dense or CSR array, unless it holds a NaN or an infinity."""
    dense = isinstance(array, np.ndarray)
    values = array if dense else array.data
    finite = np.isfinite(values)
    if np.count_nonzero(finite) == finite.size:
        return array
    position = int(finite.argmin())
    if dense:
        place = _place(name, array.shape, position)
    else:
        row = np.searchsorted(array.indptr, position, side="right") - 1
        place = f"{name}[{row}, {array.indices[position]}]"
    raise InvalidProblem(f"{place} is {_spell(values.flat[position])}; it must be finite.")


def _place(name: str, shape: tuple[int, ...], position: int) -> str:
    if not shape or 0 in shape:
        return name
    return f"{name}{[int(index) for index in np.unravel_index(position, shape)]}"


def _spell(number: float) -> str:
    return "NaN" if np.isnan(number) else f"{number:g}"


def require_length(name: str, vector: Any, length: int) -> None:
    """Kernels do not check their indices, so what a plug-in hands them must be checked first."""
    if (shape := getattr(vector, "shape", None)) != (length,):
        given = f"has shape {shape}" if shape is not None else f"is a {type(vector).__name__}"
        raise PluginError(f"{name} must be an array of length {length}, but {given}.")


def norm_inf(vector: Vector) -> float:
    """The largest magnitude, or NaN. On a short vector, argmax takes a fraction of max's time."""
    magnitudes = np.abs(vector)
    return magnitudes.item(magnitudes.argmax()) if len(vector) else 0.0


def contiguous(array: Any) -> Vector:
    """The array itself, or a copy if it is not laid out as kernels expect."""
    return np.ascontiguousarray(array, np.float64)


def dense(matrix: Matrix) -> Vector:
    """`matrix` as a dense array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
