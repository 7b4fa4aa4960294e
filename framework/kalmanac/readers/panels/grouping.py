"""Find the keys of a long table in memory, for which the user has named none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from kalmanac.readers.keys import (
    SERIES_NAMES,
    count_distinct,
    distinct_share,
    is_code_name,
    is_remark,
    one_or_list,
    with_further_keys,
)
from kalmanac.readers.options import Options
from kalmanac.readers.roles import holds_words, time_columns
from kalmanac.readers.sheet import Sheet, fold, free_name, from_frame, plain_name
from kalmanac.readers.time_column import holds_dates, is_time_name


def with_named_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Name the levels that `pd.concat` puts before an index of dates `level_0`, `level_1` and so on."""
    index = table.index
    if index.nlevels == 1 or not isinstance(index.levels[-1], pd.DatetimeIndex | pd.PeriodIndex):
        return table
    names = [free_name(f"level_{n}", table.columns) if name is None else name for n, name in enumerate(index.names)]
    return table.rename_axis([*names[:-1], index.names[-1]])


def find_grouping(table: pd.DataFrame, covariates: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """The reader's options for a table, beyond those `given`; none if it has a series per column and no text."""
    group = table.attrs.get("group")
    if group and all(name in table for name in ([group] if isinstance(group, str) else group)):
        columns = [name for name in table.attrs["series"] if name in table and name not in covariates]
        return {"group": group, "time": table.attrs["time"], "columns": columns}
    texts = [name for name, kind in table.dtypes.items() if kind.kind == "O" and not is_time_name(str(name))]
    # A column of dates, or an index of dates that repeat, also calls for the reader, which says what is wrong.
    dates_repeat = isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex) and table.index.has_duplicates
    has_dates = any(kind.kind == "M" for kind in table.dtypes) or (dates_repeat and given.get("step") is None)
    if table.index.nlevels == 1 and not (texts or has_dates or any(is_code_name(str(name)) for name in table)):
        return {}
    options, sheet = Options.from_keywords(**given), from_frame(table)
    named = set(map(fold, (*options.time, *options.columns, *options.covariates, *covariates, options.value)))
    spare = [name for name in sheet.columns if fold(name) not in named and not _is_time(sheet, name)]
    levels = _key_levels(table, sheet, spare, has_time=bool(options.time))
    words = [name for name in spare if holds_words(sheet, name)]
    codes = [name for name in spare if is_code_name(name) and distinct_share(sheet, (name,)) <= 0.5]
    repeating = [name for name in spare if name not in levels and distinct_share(sheet, (name,)) < 1]
    columns = [name for name in repeating if name in (*words, *texts) and not is_remark(sheet, name)]
    candidates = [*(name for name in (*levels, *repeating) if fold(name) in SERIES_NAMES), *columns, *levels]
    ungrouped = {"layout": "auto"} if words or has_dates else {}  # any option sends the table to the reader
    if not candidates and not codes:
        return ungrouped

    keys = _splitting(sheet, levels) if len(levels) > 1 else candidates[:1]
    time = time_columns(sheet, replace(options, group=(*keys, *levels, *codes)), labelled=True)
    if time and not keys and distinct_share(sheet, time) < 1:
        keys = codes[:1]
    if time and keys and options.duplicates == "error":
        keys = list(with_further_keys(sheet, time, keys, list(dict.fromkeys([*candidates, *codes]))))
        for name in [name for name in keys if name not in levels]:  # a column that the other keys imply is no key
            others = [key for key in keys if key != name]
            keys = others if others and count_distinct(sheet, others) == count_distinct(sheet, keys) else keys
    return {"group": one_or_list(keys)} if keys else ungrouped


def _is_time(sheet: Sheet, name: str) -> bool:
    return is_time_name(name) or holds_dates(sheet.columns[name])


def _key_levels(table: pd.DataFrame, sheet: Sheet, spare: list[str], has_time: bool) -> list[str]:
    """The levels of a `MultiIndex` that are not its time. If nothing else is the time, the last level is."""
    levels = [plain_name(str(name)) for name in table.index.names] if table.index.nlevels > 1 else []
    if not has_time and not any(_is_time(sheet, name) for name in sheet.columns):
        levels = levels[:-1]
    return [name for name in levels if name in spare]


def _splitting(sheet: Sheet, levels: list[str]) -> list[str]:
    """The first level, and each later one that splits the series further, but not into single rows."""
    keys = levels[:1]
    for name in levels[1:]:
        if distinct_share(sheet, keys) < distinct_share(sheet, (*keys, name)) < 1:
            keys.append(name)
    return keys
