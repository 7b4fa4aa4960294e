"""A table between its file and its meaning: named columns of cells that know where they came from."""

import itertools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanac.base import DataError, setting, suggest

_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.\d+|__index_level_\d+__|")


@dataclass(frozen=True)
class Sheet:
    """Arrow columns, of text or typed, with what messages and later stages must know of their source.

    `rows` labels each row as its source does. `separator` is set for delimited text. `written` marks a
    text file or workbook, where `rows` counts from the top and a skipped number was an empty row. `counted`
    marks times that the source declares to be a plain count, so that 1980.5 is no year.
    """

    columns: dict[str, pa.ChunkedArray]
    rows: pd.Index
    notes: list[str] = field(default_factory=list)
    separator: str | None = None
    written: bool = False
    transposed: bool = False
    counted: bool = False
    source: dict[str, Any] | None = None  # what `describe` says of labelled arrays
    header: int = 0  # the row of a written sheet that holds the names
    missing: tuple[str, ...] = ()  # the codes that the source itself gives for missing values
    decimal_marks: dict[str, str] = field(default_factory=dict)  # by column, once numbers that have one are read

    def place(self, position: int, name: str | None = None) -> str:
        """Where a row, or its cell in one column, stands in the source."""
        along, across = ("column", "row") if self.transposed else ("row", "column")
        return f"{along} {self.rows[position]}" + (f", {across} {name!r}" if name else "")

    def find(self, wanted: object, option: str) -> str:
        """The column that the user named under `option`."""
        return find_name(wanted, self.columns, f"column {str(wanted)!r}", option)

    def find_all(self, wanted: Iterable[object], option: str) -> tuple[str, ...]:
        """The columns that the user listed under `option`."""
        return tuple(self.find(name, option) for name in wanted)

    def keep(self, rows: np.ndarray) -> "Sheet":
        """The rows where a mask is true."""
        start, count = int(rows.argmax()), int(rows.sum())
        if rows[start : start + count].all():  # One run of rows needs no copy.
            columns = {name: column.slice(start, count) for name, column in self.columns.items()}
            return replace(self, columns=columns, rows=self.rows[start : start + count])
        mask = pa.array(rows)
        columns = {name: column.filter(mask) for name, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[rows])


def fold(name: object) -> str:
    """A name without regard to letter case, spacing or the way that its accents are encoded."""
    return re.sub(r"[ _.]+", "_", plain_name(str(name)).casefold())


def find_name(wanted: object, known: Iterable[str], what: str, option: str) -> str:
    """The one of the `known` names that the user means."""
    if str(wanted) in known:
        return str(wanted)
    matches = [name for name in known if fold(name) == fold(wanted)]
    if len(matches) != 1:
        hint = f"Choose one of {matches}." if matches else suggest(str(wanted), list(known))
        raise DataError(f"There is no {what}, which {setting(option)} names. {hint}")
    return matches[0]


def is_unnamed(name: str) -> bool:
    """Whether a column's name was made up, here or by the program that wrote it, because it has none."""
    return bool(re.fullmatch(r"column \d+", name) or _UNNAMED.fullmatch(name))


def name_columns(headings: list[str], columns: list[Any]) -> dict[str, pa.ChunkedArray]:
    """Pair headings with columns; an empty heading is replaced by the column's number."""
    named: dict[str, pa.ChunkedArray] = {}
    for number, (heading, column) in enumerate(zip(headings, columns, strict=True), 1):
        name = plain_name(heading)
        name = f"column {number}" if _UNNAMED.fullmatch(name) else name
        if name in named:
            raise DataError(f"The name {name!r} heads more than one column or series. Rename one of them.")
        named[name] = column if isinstance(column, pa.ChunkedArray) else pa.chunked_array([column])
    return named


def free_name(name: str, taken: Iterable[object]) -> str:
    """A name for a column of ours that none of the user's has: `name`, or else `name_2`, `name_3` and so on."""
    known = set(map(fold, taken))
    numbered = (f"{name}_{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([name], numbered) if fold(each) not in known)


def encode(column: pa.ChunkedArray) -> tuple[np.ndarray, pd.Index]:
    """A code for each cell of a column, and the distinct labels in the order in which they first appear."""
    if pa.types.is_dictionary(column.type):
        whole = column.unify_dictionaries().combine_chunks()
        inner = whole.indices.dictionary_encode(null_encoding="encode")
        return inner.indices.to_numpy(), pd.Index(whole.dictionary.take(inner.dictionary).to_pandas())
    if isinstance(column.type, pa.ExtensionType):
        return pd.Index(column.to_pandas()).factorize(use_na_sentinel=False)
    encoded = column.dictionary_encode(null_encoding="encode").combine_chunks()
    return encoded.indices.to_numpy(), pd.Index(encoded.dictionary.to_pandas(date_as_object=False))


def plain_name(text: str) -> str:
    """A name without stray spaces, and with one spelling of each accent and apostrophe."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u2019", "'").split())


def from_frame(frame: pd.DataFrame) -> Sheet:
    """The columns of a data frame, after those levels of its index that are more than row numbers."""
    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    kept = [level for level in levels if _is_telling(level) and level.name not in frame.columns]
    parts = [*((level.name, level) for level in kept), *frame.items()]
    headings = ["" if name is None else _heading(name) for name, _ in parts]
    columns = name_columns(headings, [_to_arrow(values) for _, values in parts])
    return Sheet(columns, pd.RangeIndex(len(frame)) if kept else frame.index)


def _is_telling(level: pd.Index) -> bool:
    if level.name is not None or level.dtype.kind not in "iu":
        return True
    return len(level) > 0 and level.min() >= 1000 and level.max() < 2200


def _heading(name: object) -> str:
    return "_".join(map(str, name)) if isinstance(name, tuple) else str(name)


def _to_arrow(values: pd.Series | pd.Index) -> Any:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iuf":
        return pa.array(values.to_numpy())
    try:
        return pa.array(values.array, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        return pa.array([None if pd.isna(cell) is True else str(cell) for cell in values], pa.string())
