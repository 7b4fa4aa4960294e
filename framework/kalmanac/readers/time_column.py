"""Which columns of a sheet hold the time, and what time each row has."""

import itertools
import re
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kalmanac.base import DataError, setting
from kalmanac.data import (
    across_clock_changes,
    as_calendar,
    coarsen,
    first_place,
    from_360_day_text,
    is_calendar_time,
    named_unit,
    parse_times,
    settle,
    with_room_for_span,
)
from kalmanac.readers.cells import holds_numbers, is_number, is_text, proven_mark, with_decimal_points
from kalmanac.readers.flags import is_flagged_number, time_without_flag, times_without_flags
from kalmanac.readers.keys import read_keys
from kalmanac.readers.options import Options
from kalmanac.readers.sheet import Sheet, encode, fold, is_unnamed

# In the order of preference, should a table have several.
_MEANINGS = {
    "date": "date dates datetime date_time timestamp datum fecha ds yearmonth year_month yearmon ref_date",
    "time": "time times period zeit temps tiempo time_period timestep time_step",
    "year": "year years yr jahr année annee año ano anno jaar år isoyear iso_year yyyy year_nu",
    "quarter": "quarter qtr quartal trimestre yearquarter year_quarter yearqtr yyyyq",
    "month": "month monat mois mes mês mese maand month_nu",
    "week": "week woche semaine semana yearweek year_week yyyyww isoweek iso_week",
    "day": "day jour día dia day_nu",
    "hour": "hour",
    "step": "t step",
}
_NAMES = {name: meaning for meaning, names in _MEANINGS.items() for name in names.split()}
# These name a part of a date only just after the part before it, since mm is as often a depth of rain.
_SHORT_NAMES = {"month": ("year", ("mm", "mo", "mon", "mn"), 12), "day": ("month", ("dd", "dy"), 31)}
# How a time that is spread over several columns is spelled as one, finest first.
_PARTS = {
    ("date", "time"): "{} {}",
    ("date", "hour"): "{} {}:00",
    ("year", "month", "day", "hour"): "{} {} {} {}:00",
    ("year", "month", "day"): "{} {} {}",
    ("year", "month"): "{} {}",
    ("year", "quarter"): "{} Q{}",
    ("year", "week"): "{} W{}",
    ("year", "time"): "{} {}",
}
# A period within the year is M01 to M12, or Q01 to Q04. The one after the last, and A01, stand for the whole year.
_PERIOD_CODES = {"^(M13|Q0?5|A0?1)$": "", "^Q0": "Q"}
_YEAR_AND_WEEK = re.compile(r"(\d{4})(?:[-/_ ]|[- ]?W)(\d\d?)")


@dataclass(frozen=True)
class RowTimes:
    """The distinct times of a sheet in increasing order, and the rank of each row's time among them."""

    distinct: pd.Index
    ranks: np.ndarray


def is_time_name(name: str) -> bool:
    """Whether a heading says that its column holds times."""
    return _meaning(name) is not None


def find_time(sheet: Sheet, taken: set[str], repeats: bool) -> tuple[str, ...]:
    """The columns that hold the time, by name or else by content; none if the rows are simply in order."""
    free = [name for name in sheet.columns if name not in taken]
    named = {meaning: name for name in reversed(free) if (meaning := _meaning(name))}
    named = _with_short_names(sheet, free, named)
    for parts in _PARTS:
        if set(parts) <= set(named) and _are_parts(sheet, parts, named):
            return tuple(named[part] for part in parts)
    if named and len(sheet.columns) > 1:
        dated = [named[m] for m in _MEANINGS if m in named and holds_dates(sheet.columns[named[m]])]
        # T is as often a temperature, so such a name counts only if the cells agree.
        sure = [named[m] for m in _MEANINGS if m in named and m != "step"]
        if dated or sure:
            return ((dated or sure)[0],)
    dates = [name for name in free[:100] + free[100:][-1:] if holds_dates(sheet.columns[name])]
    if dates or not free or len(sheet.columns) < 2:
        return tuple(dates[:1])
    if sheet.transposed:
        return (named.get("step", free[0]),)
    hinted = [name for name in free[:100] if _hints_at_time(name)]
    if rising := [name for name in hinted if _rises(sheet.columns[name])]:
        return (rising[0],)
    # Only the first column of numbers may be the time unannounced; after row numbers, the second.
    leading = [name for name in free[:4] if holds_numbers(sheet.columns[name])]
    leading = leading[1::-1] if leading and is_row_number(sheet, leading[0]) else leading[:1]
    return next(((name,) for name in hinted + leading if _counts_time(sheet.columns[name], repeats)), ())


def is_row_number(sheet: Sheet, name: str) -> bool:
    """Whether a column is the row numbers or row names that R and pandas write first."""
    if name != next(iter(sheet.columns)) or all(map(is_unnamed, sheet.columns)):
        return False
    if not (is_unnamed(name) or name in ("X", "index", "rownames")):
        return False
    values = _leading_numbers(sheet.columns[name])
    return len(values) > 0 and bool((values % 1 == 0).all() and values.is_unique and values.min() < 1000)


def read_times(sheet: Sheet, names: tuple[str, ...], options: Options, keys: tuple[str, ...]) -> RowTimes:
    """The time of each row; `keys` name its series or group. With no time column, the rows are 1, 2, 3."""
    if not names and options.is_continuous:
        raise DataError(f"Which column holds the times? Name it with {setting('time')}.")
    if not names:
        sheet.notes.append(f"No column holds times, so rows are taken in order; {setting('time')} names one.")
        steps = sheet.rows - sheet.rows[0] + 1 if sheet.written else pd.RangeIndex(1, len(sheet.rows) + 1)
        return RowTimes(steps, np.arange(len(steps)))
    codes, labels = encode(time_cells(sheet, names))
    locate = first_place(codes, lambda position: sheet.place(position, names[0]))
    if pd.api.types.is_string_dtype(labels) and not options.date_format:
        labels = pd.Index(times_without_flags(pa.array(labels, pa.string())).to_pandas())
    if len(names) == 1 and all(isinstance(cell, str) and is_number(cell) for cell in labels):
        labels = _without_marks(sheet, labels, options)
    unit = named_unit(names[-1]) if len(names) == 1 or _meaning(names[-1]) == "week" else None
    if unit == "week" and not options.date_format and all(weeks := [_YEAR_AND_WEEK.fullmatch(str(c)) for c in labels]):
        labels = pd.Index([100 * int(week[1]) + int(week[2]) for week in weeks if week])
    parse = partial(parse_times, locate=locate, dayfirst=options.dayfirst, notes=sheet.notes)
    model_times = None if options.date_format else from_360_day_text(labels, sheet.notes)
    times = parse(labels, date_format=options.date_format) if model_times is None else model_times
    are_numbers = times.dtype.kind in "if" and model_times is None and not sheet.counted
    is_plain_count = options.is_continuous and unit is None and _meaning(names[0]) != "date"  # 198001 may be seconds
    if are_numbers and not isinstance(options.step, int | float) and not is_plain_count:
        # Rows that are merely counted need only their order, which the numbers have.
        with suppress(DataError) if options.step == "row" else nullcontext():
            times = as_calendar(times, unit, [] if options.step == "row" else sheet.notes)
    if are_numbers and _are_serial_days(times, names[0]) and (options.step is None or options.is_continuous):
        sheet.notes.append(
            f"Dates such as {times[0]} were read as a spreadsheet's serial days; "
            f"{setting('step', 1)} keeps them as numbers."
        )
        times = parse(times, date_format="excel")
    ranks, distinct = with_room_for_span(times).factorize(sort=True)
    rows = RowTimes(distinct, ranks.astype(np.int32)[codes])
    return rows if options.step else _on_their_steps(rows, sheet, keys, grouped=bool(options.group))


def time_cells(sheet: Sheet, names: tuple[str, ...]) -> pa.ChunkedArray:
    """One cell for each row's time, which may be spread over several columns."""
    return sheet.columns[names[0]] if len(names) == 1 else _joined(sheet, names)


def _on_their_steps(rows: RowTimes, sheet: Sheet, keys: tuple[str, ...], grouped: bool) -> RowTimes:
    """Stamps as the steps that they stand for. Groups may differ in spacing, so `lattice` settles each of those."""
    times = rows.distinct
    if isinstance(times, pd.DatetimeIndex) and len(times) > 2:
        series = read_keys(sheet, keys)[0]
        if times.tz is None and (times[1:] - times[:-1]).min() <= pd.Timedelta(hours=1):
            local = across_clock_changes(times[rows.ranks], sheet.notes, series)
            if local.dtype != times.dtype:
                ranks, times = local.factorize(sort=True)
                rows = RowTimes(times, ranks)
        first_series = times[np.unique(rows.ranks[series == series[0]])]
        settled = settle(first_series if grouped else times, sheet.notes, first_series)
        times = times if grouped else settled
    coarse = coarsen(times)
    in_utc = isinstance(times, pd.DatetimeIndex) and str(times.tz) == "UTC"
    if in_utc and coarse is not times and (times.is_month_end & (times.hour > 9)).all():
        sheet.notes.append(
            f"{times[0]} was read as {coarse[0]}. If it is a local midnight that begins the next period, write the "
            "times with their own offsets, or as dates."
        )
    ranks, distinct = coarse.factorize(sort=True)
    return RowTimes(distinct, rows.ranks if len(distinct) == len(ranks) else ranks[rows.ranks])


def _meaning(name: str) -> str | None:
    return _NAMES.get(fold(re.sub(r"\s*[(\[].*[)\]]$|^#\s*", "", name)))


def _hints_at_time(name: str) -> bool:
    """Names such as t, days or sample_time, which a series might bear as well."""
    return any(word in _NAMES or word.removesuffix("s") in _NAMES for word in fold(name).split("_"))


def _with_short_names(sheet: Sheet, free: list[str], named: dict[str, str]) -> dict[str, str]:
    """Add the month and the day of headings such as `yyyy mm dd` to the columns that are `named` as times."""
    following = dict(itertools.pairwise(free))
    for meaning, (larger, spellings, most) in _SHORT_NAMES.items():
        name = following.get(named.get(larger, ""), "")
        if meaning not in named and fold(name) in spellings:
            parts = _leading_numbers(sheet.columns[name])
            years_repeat = _leading_numbers(sheet.columns[named["year"]]).has_duplicates if "year" in named else False
            if years_repeat and len(parts) and parts.isin(range(1, most + 1)).all():
                named = named | {meaning: name}
    return named


def _are_parts(sheet: Sheet, parts: tuple[str, ...], named: dict[str, str]) -> bool:
    """Whether the later columns only refine the first, and no other column holds the whole date."""
    if parts[0] == "year" and any(holds_dates(sheet.columns[name]) for name in named.values()):
        return False
    cells = [str(cell) for cell in sheet.columns[named[parts[1]]][:100].drop_null().to_pylist()]
    if parts[1] == "time":
        return any(re.match(r"[MQ]\d\d?$" if parts[0] == "year" else r"\d\d?:\d\d", cell) for cell in cells)
    most = {"month": 12, "quarter": 4, "week": 53, "hour": 24}[parts[1]]
    return sum(cell.isdecimal() and int(cell) > most for cell in cells) < 0.2 * len(cells)


def holds_dates(column: pa.ChunkedArray) -> bool:
    """Whether a column is stored as dates or periods, or its first cells spell them."""
    if not is_text(column):
        period = getattr(column.type, "extension_name", "") == "pandas.period"
        return period or (pa.types.is_temporal(column.type) and not pa.types.is_time(column.type))
    cells = [cell for cell in column[:10].to_pylist() if cell]
    words = [cell for cell in cells if not (is_number(cell) or is_flagged_number(cell))]
    return 2 * sum(is_calendar_time(time_without_flag(cell)) for cell in words) > len(cells)


def _leading_numbers(column: pa.ChunkedArray) -> pd.Index:
    cells = column[:10_000].to_pandas().astype(object)
    return pd.Index(pd.to_numeric(cells, errors="coerce")).dropna().astype(float)


def _rises(column: pa.ChunkedArray) -> bool:
    values = _leading_numbers(column)
    return len(values) >= 4 and values.is_monotonic_increasing and values.is_unique


def _counts_time(column: pa.ChunkedArray, repeats: bool) -> bool:
    """Whether numbers march like times: evenly spaced but for a few gaps, or rising like years."""
    values = _leading_numbers(column).to_numpy()
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < 3 or (not repeats and len(distinct) < 0.8 * len(values)):
        return False
    gaps, moves = np.diff(distinct), np.diff(values)
    even = np.isclose(gaps, np.median(gaps), rtol=0.15, atol=0).mean()
    ordered = max(np.mean(moves >= 0), np.mean(moves <= 0)) >= 0.8
    are_years = (distinct % 1 == 0).all() and 1500 <= np.median(distinct) < 2200 and np.median(gaps) <= 10
    is_shuffled_axis = even >= 0.9 and len(distinct) >= 8
    return bool(is_shuffled_axis or (ordered and (even >= 0.6 or are_years)))


def _joined(sheet: Sheet, names: tuple[str, ...]) -> pa.ChunkedArray:
    meanings = tuple(_meaning(name) or name for name in names)
    template = _PARTS.get(meanings, " ".join(["{}"] * len(names)))
    pieces = []
    for name, before in zip(names, template.split("{}"), strict=False):
        text = times_without_flags(sheet.columns[name].cast(pa.string()))
        is_period = meanings == ("year", "time") and name == names[1]
        for pattern, plain in (_PERIOD_CODES if is_period else {r"^[QqWw](\d)": r"\1"}).items():
            text = pc.replace_substring_regex(text, pattern, plain)
        pieces += [before, pc.replace_substring_regex(text, r"(\d)\.0+$", r"\1")]
    return pc.binary_join_element_wise(*pieces, template.rpartition("{}")[2], "")


def _without_marks(sheet: Sheet, labels: pd.Index, options: Options) -> pd.Index:
    """Times such as 1,871 or 2.291,02 in plain spelling. In doubt, a time is taken for a whole number."""
    cells = pa.chunked_array([pa.array(labels, pa.string())])
    mark = proven_mark([cells])
    if mark is None and options.is_continuous:  # where a time is a measurement like the others
        others = [column[:1000] for column in sheet.columns.values() if is_text(column)]
        mark = options.decimal_mark or proven_mark(others)
    if mark is not None:
        plain = pd.Index(with_decimal_points(cells, mark).to_pandas())
        if not plain.str.contains("[?,]").any():
            return plain
    thousands = r"[.'\s]" if sheet.separator == ";" else r"[,'\s]"
    labels = labels.str.replace("[\u00a0\u202f]", " ", regex=True)
    if labels.str.fullmatch(rf"\d{{1,3}}|[1-9]\d{{0,2}}({thousands}\d{{3}})+").all():
        return labels.str.replace(thousands, "", regex=True)
    return labels.str.replace(",", ".")


def _are_serial_days(times: pd.Index, name: str) -> bool:
    """Whether a column of dates has lost its format in a spreadsheet, which counts days from 1900."""
    dated = _meaning(name) in ("date", "month", "quarter")
    return dated and times.dtype.kind in "if" and bool(times.min() > 10_000 and times.max() < 70_000)
