"""CSV files that are safe to open in a spreadsheet."""

import csv
import io
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_SIGNED_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def names_beside(theirs: Iterable[Any], ours: Iterable[str]) -> dict[Any, Any]:
    """What to call a user's columns in a table that also has ours. A name that both have gains an underscore."""
    names, reserved = {name: name for name in theirs}, set(ours)
    for name in [name for name in names if name in reserved]:
        while names[name] in reserved or names[name] in names:
            names[name] += "_"
        reserved.add(names[name])
    return names


def csv_bytes(frame: pd.DataFrame, *, index: bool = True) -> bytes:
    """A table as UTF-8, with an apostrophe before any text that a spreadsheet would run."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)] if index else []
    headings = [*(level.name for level in levels), *frame.columns]
    columns = map(_cells, [*levels, *(column for _, column in frame.items())])
    # With CRLF endings, a cell that holds either character is quoted and cannot start a new row.
    writer = csv.writer(text := io.StringIO(), lineterminator="\r\n")
    writer.writerow(map(_defused, headings))
    writer.writerows(zip(*columns, strict=True))
    return text.getvalue().encode()


def _cells(column: pd.Series | pd.Index) -> list[Any]:
    """None for what is missing."""
    is_plain_number = column.dtype.kind in "iub" or column.dtype == np.float64
    if is_plain_number:
        cells = column.tolist()
    elif pd.api.types.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype):
        cells = list(map(_defused, column.tolist()))
    else:
        cells = column.astype(str).tolist()
    for row in np.flatnonzero(pd.isna(column.array)):
        cells[row] = None
    return cells


def _defused(cell: Any) -> Any:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell):
        return "'" + cell
    return cell
