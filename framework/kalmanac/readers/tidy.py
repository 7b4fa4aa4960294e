"""From a sheet as it was written to the table that models take."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, listing, setting
from kalmanac.readers.arrange import arrange
from kalmanac.readers.cells import is_blank, is_nameless, read_numbers
from kalmanac.readers.frequencies import of_one_frequency
from kalmanac.readers.keys import one_or_list
from kalmanac.readers.options import Options
from kalmanac.readers.roles import Roles, assign_roles
from kalmanac.readers.rows import turn_upright
from kalmanac.readers.sheet import Sheet, fold, from_frame
from kalmanac.readers.time_column import RowTimes, read_times
from kalmanac.readers.transforms import transform
from kalmanac.readers.year_rows import stack_years


def tidy_table(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    """Tidy a table that is already in memory; the options and the result are those of `read_table`.

    An index that is named, or holds dates, periods or years, counts as a column.
    """
    return tidy_sheet(from_frame(frame), Options.from_keywords(**options))


def tidy_sheet(sheet: Sheet, options: Options) -> pd.DataFrame:
    """Decide what the columns are, read their cells, and put them in the order of time."""
    if len(sheet.rows) == 0 or not sheet.columns:
        raise DataError("The table has no rows of data.")
    sheet, options = stack_years(sheet, options)
    sheet, options = turn_upright(sheet, options)
    roles = assign_roles(sheet, options)
    sheet = of_one_frequency(without_empty_rows(sheet, roles), roles, options)
    times = read_times(sheet, roles.time, options, roles.keys)
    return assemble(sheet, roles, times, read_numbers(sheet, roles.numbers, options), options)


def has_times_across(sheet: Sheet, options: Options) -> bool:
    """Whether the headings of a sheet are times: years or dates, or the months or quarters of a year."""
    sheet = replace(sheet, notes=[])
    return stack_years(sheet, options)[0] is not sheet or turn_upright(sheet, options)[0] is not sheet


def assemble(
    sheet: Sheet, roles: Roles, times: RowTimes, numbers: dict[str, np.ndarray], options: Options
) -> pd.DataFrame:
    """The table of a sheet whose times and numbers have been read."""
    table, series, covariates = arrange(sheet, roles, times, numbers, options)
    if roles.layout in ("wide", "long") and not options.columns:
        table, series = _without_empty_series(table, series, sheet.notes)
    table = transform(table, series, options.transform, roles.group)

    spell = _speller(table, roles, options)
    table.columns = table.columns.map(spell)
    table.index = table.index.rename(table.index.name and spell(table.index.name))
    table.attrs = {
        "layout": "rows" if sheet.transposed else roles.layout,
        "time": spell(roles.time_name),
        "series": list(map(spell, series)),
        "covariates": list(map(spell, covariates)),
        "group": one_or_list(list(map(spell, roles.group))),
        "coordinates": list(map(spell, roles.coordinates)),
        "notes": list(dict.fromkeys(sheet.notes)),
    }
    if options.is_continuous:
        table.attrs["step"] = options.step
    if sheet.source is not None and not options.transform:  # which would change the units
        table.attrs["netcdf"] = sheet.source
    return table


def without_empty_rows(sheet: Sheet, roles: Roles) -> Sheet:
    """Drop rows that lack their time or label and have no values either; with values, that is an error."""
    keys: list[tuple[str, str, Callable[[Any], np.ndarray]]] = [(name, "time", is_blank) for name in roles.time]
    keys += [(name, "group" if roles.group else "series", is_nameless) for name in roles.keys]
    for name, option, lacks in keys:
        if (blank := lacks(sheet.columns[name])).any():
            empty = np.logical_and.reduce([is_blank(sheet.columns[value]) for value in roles.values])
            if (blank & ~empty).any() or blank.all():
                place = sheet.place(int(np.argmax(blank & ~empty)), name)
                raise DataError(
                    f"The {option} is missing at {place}. Fill it in, delete the row, or name another column "
                    f"with {setting(option)}."
                )
            sheet = sheet.keep(~blank)
    return sheet


def _without_empty_series(table: pd.DataFrame, series: list[str], notes: list[str]) -> tuple[pd.DataFrame, list[str]]:
    is_empty = np.isnan(table[series].to_numpy()).all(axis=0)
    if is_empty.all():
        raise DataError(f"Every value of {listing(series)} is missing.")
    empty = [name for name, flag in zip(series, is_empty, strict=True) if flag]
    if empty:
        notes.append(f"Left out, as empty: {listing(empty)}.")
    return table.drop(columns=empty), [name for name, flag in zip(series, is_empty, strict=True) if not flag]


def _speller(table: pd.DataFrame, roles: Roles, options: Options) -> Callable[[str], str]:
    """Columns come back spelled as the user asked for them, so that a model finds them by those names."""
    usual = ("time", "s1", "s2", "z") if roles.layout == "spatial" else ()
    asked = (*usual, *options.time, *options.columns, *options.covariates, *options.coordinates)
    present = {*table.columns, table.index.name}
    names = [str(name) for name in (*asked, *options.group, options.value) if name is not None]
    alike = Counter(map(fold, present)) if set(names) - present else Counter()  # two columns must not get one name
    spelled = {fold(name): name for name in names if name not in present and alike[fold(name)] == 1}
    return lambda name: spelled.get(fold(name), name) if spelled else name
