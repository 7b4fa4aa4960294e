"""CSV files that are safe to open in a spreadsheet."""

import os
import re
from typing import Any

import pandas as pd

from kalmanac.base.atomic import atomic_path

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def write_csv(frame: pd.DataFrame | pd.Series, path: str | os.PathLike[str], *, index: bool = True) -> None:
    """Write a table atomically, with an apostrophe before any text that a spreadsheet would run."""
    safe = pd.DataFrame(frame).apply(_defuse_column) if len(frame) else pd.DataFrame(frame)
    safe = safe.set_axis(_defuse_axis(safe.index), axis=0).set_axis(_defuse_axis(safe.columns), axis=1)
    with atomic_path(path) as draft:
        # With CRLF endings, a cell that holds either character is quoted and cannot start a new row.
        safe.to_csv(draft, index=index, encoding="utf-8", lineterminator="\r\n")


def _defuse(cell: Any) -> Any:
    if isinstance(cell, tuple):
        return tuple(map(_defuse, cell))
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell


def _defuse_column(column: pd.Series) -> pd.Series:
    if column.dtype.kind not in "OU":
        return column
    return pd.Series([_defuse(cell) for cell in column], index=column.index, dtype=object)


def _defuse_axis(axis: pd.Index) -> pd.Index:
    safe = axis.map(_defuse) if axis.dtype.kind in "OU" and len(axis) else axis
    return safe.set_names([_defuse(name) for name in axis.names])
