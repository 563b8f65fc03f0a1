"""Measurements beside other solvers. Run them from the project's root with `python -m`."""
