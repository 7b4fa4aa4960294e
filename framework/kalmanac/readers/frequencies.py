"""Tables that give the same series by year, by quarter and by month, one below the other."""

import re
from collections import Counter

import numpy as np
import pandas as pd
import pyarrow as pa

from kalmanac.base import setting
from kalmanac.data import calendar_unit
from kalmanac.readers.cells import is_blank, is_number, is_text
from kalmanac.readers.flags import time_without_flag
from kalmanac.readers.keys import read_keys
from kalmanac.readers.options import Options
from kalmanac.readers.roles import Roles
from kalmanac.readers.sheet import Sheet, encode
from kalmanac.readers.time_column import time_cells

_PER_YEAR = {"year": 1, "quarter": 4, "month": 12}


def mixes_frequencies(times: pa.ChunkedArray) -> bool:
    """Whether some times are years or quarters that others divide."""
    return _periods_per_year(times) is not None


def of_one_frequency(sheet: Sheet, roles: Roles, options: Options) -> Sheet:
    """Keep, of each series, the rows of the frequency that `step` names, or else of the finest that has values."""
    if not roles.time or len(roles.time) > 2 or options.date_format:
        return sheet
    if (per_year := _periods_per_year(time_cells(sheet, roles.time))) is None:
        return sheet
    has_values = ~np.logical_and.reduce([is_blank(sheet.columns[name]) for name in roles.values])
    # A row's rank is highest for the frequency that is asked for, and lowest if the row is blank.
    ranks = has_values * (per_year + 100 * (per_year == _PER_YEAR.get(str(options.step))))
    best = pd.Series(ranks).groupby(read_keys(sheet, roles.keys)[0]).transform("max").to_numpy() % 100
    is_kept = per_year == np.where(best > 0, best, best.max() or per_year.max())
    if is_kept.all():
        return sheet
    dropped = [unit for unit, count in _PER_YEAR.items() if count in per_year[~is_kept]]
    sheet.notes.append(
        f"The table mixes frequencies, and its {' and '.join(f'{unit}s' for unit in dropped)} were left out; "
        f"{setting('step', dropped[0])} reads those."
    )
    return sheet.keep(is_kept)


def _periods_per_year(times: pa.ChunkedArray) -> np.ndarray | None:
    """1, 4 or 12 for each row, if some year is there both in full at one frequency and at a coarser one."""
    if not is_text(times) or not len(times) or _period(times[0].as_py() or "") is None:
        return None
    codes, labels = encode(times)
    periods = []
    for label in labels:
        if (period := _period(str(label))) is None:
            return None
        periods.append(period)
    spellings = Counter(periods)
    complete = [(year, count) for (year, count), found in spellings.items() if found >= count]
    if not any((year, coarser) in spellings for year, count in complete for coarser in (1, 4) if coarser < count):
        return None
    return np.array([count for _, count in periods])[codes]


def _period(cell: str) -> tuple[int, int] | None:
    """The year of a time, and how many such periods a year has; None unless it is a year, a quarter or a month."""
    time = time_without_flag(cell.strip())
    year = re.search(r"(?<!\d)\d{4}(?!\d)", time)
    if year is None:
        return None
    unit = "year" if year[0] == time else None if is_number(time) else calendar_unit(time)
    return (int(year[0]), _PER_YEAR[unit]) if unit in _PER_YEAR else None
