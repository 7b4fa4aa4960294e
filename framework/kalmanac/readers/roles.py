"""The layout of a sheet, and the part that each column plays in it."""

from collections import Counter
from dataclasses import dataclass, replace

from kalmanac.base import DataError, listing, setting
from kalmanac.readers.cells import holds_numbers, is_number, is_text, sample
from kalmanac.readers.flags import is_flagged_number
from kalmanac.readers.keys import (
    SERIES_NAMES,
    count_distinct,
    distinct_share,
    is_code_name,
    is_remark,
    is_remark_name,
    with_further_keys,
)
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, fold, free_name, is_unnamed
from kalmanac.readers.time_column import find_time, holds_dates, is_row_number, is_time_name

_COORDINATES = (
    ("s1", "s2"),
    ("s1",),
    ("lon", "lat"),
    ("long", "lat"),
    ("longitude", "latitude"),
    ("easting", "northing"),
    ("x", "y"),
)
_VALUE_NAMES = ("value", "values", "obs_value", "z")


@dataclass(frozen=True)
class Roles:
    """Columns by their part. `keys` name each row's series or group; `values` are the numbers to model."""

    layout: str
    time: tuple[str, ...]
    values: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    keys: tuple[str, ...] = ()
    coordinates: tuple[str, ...] = ()
    others: tuple[str, ...] = ()

    @property
    def time_name(self) -> str:
        """The name of the time in the result."""
        if len(self.time) == 1 and not is_unnamed(self.time[0]):
            return self.time[0]
        return "time" if self.layout == "spatial" else free_name("time", [*self.keys, *self.numbers])

    @property
    def numbers(self) -> list[str]:
        """The columns that are read as numbers."""
        return list(dict.fromkeys([*self.coordinates, *self.values, *self.covariates, *self.others]))

    @property
    def group(self) -> tuple[str, ...]:
        return self.keys if self.layout == "grouped" else ()


def find_coordinates(names: list[str]) -> list[str]:
    """The columns whose names say that they hold a position."""
    folded = {fold(name): name for name in names}
    return next(([folded[part] for part in parts] for parts in _COORDINATES if set(parts) <= set(folded)), [])


def assign_roles(sheet: Sheet, options: Options) -> Roles:
    """Decide what each column is, by the options, then by its name, then by its cells."""
    group = sheet.find_all(options.group, "group")
    has_series_column = not sheet.transposed and options.layout != "wide"
    series = sheet.find_all(options.series, "series") if has_series_column else ()
    words = {name for name in sheet.columns if holds_words(sheet, name)}
    time = time_columns(sheet, options, labelled=bool(group or series or words))
    spare = [name for name in sheet.columns if name not in (*time, *group, *series)]
    spare = [name for name in spare if not is_row_number(sheet, name)]
    layout, series = _layout(sheet, options, time, spare, words, series)
    unused = ["coordinates"] * (layout != "spatial") + ["series"] * (
        layout in ("wide", "spatial") and not sheet.transposed
    )
    options.warn_if_given(unused, f"the layout is {layout}")
    options.warn_if_given(() if time else ("date_format", "dayfirst"), "no column holds times")
    if layout != "wide" and (not time or (group and not options.time and _are_values(sheet, time, group))):
        in_rows = f" If each row is a whole series, give {setting('layout', 'rows')}." if group else ""
        raise DataError(f"Which of {listing([*time, *spare])} is the time? Name it with {setting('time')}.{in_rows}")
    is_guess = layout == "long" and options.layout == "auto" and not options.series
    if is_guess and options.is_continuous and not set(map(fold, series)) <= set(SERIES_NAMES):
        sheet.notes.append(
            f"The rows were split into series by {listing(series)}; {setting('layout', 'wide')} would not."
        )
    roles = _as_named(sheet, options, Roles(layout, time, keys=group or series), spare)
    taken = {*roles.values, *roles.covariates, *roles.coordinates, *series}
    spare = [name for name in spare if name not in taken]
    numeric = tuple(name for name in spare if name not in words and not _is_clock(sheet, name, time))
    if not roles.values:
        constants = _describing(sheet, roles, numeric)
        if constants:
            sheet.notes.append(f"Left out, as the same throughout each series: {listing(constants)}.")
        varying = tuple(name for name in numeric if name not in constants)
        roles = replace(roles, values=_default_values(sheet, layout, varying))
        unused = sorted(set(spare) - set(numeric))
        if unused := [name for name in unused if not (sheet.transposed and is_unnamed(name))]:
            sheet.notes.append(f"Left out, as text or a second time: {listing(unused)}.")
    _check_distinct(roles)
    if layout == "spatial":
        roles = replace(roles, others=tuple(name for name in numeric if name not in roles.values))
    return roles


def holds_words(sheet: Sheet, name: str) -> bool:
    """Whether a column is text. One number makes it a column of numbers with flaws, unless it is named for remarks."""
    column = sheet.columns[name]
    if is_remark_name(name) and is_text(column) and (cells := sample(column)):
        return 2 * sum(is_number(cell) or is_flagged_number(cell) for cell in cells) <= len(cells)
    return not holds_numbers(column)


def _are_values(sheet: Sheet, time: tuple[str, ...], group: tuple[str, ...]) -> bool:
    """Whether numbers only look like times: each group has a single row, and hardly two share the number."""
    if is_time_name(time[0]) or holds_dates(sheet.columns[time[0]]):
        return False
    return distinct_share(sheet, group) == 1 and distinct_share(sheet, time) > 0.5


def time_columns(sheet: Sheet, options: Options, labelled: bool) -> tuple[str, ...]:
    """The columns that hold the time. If the rows are `labelled` by series, the times may repeat."""
    if options.time:
        return sheet.find_all(options.time, "time")
    labels = {fold(name) for name in (*options.group, *options.series, options.value) if name}
    asked = set(map(fold, (*options.columns, *options.covariates, *options.coordinates)))
    # The year may be both the time and a covariate.
    taken = {n for n in sheet.columns if fold(n) in labels or (fold(n) in asked and not is_time_name(n))}
    repeats = labelled or bool(options.coordinates or find_coordinates(list(sheet.columns)))
    return find_time(sheet, taken, repeats)


def _as_named(sheet: Sheet, options: Options, roles: Roles, spare: list[str]) -> Roles:
    """Add the columns that the options name."""
    values: tuple[str, ...] = (sheet.find(options.value, "value"),) if options.value else ()
    if roles.layout == "long":
        # Here the options name series, and a covariate may be a series or a column.
        asked = set(map(fold, options.covariates))
        return replace(roles, values=values, covariates=tuple(n for n in sheet.columns if fold(n) in asked))
    coordinates: tuple[str, ...] = ()
    if roles.layout == "spatial":
        coordinates = sheet.find_all(options.coordinates, "coordinates")
        found = find_coordinates(spare) or [name for name in spare if fold(name) == "x"]
        if not (coordinates := coordinates or tuple(found)):
            raise DataError(f"Which of {listing(spare)} hold the position? Give {setting('coordinates')}.")
    values = values or sheet.find_all(options.columns, "columns")
    covariates = sheet.find_all(options.covariates, "covariates")
    return replace(roles, values=values, covariates=covariates, coordinates=coordinates)


def _layout(
    sheet: Sheet,
    options: Options,
    time: tuple[str, ...],
    spare: list[str],
    words: set[str],
    series: tuple[str, ...],
) -> tuple[str, tuple[str, ...]]:
    """The layout, and for a long table the columns that name the series."""
    layout = "spatial" if options.coordinates and options.layout == "auto" else options.layout
    if options.group:
        if series or layout == "spatial":
            raise DataError(
                f"{setting('group')} needs a row per group and time, and a column per variable. If several columns "
                "tell the series apart, list them all there."
            )
        return "grouped", ()
    if sheet.transposed or layout in ("wide", "spatial"):
        return "spatial" if layout == "spatial" else "wide", ()
    if series:
        return "long", series
    labels = [name for name in spare if fold(name) in SERIES_NAMES]
    labels += [name for name in spare if name in words and name not in labels and not is_time_name(name)]
    if layout == "long":
        if not labels:
            raise DataError(f"Which of {listing(spare)} names the series? Give it as {setting('series')}.")
        return "long", _best_keys(sheet, options, time, labels)
    if not time:
        return "wide", ()
    if {"s1", "s2", "z"} <= set(map(fold, spare)):
        return "spatial", ()
    numeric = [name for name in spare if name not in labels and name not in words and not is_remark_name(name)]
    if len(numeric) == 1 and options.is_continuous and (key := _key_without_ties(sheet, labels, numeric[0])):
        return "long", _best_keys(sheet, options, time, labels, key)
    if distinct_share(sheet, time) > 0.85:
        in_turn = [name for name in labels if fold(name) in SERIES_NAMES[:2] and name in words]
        has_one_value = len(numeric) == 1 or (not options.columns and "value" in map(fold, numeric))
        is_long = in_turn and has_one_value and (len(spare) == 2 or count_distinct(sheet, in_turn[:1]) > 1)
        return ("long", (in_turn[0],)) if is_long else ("wide", ())
    coordinates = find_coordinates(spare)
    if coordinates and len(spare) > len(coordinates) and (not labels or fold(coordinates[0]) == "s1"):
        return "spatial", ()
    if options.is_continuous:  # where rows of one series may share a time
        labels = [name for name in labels if not is_remark(sheet, name) or distinct_share(sheet, (*time, name)) == 1]
    elif options.duplicates == "error":
        labels += [name for name in numeric if is_code_name(name) and distinct_share(sheet, (name,)) <= 0.5]
    keys = _best_keys(sheet, options, time, labels) if labels else ()
    if keys and distinct_share(sheet, (*time, *keys)) > 1.1 * distinct_share(sheet, time):
        return "long", keys
    return "wide", ()


def _key_without_ties(sheet: Sheet, labels: list[str], value: str) -> str | None:
    """The column that names the series of a table in continuous time, whose series need share no time."""
    repeating = [name for name in labels if distinct_share(sheet, (name,)) < 0.7]
    keys = [name for name in repeating if count_distinct(sheet, (name,)) > 1 and not is_remark(sheet, name)]
    if named := [name for name in keys if fold(name) in SERIES_NAMES]:
        return named[0]
    if not keys:
        return None
    # Any other text may as well describe the rows of one series, unless it stands alone or beside a `value`.
    others = [name for name in labels if count_distinct(sheet, (keys[0], name)) > count_distinct(sheet, keys[:1])]
    if others and fold(value) not in _VALUE_NAMES:
        return None
    return keys[0]


def _best_keys(
    sheet: Sheet, options: Options, time: tuple[str, ...], labels: list[str], first: str | None = None
) -> tuple[str, ...]:
    """The column that best tells apart the rows of one time, with the fewest names; and any more that it takes."""

    def merit(name: str) -> tuple[int, int]:
        return count_distinct(sheet, (*time, name)), -count_distinct(sheet, (name,))

    first = first or (labels[0] if len(labels) == 1 else max(labels, key=merit))
    return with_further_keys(sheet, time, (first,), labels if options.duplicates == "error" else [])


def _describing(sheet: Sheet, roles: Roles, numeric: tuple[str, ...]) -> list[str]:
    """The columns of numbers that describe a series and are none themselves, as a station's code does.

    They never change within a series, and either their names say what they are, or they stand beside a `value`.
    """
    if roles.layout not in ("wide", "grouped") or sheet.transposed:
        return []
    beside_value = roles.layout == "grouped" and any(fold(name) in _VALUE_NAMES[:3] for name in numeric)
    suspects = [name for name in numeric if beside_value or is_code_name(name) or is_remark_name(name)]
    if not suspects or len(numeric) == 1 or distinct_share(sheet, roles.keys) > 1 / 3:
        return []
    series = count_distinct(sheet, roles.keys)
    constants = [name for name in suspects if count_distinct(sheet, (*roles.keys, name)) == series]
    constants = [name for name in constants if fold(name) not in _VALUE_NAMES]
    return constants if len(constants) < len(numeric) else []


def _is_clock(sheet: Sheet, name: str, time: tuple[str, ...]) -> bool:
    """Whether a column is another measure of time than the one in use, as a year is beside a date."""
    if sheet.transposed and name == next(iter(sheet.columns)):
        return True
    return bool(time) and is_time_name(name) and (fold(name) != "t" or not holds_numbers(sheet.columns[name]))


def _default_values(sheet: Sheet, layout: str, numeric: tuple[str, ...]) -> tuple[str, ...]:
    """All columns of numbers or, where each row is one value, the one that holds it."""
    if not numeric:
        raise DataError(
            f"No column of numbers is left to model among {listing(sheet.columns)}. Check "
            f"{setting('separator')} and {setting('header')}, or name the series with {setting('columns')}."
        )
    if layout not in ("long", "spatial") or len(numeric) == 1:
        return numeric
    named = [name for name in numeric if fold(name) in _VALUE_NAMES]
    unplaced = [name for name in numeric if name not in find_coordinates(list(numeric))]
    if len(found := named or unplaced) != 1:
        separate = f", or fit each series apart with {setting('group')}" if layout == "long" else ""
        raise DataError(
            f"In this {layout} table, which of {listing(numeric)} holds the values? Name it with "
            f"{setting('value')}{separate}."
        )
    return tuple(found)


def _check_distinct(roles: Roles) -> None:
    keys = {*roles.time, *roles.coordinates, *roles.keys}
    lists = ([*roles.values, *roles.covariates], [*roles.time, *roles.keys])
    repeated = [name for names in lists for name, count in Counter(names).items() if count > 1]
    if twice := repeated or [name for name in roles.values if name in keys]:
        raise DataError(f"{twice[0]!r} is named twice among the time, group, columns and covariates.")
