"""Put a sheet's numbers in the order of time: wide on a regular axis, or long by group or site."""

from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, listing, require_memory, setting
from kalmanac.data import first_place, lattice, show
from kalmanac.data.spacing import AS_THEY_ARE
from kalmanac.readers.keys import as_group_keys, joined_names, key_columns, key_that_differs, one_or_list, read_keys
from kalmanac.readers.options import Options
from kalmanac.readers.roles import Roles
from kalmanac.readers.sheet import Sheet, find_name, fold
from kalmanac.readers.time_column import RowTimes

_Numbers = dict[str, np.ndarray]


def arrange(
    sheet: Sheet, roles: Roles, times: RowTimes, numbers: _Numbers, options: Options
) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The table, and the names of its series and of its covariates."""
    if roles.layout == "long":
        return _pivoted(sheet, roles, times, numbers, options)
    arrangement = {"wide": _wide, "grouped": _grouped, "spatial": _spatial}[roles.layout]
    return arrangement(sheet, roles, times, numbers, options), list(roles.values), list(roles.covariates)


def _on_lattice(
    sheet: Sheet, roles: Roles, times: RowTimes, options: Options, width: int
) -> tuple[pd.Index, np.ndarray]:
    """The regular axis and each row's position on it, with notes on all that this changed."""
    if options.is_continuous:
        return _as_they_are(sheet, roles, times, options)
    locate = first_place(times.ranks, lambda row: sheet.place(row, roles.time[0] if roles.time else None))
    spacing: dict[str, Any] = {"step": options.step, "allow_gaps": options.allow_gaps}
    axis, positions = lattice(times.distinct, width=width, locate=locate, **spacing)
    if options.step == "row":
        sheet.notes.append(f"The times were numbered 1 to {len(axis):,}, whatever their spacing.")
    elif options.step and (moved := int((axis[positions].astype(object) != times.distinct.astype(object)).sum())):
        sheet.notes.append(f"{moved:,} time(s) were moved to their step ({options.step}).")
    elif not options.step and getattr(axis, "freqstr", None) == "B":
        sheet.notes.append(f"No date is on a weekend, so only weekdays are steps; {setting('step', 'day')} adds them.")
    skipped = np.ones(len(axis), bool)
    skipped[positions] = False
    if count := int(skipped.sum()):
        shown = ", ".join(show(time) for time in axis[np.flatnonzero(skipped)[:5]]) + (" and more" if count > 5 else "")
        became = "time became a missing step" if count == 1 else "times became missing steps"
        sheet.notes.append(f"{count:,} skipped {became}: {shown}.")
    return axis.rename(roles.time_name), positions[times.ranks]


def _as_they_are(sheet: Sheet, roles: Roles, times: RowTimes, options: Options) -> tuple[pd.Index, np.ndarray]:
    """Unless they are to be combined, each time stands on the axis as often as any one series has it."""
    if roles.layout == "spatial":
        raise DataError("A field needs evenly spaced times.")
    axis = times.distinct.rename(roles.time_name)
    if options.duplicates != "error":
        return axis, times.ranks
    series = read_keys(sheet, roles.keys)[0]
    earlier = pd.Series(times.ranks).groupby([series, times.ranks], sort=False).cumcount().to_numpy()
    repeats = np.ones(len(axis), int)
    np.maximum.at(repeats, times.ranks, earlier + 1)
    if earlier.any():
        sheet.notes.append(f"Some rows share a time, and were kept apart; {setting('duplicates')} would combine them.")
    return axis.repeat(repeats), (repeats.cumsum() - repeats)[times.ranks] + earlier


def _in_key_order(
    sheet: Sheet, roles: Roles, times: RowTimes, keys: np.ndarray, numbers: _Numbers, options: Options
) -> tuple[np.ndarray | slice, _Numbers]:
    """One row for each key, in increasing order, and their numbers; rows that share a key are combined."""
    if (keys[1:] > keys[:-1]).all():
        return slice(None), numbers
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    repeated = ordered[1:] == ordered[:-1]
    if not repeated.any():
        return order, {name: values[order] for name, values in numbers.items()}
    if options.duplicates == "error":
        first = int(repeated.argmax())
        raise _duplicate(sheet, roles, times, int(order[first]), int(order[first + 1]))
    sheet.notes.append(f"{repeated.sum():,} duplicate time(s) were combined by taking the {options.duplicates}.")
    by_key = pd.DataFrame(numbers).groupby(keys)
    combined = by_key.sum(min_count=1) if options.duplicates == "sum" else by_key.agg(options.duplicates)
    return order[np.append(True, ~repeated)], {name: combined[name].to_numpy() for name in numbers}


def _duplicate(sheet: Sheet, roles: Roles, times: RowTimes, first: int, second: int) -> DataError:
    one, other = (show(times.distinct[times.ranks[row]]) for row in (first, second))
    what = f"The time {one} is duplicated" if one == other else f"The times {one} and {other} share a step"
    key = ", ".join(repr(sheet.columns[name][first].as_py()) for name in roles.keys)
    fault = f"{what}{key and f' for {key}'}, in {sheet.place(first)} and {sheet.place(second)}."
    combine = f"combine them with {setting('duplicates', 'mean')}, 'sum', 'first' or 'last'."
    options = ["group"] if roles.group else ["series", "group"]
    taken = {*roles.time, *roles.keys, *(roles.values if len(roles.values) == 1 else ())}
    further = key_that_differs(sheet, [name for name in sheet.columns if name not in taken], first, second)
    if further is not None:
        keys = [*roles.keys, further] if roles.keys else further
        return DataError(
            f"{fault} These rows differ in {further!r}. If that tells series apart, give "
            f"{' or '.join(setting(option, keys) for option in options)}. Only if they are of one series, {combine}"
        )
    return DataError(
        f"{fault} Mend one, or {combine} If the rows belong to different series, name the columns that tell them "
        f"apart with {' or '.join(map(setting, options))}. {AS_THEY_ARE}"
    )


def _wide(sheet: Sheet, roles: Roles, times: RowTimes, numbers: _Numbers, options: Options) -> pd.DataFrame:
    axis, positions = _on_lattice(sheet, roles, times, options, len(numbers))
    rows, numbers = _in_key_order(sheet, roles, times, positions, numbers, options)
    table = np.full((len(axis), len(numbers)), np.nan)
    table[positions[rows]] = np.column_stack(list(numbers.values()))
    return pd.DataFrame(table, index=axis, columns=list(numbers), copy=False)


def _pivoted(
    sheet: Sheet, roles: Roles, times: RowTimes, numbers: _Numbers, options: Options
) -> tuple[pd.DataFrame, list[str], list[str]]:
    codes, labels = read_keys(sheet, roles.keys)
    names = joined_names(labels)
    if twins := set(names) & set(roles.covariates):
        raise DataError(f"{min(twins)!r} is the name of both a series and a column. Rename one of them.")
    alike = pd.Index(map(fold, names)).duplicated(keep=False)
    if alike.any():
        sheet.notes.append(f"These names look alike but were kept as separate series: {listing(labels[alike])}.")
    axis, positions = _on_lattice(sheet, roles, times, options, 1)
    what = f"A table of {len(axis):,} steps and {len(names):,} series"
    advice = f"To fit each series apart, give {setting('group', one_or_list(roles.keys))}."
    require_memory(16.0 * len(axis) * len(names), what, advice)
    value = roles.values[0]
    keys = codes.astype(np.int64) * len(axis) + positions
    rows, combined = _in_key_order(sheet, roles, times, keys, {value: numbers[value]}, options)
    cells = np.full((len(axis), len(names)), np.nan)
    cells[positions[rows], codes[rows]] = combined[value]
    table = pd.DataFrame(cells, index=axis, columns=names, copy=False)
    for name in roles.covariates:
        table[name] = _one_per_step(sheet, name, numbers[name], positions, len(axis))
    known = table.columns
    covariates = [find_name(n, known, f"column or series {n!r}", "covariates") for n in options.covariates]
    # As in other layouts, `columns` may also name the column of values.
    asked = [name for name in options.columns if name != value or name in known]
    series = [find_name(name, known, f"series {name!r}", "columns") for name in asked]
    series = series or [name for name in names if name not in covariates]
    if len({*series, *covariates}) < len(series) + len(covariates) or not series:
        raise DataError(f"The series {listing(series)} and the covariates {listing(covariates)} must be distinct.")
    return table[[*series, *covariates]], series, covariates


def _one_per_step(sheet: Sheet, name: str, values: np.ndarray, positions: np.ndarray, steps: int) -> np.ndarray:
    known = ~np.isnan(values)
    column = np.full(steps, np.nan)
    column[positions[known]] = values[known]
    if (differs := known & (column[positions] != values)).any():
        raise DataError(
            f"The covariate at {sheet.place(int(differs.argmax()), name)} differs from another "
            f"at that time. Give it one value per time, or fit each series apart with {setting('group')}."
        )
    return column


def _grouped(sheet: Sheet, roles: Roles, times: RowTimes, numbers: _Numbers, options: Options) -> pd.DataFrame:
    """There is no common axis: groups may differ in spacing, and one mistyped time must not stop all."""
    codes, labels = read_keys(sheet, roles.keys)
    labels = as_group_keys(labels) if sheet.written else labels
    axis, positions = times.distinct, times.ranks
    if options.step is not None:
        axis, positions = _on_lattice(sheet, roles, times, options, 0)
    keys = codes.astype(np.int64)
    keys *= len(axis)
    keys += positions
    rows, numbers = _in_key_order(sheet, roles, times, keys, numbers, options)
    del keys
    groups = dict(zip(roles.keys, key_columns(labels, codes[rows]), strict=True))
    return _long_table({**groups, roles.time_name: axis.array[positions[rows]]}, numbers)


def _spatial(sheet: Sheet, roles: Roles, times: RowTimes, numbers: _Numbers, options: Options) -> pd.DataFrame:
    observed = ~np.logical_and.reduce([np.isnan(numbers[name]) for name in roles.values])
    located = np.ones(len(observed), bool)
    for name in roles.coordinates:
        located &= ~np.isnan(numbers[name])
        if (lost := observed & ~located).any():
            raise DataError(f"The coordinate at {sheet.place(int(lost.argmax()), name)} is missing. Fill it in.")
    axis, positions = _on_lattice(sheet, roles, times, options, 0)
    rows = np.flatnonzero(located)[np.argsort(positions[located], kind="stable")]
    keys = {roles.time_name: axis.array[positions[rows]]}
    return _long_table(keys, {name: values[rows] for name, values in numbers.items()})


def _long_table(keys: dict[str, object], numbers: _Numbers) -> pd.DataFrame:
    if clash := set(keys) & set(numbers):
        raise DataError(f"The column {clash.pop()!r} cannot be both the time or a key, and a covariate; copy it first.")
    # Arrow lends its buffers read-only, and the user may want to edit the table.
    owned = {name: np.require(values, requirements="W") for name, values in numbers.items()}
    return pd.DataFrame({**keys, **owned}, copy=False)
