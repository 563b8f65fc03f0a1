"""Problems and solutions on disk: JSON, NPZ and MATLAB files, and CSV for solutions."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from equilib._support.disk import PathLike
from equilib.driver.solution import Solution
from equilib.errors import InvalidFile, InvalidProblem, UnsupportedProblem
from equilib.problems.vi import VI, AffineVI

_FORMATS = {".json": "json_file", ".npz": "npz_file", ".mat": "mat_file"}
WRITABLE = (*_FORMATS, ".csv")


def load(path: PathLike) -> AffineVI | Solution:
    """The problem or the solution in a .json, .npz or .mat file.

    Parameters
    ----------
    path : the file
    """
    from equilib.files import documents

    module = _format(path)
    try:
        return documents.from_tree(module.read(path))
    except InvalidFile:
        raise
    except (InvalidProblem, UnsupportedProblem) as error:
        raise InvalidFile(f"{path}: {error}") from None
    except MemoryError:
        raise InvalidFile(f"{path} holds a problem that does not fit in memory.") from None
    except RecursionError:
        raise InvalidFile(f"{path} is nested too deeply to be a problem or a solution.") from None


def save(item: AffineVI | Solution, path: PathLike) -> None:
    """Write a problem or a solution, whole or not at all, in the format that the suffix names.

    Parameters
    ----------
    item : an affine problem, or a Solution
    path : ends in .json, .npz or .mat; for a solution it may also end in .csv
    """
    from equilib.files import csv_file, documents

    if isinstance(item, Solution) and Path(path).suffix.lower() == ".csv":
        csv_file.write(item, path)
    elif isinstance(item, AffineVI | Solution):
        _format(path).write(documents.to_tree(item), path)
    else:
        kind = "nonlinear problem" if isinstance(item, VI) else type(item).__name__
        hint = " Save model.problem()." * (kind == "Model")
        raise InvalidProblem(
            f"Only affine problems and solutions can be saved, not a {kind}.{hint}"
        )


def _format(path: PathLike) -> ModuleType:
    suffix = Path(path).suffix.lower()
    if suffix not in _FORMATS:
        note = " CSV is only for exporting solutions." if suffix == ".csv" else ""
        raise InvalidFile(f"{path} must end in {', '.join(_FORMATS)}.{note}")
    return import_module(f"equilib.files.{_FORMATS[suffix]}")
