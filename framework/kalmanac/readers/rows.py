"""Tables with a series in each row and time running across, as R's MARSS keeps them."""

import itertools
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, listing, setting
from kalmanac.data import is_calendar_time
from kalmanac.readers.cells import end_to_end, holds_numbers, is_blank, is_nameless, is_number, is_text
from kalmanac.readers.flags import time_without_flag
from kalmanac.readers.formats.lines import is_date_or_year
from kalmanac.readers.formats.sizes import check_shape
from kalmanac.readers.keys import count_distinct, distinct_share, is_remark, joined_names, read_keys
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, fold, free_name, is_unnamed, name_columns
from kalmanac.readers.time_column import is_row_number, is_time_name

# R names the columns of a matrix V1, V2, and puts an X before a name that is a number.
_PREFIXED = re.compile(r"(?i)([xvyt]|fy|yr)\d[\d.]*")


def turn_upright(sheet: Sheet, options: Options) -> tuple[Sheet, Options]:
    """The sheet with time running down, if it has a series in each row, and the options that then hold for it.

    Each row becomes a column or, with `group`, a run of rows.
    """
    if options.layout not in ("rows", "auto"):
        return sheet, options
    sheet = _with_keys_apart(sheet, options)
    group = sheet.find_all(options.group, "group")
    names = [name for name in sheet.columns if name in group or not is_row_number(sheet, name)]
    names = _without_flag_columns(sheet, names)
    labels = [*group, *(name for name in names[:10] + names[10:][-10:] if name not in group and _is_label(sheet, name))]
    if options.layout == "auto" and not _has_series_in_rows(sheet, labels, names, 0.55 if group else 0.7):
        return sheet, options
    if options.layout == "auto" and group and not _has_groups_in_rows(sheet, options, labels, names):
        return sheet, options
    keys = group or sheet.find_all(options.series, "series") or _naming(sheet, labels, names)
    steps = [name for name in names if name not in (*keys, *labels)]
    timed = [name for name in steps if _spells_time(name)]
    if not (steps := timed if 2 * len(timed) > len(steps) else steps):
        raise DataError(f"No column of numbers is left for {setting('layout', 'rows')}.")
    if keys and (unlabelled := is_nameless(sheet.columns[keys[0]])).any():
        for name in steps:
            unlabelled = unlabelled & is_blank(sheet.columns[name])
        sheet = sheet.keep(~unlabelled)
    if group:
        return _melted(sheet, options, [name for name in names if name not in steps], steps)
    if rest := sorted(set(names) - {*keys, *steps}):
        sheet.notes.append(f"Left out, as not a time: {listing(rest)}.")
    return _transposed(sheet, keys, steps), options


def _with_keys_apart(sheet: Sheet, options: Options) -> Sheet:
    """Split a first column such as `unit,geo\\time` into `unit` and `geo`, if an option names one of those."""
    heading, *others = sheet.columns
    parts = [part.strip() for part in heading.partition("\\")[0].split(",")]
    wanted = set(map(fold, (*options.group, *options.series))) - set(map(fold, sheet.columns))
    if "\\" not in heading or wanted.isdisjoint(map(fold, parts)):
        return sheet
    cells = pc.split_pattern(pc.fill_null(sheet.columns[heading].cast(pa.string()), ""), ",")
    if (uneven := pc.list_value_length(cells).to_numpy() != len(parts)).any():
        raise DataError(f"The name at {sheet.place(int(uneven.argmax()), heading)} does not have {len(parts)} parts.")
    columns = [*(pc.list_element(cells, n) for n in range(len(parts))), *(sheet.columns[name] for name in others)]
    return replace(sheet, columns=name_columns([*parts, *others], columns))


def _without_flag_columns(sheet: Sheet, names: list[str]) -> list[str]:
    """Leave out each column of text without a heading that follows one headed by a time: it holds that time's flags."""
    pairs = itertools.pairwise(names)
    flags = {name for time, name in pairs if is_unnamed(name) and _spells_time(time) and _is_label(sheet, name)}
    return [name for name in names if name not in flags]


def _naming(sheet: Sheet, labels: list[str], names: list[str]) -> tuple[str, ...]:
    """The columns that name the series: the one with the most names, and any more that it takes to tell all apart."""
    if not labels:
        first = next(iter(sheet.columns))
        return () if _spells_time(first) or (first in names and is_unnamed(first)) else (first,)
    keys = [max(labels, key=lambda name: count_distinct(sheet, (name,)))]
    named = sheet.keep(~is_nameless(sheet.columns[keys[0]]))
    for name in labels:
        if not is_remark(named, name) and count_distinct(named, (*keys, name)) > count_distinct(named, keys):
            keys.append(name)
    return tuple(name for name in labels if name in keys)


def _is_label(sheet: Sheet, name: str) -> bool:
    return is_text(sheet.columns[name]) and not _spells_time(name) and not holds_numbers(sheet.columns[name])


def _spells_time(heading: str) -> bool:
    time = time_without_flag(heading)
    return is_number(time) or is_calendar_time(time) or bool(_PREFIXED.fullmatch(time))


def _has_series_in_rows(sheet: Sheet, labels: list[str], names: list[str], share: float) -> bool:
    """Whether this `share` of the headings are times, or one row is named as the time, while no column is."""
    headings = [name for name in names[:100] if name not in labels]
    if not labels or len(headings) < 2 or any(is_time_name(name) for name in headings):
        return False
    cells = _first_cells(sheet, labels[0])
    if any(map(is_calendar_time, cells)):
        return False
    if any(map(is_time_name, cells)) and len(set(cells)) == len(cells):
        return True
    return sum(map(_spells_time, headings)) >= share * len(headings)


def _has_groups_in_rows(sheet: Sheet, options: Options, labels: list[str], names: list[str]) -> bool:
    """Whether the rows of a grouped table are whole series. A long table, too, may have numbers for its headings."""
    named = set(map(fold, (*options.time, *options.columns, options.value)))
    are_dated = any(all(map(is_calendar_time, _first_cells(sheet, name))) for name in labels[len(options.group) :])
    if are_dated or not named.isdisjoint(map(fold, names)):
        return False
    if 2 * sum(map(is_date_or_year, names[:100])) > len(names[:100]) - len(labels):
        return True
    return not any(map(is_time_name, labels)) and distinct_share(sheet, labels) > 0.5


def _first_cells(sheet: Sheet, name: str) -> list[str]:
    return ["" if cell is None else str(cell) for cell in sheet.columns[name][:100].to_pylist()]


def _by_step(sheet: Sheet, steps: list[str]) -> tuple[pa.Array, pa.Array]:
    """The times that head the columns of `steps`, and the cells of those columns end to end."""
    times = pa.array([name.removeprefix("column ") if is_unnamed(name) else name for name in steps])
    return times, end_to_end([sheet.columns[name] for name in steps]).combine_chunks()


def _transposed(sheet: Sheet, keys: tuple[str, ...], steps: list[str]) -> Sheet:
    """Each row as a column, named by its cells under `keys`; the headings become the first column."""
    count = len(sheet.rows)
    check_shape(len(steps), count)
    codes, labels = read_keys(sheet, keys)
    given = np.array(joined_names(labels), object)[codes]
    names = [name or f"series {row + 1}" for row, name in enumerate(given)]
    times, cells = _by_step(sheet, steps)
    starts = count * np.arange(len(steps))
    columns = [times, *(cells.take(starts + row) for row in range(count))]
    numbers = pd.Index(list(sheet.columns)).get_indexer(steps) + 1
    return replace(sheet, columns=name_columns(["", *names], columns), rows=pd.Index(numbers), transposed=True)


def _melted(sheet: Sheet, options: Options, kept: list[str], steps: list[str]) -> tuple[Sheet, Options]:
    """A row for each series and time, with the `kept` columns, the time and the value."""
    if options.series:
        raise DataError(
            f"Each row is a series, so list all that tells them apart in {setting('group')}, not in series."
        )
    times, cells = _by_step(sheet, steps)
    count = len(sheet.rows)
    series = np.arange(count)
    first_cells = _first_cells(sheet, sheet.find(options.group[0], "group"))
    if not any(is_calendar_time(name) or name.isdecimal() for name in steps):  # so a row may hold the times
        for row in [row for row, cell in enumerate(first_cells) if is_time_name(cell)][:1]:
            times, series = cells.take(count * np.arange(len(steps)) + row), np.delete(series, row)
    rows, step = series.repeat(len(steps)), np.tile(np.arange(len(steps)), len(series))
    time = free_name(str(options.time[0]) if options.time else "time", kept)
    value = free_name(str(options.value or "value"), [*kept, time])
    columns = {name: sheet.columns[name].take(rows) for name in kept}
    columns |= {time: pa.chunked_array([times.take(step)]), value: pa.chunked_array([cells.take(count * step + rows)])}
    sheet.notes.append(f"Each row was read as a series, with the times {steps[0]} to {steps[-1]} of the headings.")
    upright = replace(options, layout="auto", time=(time,), columns=options.columns or (value,))
    return replace(sheet, columns=columns, rows=sheet.rows[rows]), upright
