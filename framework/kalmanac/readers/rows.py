"""Tables with a series in each row and time running across, as R's MARSS keeps them."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanac.base import DataError, listing, setting
from kalmanac.data import is_calendar_time
from kalmanac.readers.cells import holds_numbers, is_blank, is_number, is_text
from kalmanac.readers.formats.sizes import check_shape
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, is_unnamed, name_columns
from kalmanac.readers.time_column import is_row_number, is_time_name

# R names the columns of a matrix V1, V2, and puts an X before a name that is a number.
_PREFIXED = re.compile(r"(?i)([xvyt]|fy|yr)\d[\d.]*")


def turn_upright(sheet: Sheet, options: Options) -> Sheet:
    """The sheet with time running down, transposed if it has a series in each row."""
    if options.layout != "rows" and (options.layout != "auto" or options.group):
        return sheet
    names = [name for name in sheet.columns if not is_row_number(sheet, name)]
    labels = [name for name in names[:10] + names[10:][-10:] if _is_label(sheet, name)]
    if options.layout == "auto" and not _has_series_in_rows(sheet, labels, names):
        return sheet
    if options.series:
        label = sheet.find(options.series, "series")
    else:
        label = max(labels, key=lambda name: len(sheet.columns[name].unique()), default=next(iter(sheet.columns)))
        if not labels and (_spells_time(label) or (label in names and is_unnamed(label))):
            label = ""
    steps = [name for name in names if name not in (label, *labels)]
    timed = [name for name in steps if _spells_time(name)]
    if not (steps := timed if 2 * len(timed) > len(steps) else steps):
        raise DataError(f"No column of numbers is left for {setting('layout', 'rows')}.")
    if rest := sorted(set(names) - {label, *steps}):
        sheet.notes.append(f"Left out, as not a time: {listing(rest)}.")
    if label and (unlabelled := is_blank(sheet.columns[label], frozenset({""}))).any():
        for name in steps:
            unlabelled = unlabelled & is_blank(sheet.columns[name])
        sheet = sheet.keep(~unlabelled)
    return _transposed(sheet, label, steps)


def _is_label(sheet: Sheet, name: str) -> bool:
    return is_text(sheet.columns[name]) and not _spells_time(name) and not holds_numbers(sheet.columns[name])


def _spells_time(heading: str) -> bool:
    return is_number(heading) or is_calendar_time(heading) or bool(_PREFIXED.fullmatch(heading))


def _has_series_in_rows(sheet: Sheet, labels: list[str], names: list[str]) -> bool:
    """Whether the headings are times, or one row is named as the time, while no column is."""
    headings = [name for name in names[:100] if name not in labels]
    if not labels or len(headings) < 2 or any(is_time_name(name) for name in headings):
        return False
    cells = [cell or "" for cell in sheet.columns[labels[0]][:100].to_pylist()]
    if any(map(is_calendar_time, cells)):
        return False
    if any(map(is_time_name, cells)) and len(set(cells)) == len(cells):
        return True
    return sum(map(_spells_time, headings)) >= 0.7 * len(headings)


def _transposed(sheet: Sheet, label: str, steps: list[str]) -> Sheet:
    """Each row as a column, named by its cell under `label`; the headings become the first column."""
    count = len(sheet.rows)
    check_shape(len(steps), count)
    names = [f"series {row + 1}" for row in range(count)]
    if label:
        cells = sheet.columns[label].cast(pa.string()).to_pylist()
        names = [cell or name for cell, name in zip(cells, names, strict=True)]
    cells = pa.concat_arrays([sheet.columns[name].cast(pa.string()).combine_chunks() for name in steps])
    starts = count * np.arange(len(steps))
    headings = [name.removeprefix("column ") if is_unnamed(name) else name for name in steps]
    columns = [pa.array(headings), *(cells.take(starts + row) for row in range(count))]
    numbers = pd.Index(list(sheet.columns)).get_indexer(steps) + 1
    return replace(sheet, columns=name_columns(["", *names], columns), rows=pd.Index(numbers), transposed=True)
