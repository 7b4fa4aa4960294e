"""Tables with a row for each year and a column for each month or quarter, which hold one series."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import listing, setting
from kalmanac.data import month_number
from kalmanac.readers.cells import end_to_end, holds_numbers, is_blank, is_text, likely_missing_code, read_numbers
from kalmanac.readers.flags import times_without_flags
from kalmanac.readers.keys import SERIES_NAMES, is_code_name, read_keys
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, fold, free_name
from kalmanac.readers.time_column import time_cells

_VALUE = "value"
_NUMBERED = [[form.format(month) for month in range(1, 13)] for form in ("{}", "{:02}")]
_QUARTER = re.compile(r"(?:q|qtr|quarter)_?([1-4])|([1-4])(?:st|nd|rd|th)?_?(?:q|qtr|quarter)")


def stack_years(sheet: Sheet, options: Options) -> tuple[Sheet, Options]:
    """The sheet with a row for each month or quarter, if it has one for each year and no option names its columns."""
    named = {fold(name) for name in (*options.columns, *options.covariates, options.value) if name}
    if options.layout != "auto" or named - {_VALUE} or len(options.time) > 1 or len(sheet.columns) > 100:
        return sheet, options
    unit, parts = _parts_of_year(list(sheet.columns))
    others = [name for name in sheet.columns if name not in parts]
    candidates = [sheet.find(options.time[0], "time")] if options.time and parts else others
    year = next((name for name in candidates if parts and _holds_years(sheet.columns[name])), None)
    if year is None:
        if [name for name in others[1:13] if name.isdecimal()] in _NUMBERED and _holds_years(sheet.columns[others[0]]):
            sheet.notes.append("Each column was read as a series. If they are months, head them Jan to Dec to get one.")
        return sheet, options
    numbers = list(parts.values())
    starts_in_another_month = numbers[0] != 1 and (np.diff(numbers) % len(numbers) == 1).all()
    if starts_in_another_month:
        sheet.notes.append(
            f"The columns are {unit}s, but not in the order of a calendar year, so each was read as a series. "
            "To read them as one, write a row for each."
        )
        return sheet, options

    keys = {*SERIES_NAMES, *map(fold, (*options.group, *options.series))}
    years_repeat = len(sheet.columns[year].unique()) < len(sheet.rows)
    words = [name for name in others if years_repeat and (is_code_name(name) or not holds_numbers(sheet.columns[name]))]
    labels = [name for name in others if name != year and (fold(name) in keys or name in words)]
    left_out = [name for name in others if name not in (year, *labels)]
    sheet.notes.append(
        f"The table has a row for each year and a column for each {unit}, and was read as one series"
        + (f", without {listing(left_out)}" if left_out else "")
        + f"; {setting('layout', 'wide')} reads each column as a series."
    )
    return _stacked(sheet, options, year, unit, sorted(parts, key=parts.__getitem__), labels)


def _parts_of_year(headings: list[str]) -> tuple[str, dict[str, int]]:
    """The unit, and the number that each heading spells, if there are all twelve months or all four quarters."""
    months = {name: number for name in headings if (number := month_number(name))}
    if sorted(months.values()) == list(range(1, 13)):
        return "month", months
    quarters = {name: int(match[1] or match[2]) for name in headings if (match := _QUARTER.fullmatch(fold(name)))}
    return "quarter", quarters if sorted(quarters.values()) == [1, 2, 3, 4] else {}


def _holds_years(column: pa.ChunkedArray) -> bool:
    if not holds_numbers(column):
        return False
    years = _years(column).dropna()
    return len(years) > 0 and bool((years % 1 == 0).all() and 1000 <= years.median() < 2500)


def _years(column: pa.ChunkedArray) -> pd.Series:
    cells = times_without_flags(column.cast(pa.string())) if is_text(column) else column
    return pd.to_numeric(cells.to_pandas().astype(object), errors="coerce").astype(float)


def _stacked(
    sheet: Sheet, options: Options, year: str, unit: str, parts: list[str], labels: list[str]
) -> tuple[Sheet, Options]:
    """A row for each cell under `parts`, with its `labels`, its time and its value."""
    rows, part = np.divmod(np.arange(len(sheet.rows) * len(parts)), len(parts))
    dates = replace(sheet, columns={"year": sheet.columns[year].take(rows), unit: pa.chunked_array([part + 1])})
    time, value = free_name("time", labels), free_name(_VALUE, labels)
    stacked = {name: sheet.columns[name].take(rows) for name in labels}
    stacked[time] = pc.if_else(is_blank(dates.columns["year"]), "", time_cells(dates, ("year", unit)))
    stacked[value] = end_to_end([sheet.columns[name] for name in parts]).take(part * len(sheet.rows) + rows)
    sheet, options = replace(sheet, columns=stacked, rows=sheet.rows[rows]), replace(options, time=(time,))

    steps = _years(dates.columns["year"]).to_numpy() * len(parts) + part
    values = read_numbers(replace(sheet, notes=[]), [value], options)[value]
    code = likely_missing_code(values)
    if code is not None and values[np.nanargmax(steps)] == code:
        sheet.notes.append(f"{code} fills the end of the last year, so it was read as missing.")
        options, values = replace(options, missing=(*options.missing, code)), np.where(values == code, np.nan, values)

    # The first and the last year are often incomplete, and their blank cells are no part of the series.
    series = read_keys(sheet, sheet.find_all(options.group, "group"))[0]
    known = pd.Series(np.where(np.isnan(values), np.nan, steps)).groupby(series)
    is_outside = (steps < known.transform("min").to_numpy()) | (steps > known.transform("max").to_numpy())
    return sheet.keep(~is_outside), options
