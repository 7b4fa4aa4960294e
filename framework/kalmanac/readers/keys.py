"""Keys: the columns that tell the series of a table apart, alone or together."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanac.base import DataError
from kalmanac.readers.cells import holds_numbers, is_nameless
from kalmanac.readers.sheet import Sheet, encode, fold, plain_name

SERIES_NAMES = ("series", "variable", "name", "id", "unique_id", "site", "station", "group", "key")
_CODE_NAME = re.compile(r"_(id|no|cd|code)$")
_REMARK_NAME = re.compile(r"(?<![a-z])(quality|qualifier|q[ac]|q?flag|remark|comment|(foot)?note|status)s?(?![a-z])")
# Which columns are keys is judged on no more rows than this.
_JUDGED_ROWS = 2_000_000


def read_keys(sheet: Sheet, names: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Each row's series as a code, and the distinct keys in the order in which they first appear.

    The keys of several columns are a `MultiIndex`. With no column, all rows are of one series.
    """
    if not names:
        return np.zeros(len(sheet.rows), np.int8), pd.Index([""])
    parts = [_read_labels(sheet.columns[name]) for name in names]
    if len(parts) == 1:
        return parts[0]
    codes = _combined([own for own, _ in parts])
    first = first_rows(codes)
    return codes, pd.MultiIndex.from_arrays([labels[own[first]] for own, labels in parts])


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The row in which each code first appears, for codes that are counted in that order."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def as_group_keys(labels: pd.Index) -> pd.Index:
    """The names of the groups in a written file: whole numbers, in each column where all of them are that."""
    if isinstance(labels, pd.MultiIndex):
        return labels.set_levels([as_group_keys(level) for level in labels.levels])
    return labels.astype("int64") if labels.str.fullmatch(r"0|[1-9][0-9]{0,17}").all() else labels


def key_columns(labels: pd.Index, codes: np.ndarray) -> list[pd.Categorical]:
    """A column for each part of the keys, for rows with these codes."""
    if not isinstance(labels, pd.MultiIndex):
        return [pd.Categorical.from_codes(codes, labels, validate=False)]
    levels = (labels.get_level_values(level).factorize() for level in range(labels.nlevels))
    return [pd.Categorical.from_codes(own[codes], distinct, validate=False) for own, distinct in levels]


def joined_names(labels: pd.Index) -> list[str]:
    """A name for each key, with commas between its parts."""
    keys = labels if isinstance(labels, pd.MultiIndex) else zip(labels, strict=True)
    names = pd.Index([", ".join(map(str, key)) for key in keys])
    if names.has_duplicates:
        raise DataError(f"Two series would both be named {names[names.duplicated()][0]!r}. Rename one of them.")
    return names.tolist()


def one_or_list(names: Sequence[str]) -> str | list[str] | None:
    """Columns as an option takes them: None, one name, or a list of several."""
    return list(names) if len(names) > 1 else next(iter(names), None)


def is_code_name(name: str) -> bool:
    """Whether a heading says that its numbers are names, as `station` and `site_no` do."""
    return fold(name) in SERIES_NAMES or _CODE_NAME.search(fold(name)) is not None


def is_remark_name(name: str) -> bool:
    """Whether a heading says that its column comments on the values, as `quality` and `obs_flag` do."""
    return _REMARK_NAME.search(fold(name)) is not None


def is_remark(sheet: Sheet, name: str) -> bool:
    """Whether a column comments on the rows and does not name their series: by its heading, or by being often empty."""
    return is_remark_name(name) or is_nameless(sheet.columns[name][:_JUDGED_ROWS]).sum() > 0.2 * _judged(sheet)


def count_distinct(sheet: Sheet, names: Sequence[str]) -> int:
    """How many different combinations of cells these columns have."""
    if not names or not len(sheet.rows):
        return 1
    return int(_combined([encode(sheet.columns[name][:_JUDGED_ROWS])[0] for name in names]).max()) + 1


def distinct_share(sheet: Sheet, names: Sequence[str]) -> float:
    """`count_distinct` as a share of the rows. It is 1 if these columns tell all rows apart."""
    return count_distinct(sheet, names) / _judged(sheet)


def with_further_keys(
    sheet: Sheet, time: Sequence[str], keys: Sequence[str], candidates: Sequence[str]
) -> tuple[str, ...]:
    """Add to `keys` those `candidates` that it takes to tell apart the rows of one time, best first.

    A column counts only if it tells many rows apart, so that a stray duplicate is still reported as one.
    """
    found = list(keys)
    spare = [name for name in candidates if name not in keys and not is_remark(sheet, name)]
    while spare and (count := count_distinct(sheet, (*time, *found))) < _judged(sheet):
        repeating = [name for name in spare if distinct_share(sheet, (*found, name)) <= 0.5]
        counts = {name: count_distinct(sheet, (*time, *found, name)) for name in repeating}
        if max(counts.values(), default=0) <= 1.1 * count:
            break
        found.append(max(counts, key=counts.__getitem__))
        spare.remove(found[-1])
    return tuple(found) if len(found) == len(keys) else tuple(name for name in sheet.columns if name in found)


def key_that_differs(sheet: Sheet, names: Sequence[str], first: int, second: int) -> str | None:
    """The first of these columns that may be a key, and in which two rows differ."""
    for name in names:
        cells = sheet.columns[name].take([first, second]).to_pylist()
        if cells[0] != cells[1] and not is_remark(sheet, name):
            is_whole = all(re.fullmatch(r"\d+(\.0)?", str(cell)) for cell in cells)
            if (is_whole or not holds_numbers(sheet.columns[name])) and distinct_share(sheet, (name,)) <= 0.5:
                return name
    return None


def _judged(sheet: Sheet) -> int:
    return max(1, min(len(sheet.rows), _JUDGED_ROWS))


def _read_labels(column: pa.ChunkedArray) -> tuple[np.ndarray, pd.Index]:
    """The cells of one column as codes, and their names; stray spaces make no new name."""
    codes, labels = encode(column)
    if labels.dtype.kind != "O":
        return codes, labels
    texts = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in labels.fillna("")]
    merged, labels = pd.Index(list(map(plain_name, texts))).factorize()
    return codes if len(merged) == len(labels) else merged[codes], labels


def _combined(columns: list[np.ndarray]) -> np.ndarray:
    """One code for each row's combination of codes, counted in the order of first appearance."""
    codes = columns[0]
    for own in columns[1:]:
        codes = pd.factorize(codes.astype(np.int64) * (int(own.max()) + 1) + own)[0]
    return codes
