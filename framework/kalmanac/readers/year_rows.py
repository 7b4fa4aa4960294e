"""Tables with a row for each year and a column for each month or quarter, which hold one series."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanac.base import listing, setting
from kalmanac.data import month_number
from kalmanac.readers.cells import holds_numbers, is_blank, is_text
from kalmanac.readers.options import Options
from kalmanac.readers.roles import SERIES_NAMES
from kalmanac.readers.sheet import Sheet, fold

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

    keys = {*SERIES_NAMES, *(fold(name) for name in (options.group, options.series) if name)}
    years_repeat = len(sheet.columns[year].unique()) < len(sheet.rows)
    words = [name for name in others if years_repeat and not holds_numbers(sheet.columns[name])]
    labels = [name for name in others if name != year and (fold(name) in keys or name in words)]
    left_out = [name for name in others if name not in (year, *labels)]
    sheet.notes.append(
        f"The table has a row for each year and a column for each {unit}, and was read as one series"
        + (f", without {listing(left_out)}" if left_out else "")
        + f"; {setting('layout', 'wide')} reads each column as a series."
    )
    return _stacked(sheet, year, unit, sorted(parts, key=parts.__getitem__), labels), replace(
        options, time=("year", unit)
    )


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
    years = pd.to_numeric(column.to_pandas().astype(object), errors="coerce").dropna()
    return len(years) > 0 and bool((years % 1 == 0).all() and 1000 <= years.median() < 2500)


def _stacked(sheet: Sheet, year: str, unit: str, parts: list[str], labels: list[str]) -> Sheet:
    rows, part = np.divmod(np.arange(len(sheet.rows) * len(parts)), len(parts))
    columns = [sheet.columns[name] for name in parts]
    kind = pa.float64() if not any(map(is_text, columns)) else pa.string()
    cells = pa.chunked_array([chunk for column in columns for chunk in column.cast(kind).chunks], kind)
    stacked = {name: sheet.columns[name].take(rows) for name in labels}
    stacked |= {"year": sheet.columns[year].take(rows), unit: pa.chunked_array([part + 1])}
    stacked[_VALUE] = cells.take(part * len(sheet.rows) + rows)
    sheet = replace(sheet, columns=stacked, rows=sheet.rows[rows])

    # The first and the last year are often incomplete, and their empty cells are no part of the series.
    years = pd.to_numeric(stacked["year"].to_pandas().astype(object), errors="coerce").to_numpy(float)
    steps, is_filled = years * len(parts) + part, ~is_blank(stacked[_VALUE])
    known = steps[is_filled & ~np.isnan(steps)]
    return sheet.keep(is_filled | ((known.min() <= steps) & (steps <= known.max()))) if len(known) else sheet
