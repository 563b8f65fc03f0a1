"""Labelled values, as pandas and as a line of text."""

from dataclasses import replace
from typing import Any

import numpy as np

from equilib._support.arrays import Vector
from equilib.driver.solution import brief
from equilib.model.algebra.expression import Expression
from equilib.model.algebra.labels import Axes, Axis, place_name
from equilib.model.algebra.operands import every_axis

_SHOWN = 4  # Entries, so that they fit on one line with their labels.


def series(values: Vector, axes: Axes, name: str) -> Any:
    """With one level of the index for each axis. An axis with no labels has its positions."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("Tables need pandas: pip install pandas") from None
    levels = [
        pd.RangeIndex(length) if axis is None else _index(pd, axis, values.ndim == 1)
        for axis, length in zip(axes or [None] * values.ndim, values.shape, strict=True)
    ]
    index = _product(pd, levels) if len(levels) > 1 else levels[0] if levels else [name]
    return pd.Series(values.ravel(), index, name=name, copy=True)


def _product(pd: Any, levels: list[Any]) -> Any:
    """pandas's own would sort the levels, and `unstack` would then lose the model's order."""
    if not all(level.is_unique and not level.hasnans for level in levels):
        return pd.MultiIndex.from_product(levels)
    codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
    return pd.MultiIndex(levels, list(codes), names=[level.name for level in levels])


def of_derivative(expression: Expression, parameter: Expression) -> Axes:
    """An axis of the parameter whose name is taken is called "parameter.name"."""
    ours = every_axis(expression)
    taken = {axis.name for axis in ours if axis and axis.name}
    return ours + tuple(
        replace(axis, name=f"{parameter.text}.{axis.name}") if axis and axis.name in taken else axis
        for axis in every_axis(parameter)
    )


def _index(pd: Any, axis: Axis, is_alone: bool) -> Any:
    if is_alone and isinstance(axis.name, tuple):
        return pd.MultiIndex.from_tuples(axis.labels, names=axis.name)
    return pd.Index([*axis.labels], name=axis.name, tupleize_cols=False)


def in_brief(values: Vector, axes: Axes) -> str:
    if not axes:
        return brief(values)
    flat = values.ravel()
    shown = np.where(abs(flat) < 1e-12 * abs(flat).max(initial=0), 0.0, flat)[:_SHOWN] + 0.0
    entries = [f"[{place_name(values.shape, axes, k)}] {v:.4g}" for k, v in enumerate(shown)]
    return ", ".join(entries) + f", ... ({len(flat):,} in all)" * (len(flat) > _SHOWN)
