"""Times that stand for a place in a calendar: numbers such as 202101, and the dates of climate models."""

import datetime as dt
import re
from itertools import starmap

import numpy as np
import pandas as pd

from kalmanac.base import DataError, setting
from kalmanac.data.spacing import coarsen

_UNIT_NAMES = {"week": r"week|wk|yww|woche|semaine|semana", "quarter": r"quarter|qtr|yq|quartal|trimestre"}
_FIRST_YEAR, _LAST_YEAR = 1500, 2200
# A count within the year that reaches this far is one of weeks, not of fortnights or ten-day periods.
_LATE_WEEK = 40
_GREGORIAN_SINCE = {"proleptic_gregorian": 1, "standard": 1583, "gregorian": 1583}


def named_unit(name: object) -> str | None:
    """The unit, week or quarter, if the name of a time column says so."""
    return next((unit for unit, words in _UNIT_NAMES.items() if re.search(words, str(name).lower())), None)


def as_calendar(times: pd.Index, unit: str | None, notes: list[str]) -> pd.Index:
    """Numbers that spell a year and a part of it, as periods or dates; any other numbers unchanged.

    Those are 19801 (a quarter), 198001 (a month or a week), 1980031 and 19800131 (days), and years with a fraction
    such as 1980.25. `unit` is "week" or "quarter" if that much is known.
    """
    values = times.to_numpy()
    if times.dtype.kind == "f":
        hundredths = np.rint(100 * values)
        is_year_dot_week = unit == "week" and np.allclose(100 * values, hundredths, rtol=0, atol=1e-6)
        if is_year_dot_week and _has_years(values, 1) and (hundredths % 100 <= 53).all():
            return _weeks(hundredths.astype("int64"), notes)
        return _fractional_years(times) if _has_years(values, 1) else times
    values = values.astype("int64")
    if _has_years(values, 10):
        found = _one_digit_parts(values, unit, notes)
    elif _has_years(values, 100):
        found = _two_digit_parts(values, unit, notes)
    elif _has_years(values, 1000) and _jumps_at_new_year(values, 1000):
        found = _dates(values, "%Y%j")
    else:
        found = _dates(values, "%Y%m%d") if _has_years(values, 10_000) else None
    return times if found is None else found


def _has_years(values: np.ndarray, scale: int) -> bool:
    return bool(_FIRST_YEAR * scale < np.median(values) < _LAST_YEAR * scale)


def _jumps_at_new_year(values: np.ndarray, scale: int) -> bool:
    """Whether the numbers leap from each year to the next, as a plain count would not."""
    distinct = np.unique(values)
    gaps, is_new_year = np.diff(distinct), np.diff(distinct // scale) > 0
    if not is_new_year.any() or is_new_year.all():
        return False
    return bool(gaps[is_new_year].min() > 2 * np.median(gaps[~is_new_year]))


def _dates(values: np.ndarray, spelling: str) -> pd.DatetimeIndex | None:
    dates = pd.to_datetime(pd.Index(values).astype(str), format=spelling, errors="coerce")
    return None if dates.hasnans else dates


def _one_digit_parts(values: np.ndarray, unit: str | None, notes: list[str]) -> pd.Index | None:
    parts = values % 10
    if parts.min() < 1 or parts.max() > 4 or not (unit == "quarter" or _jumps_at_new_year(values, 10)):
        return None
    if unit != "quarter" and parts.max() < 4:
        raise _unclear(f"Times such as {values[0]} seem to count {parts.max()} parts of each year")
    return _quarters(values, 10, notes)


def _two_digit_parts(values: np.ndarray, unit: str | None, notes: list[str]) -> pd.Index | None:
    parts = values % 100
    if unit == "quarter" and 1 <= parts.min() <= parts.max() <= 4:
        return _quarters(values, 100, notes)
    if unit != "week" and (dates := _dates(values, "%Y%m")) is not None:
        return dates.to_period("M")
    if parts.max() > 54 or not (unit == "week" or _jumps_at_new_year(values, 100)):
        return None
    if unit != "week" and parts.max() < _LATE_WEEK:
        odd = values[np.argmax((parts < 1) | (parts > 12))]
        raise _unclear(f"The times seem to count parts of each year, but {odd} is no month, and weeks would go further")
    return _weeks(values, notes)


def _quarters(values: np.ndarray, scale: int, notes: list[str]) -> pd.Index:
    years, quarters = np.divmod(values, scale)
    notes.append(f"Times such as {values[0]} were read as a year and a quarter; {setting('step', 1)} keeps numbers.")
    return pd.PeriodIndex.from_ordinals(4 * (years - 1970) + quarters - 1, freq="Q")


def _weeks(values: np.ndarray, notes: list[str]) -> pd.Index:
    """The Monday of each ISO week."""
    mondays = []
    for value in values.tolist():
        try:
            mondays.append(dt.date.fromisocalendar(value // 100, value % 100, 1))
        except ValueError:
            raise _unclear(f"The times seem to be weeks, but the ISO calendar has no week {value}") from None
    notes.append(f"Times such as {values[0]} were read as a year and an ISO week; {setting('step', 1)} keeps numbers.")
    return pd.DatetimeIndex(np.array(mondays, dtype="datetime64[us]"))


def _unclear(cause: str) -> DataError:
    return DataError(
        f"{cause}. Mend them, or read the table with {setting('step', 'row')} to count each time as one step or "
        f"{setting('step', 1)} to keep them as plain numbers."
    )


def _fractional_years(times: pd.Index) -> pd.Index:
    years, fraction = np.floor(times.to_numpy()).astype(int), times.to_numpy() % 1
    # (periods a year, the period within the year): R's fractions, mid-period fractions, 1980.4 and 1980.12.
    readings = [(1, fraction - 0.5), (4, 4 * fraction), (4, 4 * fraction - 0.5), (12, 12 * fraction)]
    readings += [(12, 12 * fraction - 0.5), (4, 10 * fraction - 1), (12, 100 * fraction - 1)]
    for count, within in readings:
        period = np.rint(within).astype(int)
        if np.abs(within - period).max() < 0.07 and 0 <= period.min() <= period.max() < count:
            ordinals = count * (years - 1970) + period
            return coarsen(pd.PeriodIndex.from_ordinals(ordinals, freq={1: "Y", 4: "Q", 12: "M"}[count]))
    return times


def is_model_calendar(labels: pd.Index) -> bool:
    """Whether the labels are `cftime` dates, as xarray gives for other calendars and for distant years."""
    return labels.dtype == object and len(labels) > 0 and hasattr(labels[0], "calendar")


def from_360_day_text(labels: pd.Index, notes: list[str]) -> pd.Index | None:
    """ISO dates that include a 30 February and no 31st, as `from_model_calendar` gives them; else None."""
    if not any(isinstance(label, str) and label[4:10] == "-02-30" for label in labels):
        return None
    import cftime

    try:
        parts = [re.split(r"[-T :]", label.strip(), maxsplit=5) for label in labels]
        dates = pd.Index(list(starmap(cftime.Datetime360Day, (map(int, each) for each in parts))), object)
        times = from_model_calendar(dates)
    except (AttributeError, TypeError, ValueError, OverflowError):
        return None
    counted = "" if isinstance(times, pd.PeriodIndex) else ", and are counted in its days since 1970"
    notes.append(f"The dates include a 30 February, so they were read in the calendar of 360 days{counted}.")
    return times


def from_model_calendar(dates: pd.Index, *, monthly: bool = False) -> pd.Index:
    """`cftime` dates as months if no month has two, else as real dates if they are such, else as days since 1970.

    Days are counted in the dates' own calendar, so a year of 360 or 365 days has no gaps.
    """
    import cftime

    calendar = dates[0].calendar
    days = np.asarray(cftime.date2num(list(dates), "days since 1970-01-01", calendar), float)
    months = np.array([12 * (date.year - 1970) + date.month - 1 for date in dates])
    gaps = np.diff(np.unique(days))
    if monthly or (len(np.unique(months)) == len(gaps) + 1 > 1 and gaps.min() >= 28 and gaps.max() > 28):
        return pd.PeriodIndex.from_ordinals(months, freq="M")
    if min(dates).year >= _GREGORIAN_SINCE.get(calendar, np.inf) and max(dates).year <= dt.MAXYEAR:
        return pd.DatetimeIndex(np.array([date.isoformat() for date in dates], dtype="datetime64[us]"))
    return pd.Index(days)
