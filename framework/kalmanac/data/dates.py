"""Times as people spell them: years, months, quarters, weeks and dates."""

import datetime as dt
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from kalmanac.base import DataError, setting
from kalmanac.data.calendars import from_model_calendar, is_model_calendar

_Place = Callable[[int], str]

# English, German, French, Spanish, Italian, Portuguese and Dutch; any unambiguous beginning is accepted.
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_FILLER = re.compile(r"(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|st|nd|rd|th|of|de|er")
_CLOCK = re.compile(
    r"(?:t|[\s,]+)(\d{1,2}):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*([ap]m)?\s*(?:(z|utc|gmt)|([+-])(\d\d):?(\d\d)?)?$"
)
_UTC_OFFSET = re.compile(r"(?:(?<=:\d\d)|(?<=\.\d)|(?<=\d{3})|(?<=\.\d\d)) ?(Z|[+-]\d\d(?::?\d\d)?)$")
_QUARTERS = (
    re.compile(r"(?P<year>\d{4})[\W_]*(?:q|qtr|quarter|t|k)\s*(?P<quarter>[1-4])"),
    re.compile(r"(?:q|qtr|quarter|t|k)\s*(?P<quarter>[1-4])[\W_]+(?P<year>\d{4}|\d\d)"),
    re.compile(r"(?P<quarter>[1-4])\s*[qt][\W_]*(?P<year>\d{4}|\d\d)"),
)
_WEEK = re.compile(r"(\d{4})[\W_]*(?:w|wk|week)\s*(\d{1,2})")
_SEASON = re.compile(r"(\d{4})\s*[-/]\s*(?:\d\d)?(\d\d)")
_NUMBERED = re.compile(r"([a-z]+)[\s_]*(\d+)")
# Years of two digits end no later than this.
_LAST_SHORT_YEAR = 2040


@dataclass(frozen=True)
class _Spelling:
    """A time taken apart; `unordered` if its day and month may be the other way round."""

    unit: str
    year: int
    month: int
    day: int = 1
    clock: dt.timedelta = dt.timedelta(0)
    unordered: bool = False
    utc_offset: dt.timedelta = dt.timedelta(0)


def parse_times(
    labels: pd.Index,
    *,
    locate: _Place,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    notes: list[str] | None = None,
) -> pd.Index:
    """Turn labels into integers, floats, periods or dates; what had to be inferred goes to `notes`."""
    if is_model_calendar(labels):
        return from_model_calendar(labels)
    labels = pd.Index(labels.to_list()) if labels.dtype.kind == "O" and not _is_typed(labels) else labels
    if _is_typed(labels):
        return labels
    if date_format is not None:
        return _formatted(labels.astype(str), date_format, locate)
    if labels.dtype.kind in "iuf":
        return _numbers(labels.to_numpy(), locate)
    text = labels.astype(str).str.strip()
    if (dates := _iso_dates(text)) is not None:
        return dates
    cells = [_plain(label) for label in text]
    if (numbers := _as_numbers(cells)) is not None:
        return _numbers(numbers, locate)
    if all(re.fullmatch(r"\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?", cell) for cell in cells):
        return pd.to_timedelta([cell if cell.count(":") == 2 else f"{cell}:00" for cell in cells])
    if all(re.fullmatch(r"\d{4}:[1-4]", cell) for cell in cells):
        cells = [cell.replace(":", "q") for cell in cells]
    spellings = []
    for position, cell in enumerate(cells):
        if (spelling := _take_apart(cell)) is None:
            raise _unreadable(text, _odd_one(cells, position), locate)
        spellings.append(spelling)
    notes = [] if notes is None else notes
    spellings = _with_centuries(_in_order(spellings, text, dayfirst, locate, notes), notes)
    return _assemble(spellings, text, locate)


def is_calendar_time(cell: str) -> bool:
    """Whether a cell spells a month, a quarter, a week or a date."""
    return calendar_unit(cell) is not None


def calendar_unit(cell: str) -> str | None:
    """Whether a cell spells a "quarter", a "month" or a "day", which includes weeks and clock times; else None."""
    spelling = _take_apart(_plain(cell))
    if spelling is None or spelling.year > dt.MAXYEAR or spelling.month > 99:
        return None
    return {"Q": "quarter", "M": "month", "D": "day"}[spelling.unit]


def month_number(name: str) -> int | None:
    """The month, from 1 to 12, that a name such as 'Jan' or 'févr.' spells."""
    return _month(_plain(name).removesuffix("."))


def _is_typed(labels: pd.Index) -> bool:
    return isinstance(labels, pd.PeriodIndex | pd.DatetimeIndex | pd.TimedeltaIndex)


def _unreadable(text: pd.Index, position: int, locate: _Place) -> DataError:
    return DataError(
        f"Cannot read {text[position][:40]!r} at {locate(position)} as a time. Mend it, name the time column "
        f"with {setting('time')}, or give its spelling as in {setting('date_format', '%d.%m.%Y')}."
    )


def _odd_one(cells: list[str], first: int) -> int:
    """Among mostly plain numbers, the cell to blame is the first that is none."""
    numbers = pd.to_numeric(pd.Index(cells), errors="coerce").notna()
    return int(numbers.argmin()) if numbers.mean() > 0.5 else first


def _plain(label: str) -> str:
    """Lower case, without accents and without the X that R puts before a name that is a number."""
    letters = unicodedata.normalize("NFKD", label.casefold().replace("\u2013", "-"))
    return re.sub(r"^['x](?=\d)", "", "".join(c for c in letters if not unicodedata.combining(c)))


def _numbers(values: np.ndarray, locate: _Place) -> pd.Index:
    if not (countable := np.abs(values) < 2.0**61).all():
        position = int(countable.argmin())
        raise DataError(f"The time {values[position]} at {locate(position)} is out of range.")
    return pd.Index(values.astype("int64") if (values % 1 == 0).all() else values)


def _as_numbers(cells: list[str]) -> np.ndarray | None:
    """The labels as numbers, if all are plain numbers, counts like 'week 3' or seasons like '1980/81'."""
    if all(re.fullmatch(r"\d\d?\.(1[5-9]|20)\d\d", cell) for cell in cells):
        return None
    if (numbers := pd.to_numeric(pd.Index(cells), errors="coerce")).notna().all():
        return numbers.to_numpy()
    counts = [match for cell in cells if (match := _NUMBERED.fullmatch(cell))]
    if len(counts) == len(cells) and len({m[1] for m in counts}) == 1 and not _month(counts[0][1]):
        return np.array([float(match[2]) for match in counts])
    seasons = [match for cell in cells if (match := _SEASON.fullmatch(cell))]
    if len(seasons) == len(cells) > 1 and all((int(m[1]) + 1) % 100 == int(m[2]) for m in seasons):
        return np.array([int(match[1]) for match in seasons])
    return None


def _iso_dates(text: pd.Index) -> pd.Index | None:
    """The quick way for the usual spelling; any trouble is left for the slow way to name."""
    if not text.str.match(r"\d{4}-\d\d-\d\d").all():
        return None
    zones = text.str.extract(_UTC_OFFSET, expand=False).nunique(dropna=False)
    try:
        dates = pd.to_datetime(text, format="ISO8601", utc=zones > 1)
    except ValueError:
        return None
    if zones > 1:
        wall_clock = pd.to_datetime(text.str.replace(_UTC_OFFSET, "", regex=True), format="ISO8601")
        return _days_or_instants(wall_clock, dates)
    return dates


def _days_or_instants(wall_clock: pd.DatetimeIndex, instants: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Stamps that all show one time of day count local days, whatever their offsets from UTC."""
    return wall_clock if (wall_clock - wall_clock.normalize()).nunique(dropna=False) == 1 else instants


def _formatted(text: pd.Index, date_format: str, locate: _Place) -> pd.Index:
    try:
        if date_format in ("excel", "unix"):
            unit, origin = ("D", "1899-12-30") if date_format == "excel" else ("s", "unix")
            counts = pd.to_numeric(text, errors="coerce")
            dates = pd.to_datetime(counts, unit=unit, origin=origin, errors="coerce").round("ms")
        else:
            dates = pd.to_datetime(text, format=date_format, errors="coerce", utc="%z" in date_format)
            if date_format.endswith("%z") and not dates.hasnans and not text.str.contains(r"(?:Z|\+00:?00)$").all():
                wall_clock = pd.to_datetime(text, format=date_format[:-2].rstrip(), exact=False)
                dates = _days_or_instants(wall_clock, dates)
    except (ValueError, OverflowError, re.error) as error:
        raise DataError(f"Cannot use date_format={date_format!r}: {error}.") from error
    if (unfit := dates.isna() | (dates.year > dt.MAXYEAR) | (dates.year < dt.MINYEAR)).any():
        position = int(unfit.argmax())
        raise DataError(f"{text[position]!r} at {locate(position)} does not fit date_format={date_format!r}.")
    return dates


@cache
def _month(word: str) -> int | None:
    months = [n for n, names in enumerate(_MONTH_NAMES, 1) if f" {word}" in f" {names}"]
    return months[0] if len(months) == 1 and len(word) >= 3 else None


def _take_apart(cell: str) -> _Spelling | None:
    for pattern in _QUARTERS:
        if match := pattern.fullmatch(cell):
            return _Spelling("Q", int(match["year"]), 3 * int(match["quarter"]))
    if match := _WEEK.fullmatch(cell):
        try:
            monday = dt.date.fromisocalendar(int(match[1]), int(match[2]), 1)
        except ValueError:
            return None
        return _Spelling("D", monday.year, monday.month, monday.day)
    if not (match := _CLOCK.search(cell)):
        return _date(cell)
    date, hour = _date(cell[: match.start()]), int(match[1])
    if date is None or hour > 24 or int(match[2]) > 59:
        return None
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "pm")
    clock = dt.timedelta(hours=hour, minutes=int(match[2]), seconds=float((match[3] or "0").replace(",", ".")))
    offset = dt.timedelta(hours=int(match[7] or 0), minutes=int(match[8] or 0))
    return replace(date, clock=clock, utc_offset=-offset if match[6] == "-" else offset)


def _date(cell: str) -> _Spelling | None:
    fields = re.findall(r"[0-9]+", cell)
    words = [word for word in re.findall(r"[a-z]+", cell) if word != "m" and not _FILLER.fullmatch(word)]
    if len(words) > 1 or not 0 < len(fields) < 4 or max(map(len, fields)) > 6:
        return None
    if re.search(r"(?<!\d{4}):|^[-+]", cell):
        return None
    numbers = [int(field) for field in fields]
    year_first = len(fields[0]) > 2 or numbers[0] > 31
    year, *rest = numbers if year_first else [numbers[-1], *numbers[:-1]]
    if words:
        month = _month(words[0])
        if month is None or len(rest) > 1:
            return None
        return _Spelling("D", year, month, rest[0]) if rest else _Spelling("M", year, month)
    if len(rest) == 2:
        return _Spelling("D", year, rest[0], rest[1], unordered=not year_first)
    # Without a long year, 01/05 may as well be a day as a month.
    is_month = len(rest) == 1 and 1 <= rest[0] <= 12 and year > 31
    return _Spelling("M", year, rest[0]) if is_month else None


def _in_order(
    spellings: list[_Spelling], text: pd.Index, dayfirst: bool | None, locate: _Place, notes: list[str]
) -> list[_Spelling]:
    """Settle whether 01/02/2024 has its day first, from the whole column."""
    ambiguous = {i: s for i, s in enumerate(spellings) if s.unordered and s.day != s.month}
    if ambiguous and dayfirst is None:
        day_first = [i for i, s in ambiguous.items() if s.month > 12]
        month_first = [i for i, s in ambiguous.items() if s.day > 12]
        if day_first and month_first:
            one, other = day_first[0], month_first[0]
            raise DataError(
                f"{text[one]!r} at {locate(one)} has its day first, but {text[other]!r} at {locate(other)} "
                f"has its month first. Spell all dates one way, or give {setting('date_format')}."
            )
        dayfirst = bool(day_first) if day_first or month_first else _order_by_habit(spellings, text)
        position = next(iter(ambiguous))
        if dayfirst is None:
            raise DataError(
                f"The date {text[position]!r} at {locate(position)} may have its day or its month first. Say "
                f"which with {setting('dayfirst', True)} or {setting('dayfirst', False)}."
            )
        if not (day_first or month_first):
            notes.append(
                f"Dates such as {text[position]!r} were read with the {'day' if dayfirst else 'month'} "
                f"first; for the other order give {setting('dayfirst', not dayfirst)}."
            )
    return [replace(s, month=s.day, day=s.month) if dayfirst and s.unordered else s for s in spellings]


def _order_by_habit(spellings: list[_Spelling], text: pd.Index) -> bool | None:
    """Dotted dates have the day first; and a field that is 1 for years on end, with few gaps, is the day."""
    if text.str.match(r"\d+\.\s*\d+\.\s*\d{4}").all():
        return True
    years = {s.year for s in spellings}
    firsts, seconds = {s.month for s in spellings}, {s.day for s in spellings}
    for dayfirst, days, months in ((True, firsts, seconds), (False, seconds, firsts)):
        if len(years) > 1 and days == {1} and (len(months) == 12 or months == {1, 4, 7, 10}):
            return dayfirst
    return None


def _with_centuries(spellings: list[_Spelling], notes: list[str]) -> list[_Spelling]:
    """Give two-digit years the centuries that keep them closest together."""
    short = sorted({s.year for s in spellings})
    if short[-1] >= 100:
        return spellings
    last = short[int(np.diff(short, append=short[0] + 100).argmax())]
    last = _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100
    full = {year: last - (last - year) % 100 for year in short}
    notes.append(f"Years of two digits were read as {min(full.values())} to {last}.")
    return [replace(s, year=full[s.year]) for s in spellings]


def _assemble(spellings: list[_Spelling], text: pd.Index, locate: _Place) -> pd.Index:
    units = {s.unit for s in spellings}
    if units in ({"M"}, {"Q"}):
        months = np.array([12 * (s.year - 1970) + s.month - 1 for s in spellings])
        return pd.PeriodIndex.from_ordinals(months, freq="M").asfreq(units.pop())
    dates = []
    for position, s in enumerate(spellings):
        try:
            dates.append(dt.datetime(s.year, s.month - 2 * (s.unit == "Q"), s.day) + s.clock)
        except (ValueError, OverflowError):
            raise _unreadable(text, position, locate) from None
    wall_clock = pd.DatetimeIndex(np.array(dates, dtype="datetime64[us]"))
    offsets = np.array([s.utc_offset for s in spellings], dtype="timedelta64[us]")
    return _days_or_instants(wall_clock, wall_clock - offsets)
