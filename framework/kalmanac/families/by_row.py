"""Keep a family's arrays, such as exposures, with the rows of y."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import frozen, options_of
from kalmanac.data import Rows
from kalmanac.families.base import LABELS, Family, with_arguments

Families = Family | tuple[Family, ...]


def array_arguments(family: Families | None) -> list[np.ndarray]:
    """The arguments that were given as arrays."""
    each = family if isinstance(family, tuple) else (family,)
    return [value for one in each for value in options_of(one).values() if isinstance(value, np.ndarray)]


def at_steps(family: Families, rows: Sequence[Rows], series: Sequence[str]) -> Families:
    """The families with their arrays in the order of the steps; those given, if none has to move.

    `rows` are those of y as a whole, or of each replicate.
    """
    if isinstance(family, tuple):
        each: Any = tuple(at_steps(one, rows, series[i : i + 1]) for i, one in enumerate(family))
        return family if all(new is old for new, old in zip(each, family, strict=True)) else each
    moved: dict[str, Any] = {}
    for name, value in options_of(family).items():
        if isinstance(value, np.ndarray):
            axes = vars(family).get(LABELS, {}).get(name, ())
            arranged = _arranged(_by_series(value, axes, series), axes, rows, len(series), f"the {name}")
            if not np.array_equal(arranged, value, equal_nan=True):
                moved[name] = frozen(arranged)
    return with_arguments(family, moved | {LABELS: {}}) if moved else family


def _by_series(values: np.ndarray, axes: Sequence[pd.Index], series: Sequence[str]) -> np.ndarray:
    """With the last axis in the order of y's columns, if it bears their names."""
    names = list(map(str, axes[-1])) if axes and len(axes[-1]) == len(series) else []
    return values[..., [names.index(name) for name in series]] if set(names) == set(series) else values


def _arranged(values: np.ndarray, axes: Sequence[pd.Index], rows: Sequence[Rows], width: int, what: str) -> np.ndarray:
    axis = int(values.ndim == 3)  # of time
    if (values.ndim == 1 and width > 1) or values.shape[axis] == 1:
        return values
    if len(rows) == 1:
        has_times = bool(axes) and rows[0].are_among(axes[axis])  # other labels only count the rows
        return rows[0].arrange(values, what, axes[axis] if has_times else None, axis)
    if all(each.are_steps for each in rows):
        return values
    given = values if axis else values.reshape(1, len(values), -1)
    arranged = np.full((len(rows), max(given.shape[1], *(each.steps for each in rows)), given.shape[2]), np.nan)
    arranged[:, : given.shape[1]] = given
    for own, each in zip(arranged, rows, strict=True):
        own[: each.steps] = each.arrange(own[: min(each.steps, given.shape[1])], what)
    return arranged
