"""The options of `solve`, under their own names, PATH's or GAMS's."""

from collections.abc import Mapping
from typing import Any

from equilib.errors import InvalidOption, suggest

_OURS = (
    "algorithm",
    "linsolver",
    "tol",
    "max_iter",
    "time_limit",
    "callback",
    "threads",
    "restarts",
)
_ALIASES = {
    "convergence_tolerance": "tol",
    "major_iteration_limit": "max_iter",
    "iterlim": "max_iter",
    "reslim": "time_limit",
    "timelimit": "time_limit",
}
_NUMBERS = ("tol", "max_iter", "time_limit", "restarts")
# These tune PATH's own method and output, or are for solvers that work through files.
_IGNORED_FAMILIES = ("crash_", "factorization_", "lemke_", "nms_", "output_")
_IGNORED = frozenset(
    (
        *("chen_lambda", "cumulative_iteration_limit", "gradient_searchtype"),
        *("gradient_step_limit", "interrupt_limit", "merit_function", "minor_iteration_limit"),
        *("nms", "output", "preprocess", "proximal_perturbation", "restart_limit"),
        *("return_best_point", "sideineq", "wantsol"),
        *("file_determinism", "io_options", "keepfiles", "report_timing", "solver", "solver_io"),
        *("symbolic_solver_labels", "warmstart"),
    )
)


def settings_from(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for `solve`. Of two names for one option, the later counts."""
    settings = {}
    for given, value in options.items():
        key = _ALIASES.get(given, given)
        if value is None or key in _IGNORED or key.startswith(_IGNORED_FAMILIES):
            continue
        if key not in _OURS:
            known = [*_OURS, *_ALIASES]
            raise InvalidOption(f"equilib has no option {given!r}. {suggest(given, known)}")
        try:  # Pyomo's users often give numbers as text, since other solvers read them from files.
            settings[key] = float(value) if key in _NUMBERS and isinstance(value, str) else value
        except ValueError:
            raise InvalidOption(f"The option {given} must be a number, not {value!r}.") from None
    return settings
