"""What one row of a written table holds: data, words, types, or times that serve as names."""

import re

import numpy as np
import pandas as pd

from kalmanac.data import is_calendar_time
from kalmanac.readers.cells import is_number, means_missing
from kalmanac.readers.flags import is_flagged_number, time_without_flag
from kalmanac.readers.sheet import Sheet

TOP = 100
"""How many rows at either end of a table are looked at."""

_TYPE = re.compile(
    r"(?i)\d*[sdn]|%[-\d.]*[a-z]|<\w+>|[afi]\d+\.\d+|date|time(stamp)?"
    r"|(str(ing)?|text|(var)?char(acter)?|u?int(eger)?|long|num(eric|ber)?|float|double|real|decimal|bool(ean)?"
    r"|object|category|factor|datetime)\d*([(\[].*[)\]])?"
)


def cells_of(sheet: Sheet, position: int, width: int | None = None) -> list[str]:
    """The first `width` cells of a row, without quotes that the parser has left."""
    cells = [column[position].as_py() for column in list(sheet.columns.values())[:width]]
    return [cell[1:-1].strip() if re.fullmatch(r'".*"', cell) else cell for cell in cells]


def is_datum(cell: str) -> bool:
    """Whether a cell is a number or a time, with or without a flag."""
    return is_number(cell) or is_flagged_number(cell) or is_date_or_year(cell)


def is_date_or_year(cell: str) -> bool:
    """Whether a cell is a time by its looks alone."""
    if len(cell) >= 40:
        return False
    time = time_without_flag(cell)
    return bool(re.fullmatch(r"(1[5-9]|2[01])\d\d", time)) or is_calendar_time(time)


def is_wordy(row: list[str]) -> bool:
    """Whether a row holds words, and no number or time."""
    if all(map(means_missing, row)) or any(map(is_datum, row)):
        return False
    return holds_types(row) or not any(is_flagged_number(cell, or_code=True) for cell in row)


def holds_types(row: list[str]) -> bool:
    """Whether a row gives the columns' types, as `5s, 20d, 14n` or `date, string, float` does."""
    cells = [cell for cell in row if cell]
    # Columns may well be named `date`, `time`, `n` or `number`.
    is_no_name = any(not re.fullmatch(r"(?i)[sdn]|(date)?(time)?(stamp)?|num(ber)?|long|real", cell) for cell in cells)
    return is_no_name and all(map(_TYPE.fullmatch, cells))


def has_times_for_names(row: list[str]) -> bool:
    """Whether a row is a header such as `site, 1978, 1979`, rather than the first row of data."""
    names = [time_without_flag(cell) for cell in row if is_datum(cell)]
    labelled = not is_datum(row[0]) or not (is_datum(row[-1]) or means_missing(row[-1]))
    if len(names) < 2 or len(set(names)) < len(names):
        return False
    dates = [name for name in names if not is_number(name) and is_calendar_time(name)]
    if len(dates) == len(names) or (len(dates) > 2 and all(map(is_date_or_year, names))):
        return labelled or len(names) > 2
    numbers = pd.to_numeric(pd.Index(names), errors="coerce").to_numpy(float)
    if not np.isfinite(numbers).all():
        return False
    steps = np.diff(numbers) * np.sign(numbers[-1] - numbers[0])
    if not (steps > 0).all():
        return False
    even = len(steps) > 1 and np.isclose(steps, steps.min(), rtol=0.1, atol=0).mean() > 0.6
    years = numbers.min() >= 1500 and numbers.max() < 2200
    return bool((even or years) if labelled else even and years)
