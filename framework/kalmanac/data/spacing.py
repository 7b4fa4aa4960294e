"""Find the step between times, and count each time in steps from the first."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from kalmanac.base import DataError, setting

_Place = Callable[[int], str]

_PERIODS = {"year": "Y", "quarter": "Q", "month": "M"}
_DURATIONS = {"week": "7D", "day": "1D", "hour": "1h", "minute": "1min", "second": "1s"}
_MEAN_DAYS = {"month": 30.4, "quarter": 91.3, "year": 365.25}

_DAY = pd.Timedelta(days=1)
# The smallest gap is the step only if this share of gaps has it; else one stray time would halve the step.
_COMMON = 0.2
# Fractional times are written rounded, so they may miss their step by this share of it.
_ROUNDING = 0.01
# Counts of steps stay below this, so that twice a count still fits in 64 bits.
_MOST_COUNTED = 2**61

AS_THEY_ARE = (
    'To take times as they are, use an Additive or Custom model with time="continuous"; read_table then needs '
    'step="continuous".'
)


@dataclass(frozen=True)
class Ruler:
    """Where sorted times fall on a regular axis, and how to make that axis once its size is checked."""

    ticks: np.ndarray
    build: Callable[[int], pd.Index]


def measure(times: pd.Index, step: str | float | None, place: _Place) -> Ruler:
    """Lay a ruler along sorted, distinct times. With a `step`, each goes to the step that it falls in."""
    if step == "row":
        return Ruler(np.arange(len(times)), lambda size: pd.RangeIndex(1, size + 1))
    if step is not None:
        return _imposed(times, step)
    if isinstance(times, pd.DatetimeIndex):
        return _months(times, place) or _weekdays_if_only(times) or _durations(times, place)
    if isinstance(times, pd.TimedeltaIndex):
        return _durations(times, place)
    if times.dtype.kind == "f":
        return _fractions(times, place)
    return _counted(times, _stride(_counts(times), times, place))


def coarsen(times: pd.Index) -> pd.Index:
    """Dates that only stand for months, quarters or years, as those; any other times unchanged."""
    if isinstance(times, pd.PeriodIndex) and isinstance(times.freq, offsets.YearEnd):
        return pd.Index(times.year, dtype="int64")
    if not isinstance(times, pd.DatetimeIndex) or _month_step(times.unique()) is None:
        return times
    months = times.tz_localize(None).to_period("M")
    stride = np.gcd.reduce(months.asi8 - months.asi8[0])
    return coarsen(months.asfreq("Y" if stride % 12 == 0 else "Q" if stride % 3 == 0 else "M"))


def show(time: Any) -> str:
    """A time as a message spells it."""
    return str(time).removesuffix(" 00:00:00")


def _counts(times: pd.Index) -> np.ndarray:
    return times.asi8 if isinstance(times, pd.PeriodIndex) else times.to_numpy()


def _commonest(values: np.ndarray) -> Any:
    """The most frequent value; of several, the one met first."""
    distinct, first, counts = np.unique(values, return_index=True, return_counts=True)
    return distinct[np.lexsort((first, -counts))[0]]


def _typical_gap(counts: np.ndarray) -> Any:
    return np.quantile(np.diff(counts), 0.5, method="lower")


def _exact_stride(counts: np.ndarray) -> int | None:
    gaps = np.diff(counts)
    stride = int(np.gcd.reduce(gaps))
    return stride if np.mean(gaps == stride) >= _COMMON else None


def _stride(counts: np.ndarray, times: pd.Index, place: _Place) -> int:
    """The step of a count of years, months or trials, which is also its unit if that leaves few gaps."""
    if len(counts) == 1:
        return 1
    if stride := _exact_stride(counts):
        return stride
    unit, typical = int(np.gcd.reduce(np.diff(counts))), int(_typical_gap(counts))
    if typical <= 4 * unit:
        return unit
    raise _irregular(times, counts % typical, typical, place, finer=unit)


def _irregular(
    times: pd.Index, phases: np.ndarray, step: str | float, place: _Place, finer: object = None
) -> DataError:
    stray = int(np.argmax(phases != _commonest(phases)))
    keep = f", {setting('step', finer)} to keep each time and fill the gaps" if finer else ""
    return DataError(
        f"The times are not evenly spaced: {show(times[stray])} at {place(stray)} is off the usual step "
        f"({step}). Mend it, or read the table with {setting('step', step)} to move each time to its "
        f"step{keep} or {setting('step', 'row')} to count each time as one step. {AS_THEY_ARE}"
    )


def _nearest(counts: np.ndarray, stride: Any) -> tuple[np.ndarray, Any]:
    """The nearest tick of each count, and the count at tick 0, on the grid that most counts lie on."""
    elapsed = counts - counts[0]
    phase = _commonest(elapsed % stride)
    ticks = (2 * (elapsed - phase) + stride) // (2 * stride)
    return ticks - ticks[0], counts[0] + phase + ticks[0] * stride


def _counted(times: pd.Index, stride: float) -> Ruler:
    counts = _counts(times)
    if not float(counts[-1]) - float(counts[0]) < _MOST_COUNTED * min(stride, 1):
        raise DataError(f"The times {show(times[0])} and {show(times[-1])} are too far apart for a step of {stride}.")
    ticks, start = _nearest(counts, stride)

    def build(size: int) -> pd.Index:
        if isinstance(times, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(start + stride * np.arange(size), freq=times.freq)
        if start % 1 == 0 and stride % 1 == 0:
            return pd.RangeIndex(int(start), int(start) + size * int(stride), int(stride))
        return pd.Index(start + stride * np.arange(size))

    return Ruler(ticks, build)


def _fractions(times: pd.Index, place: _Place) -> Ruler:
    values = times.to_numpy(float)
    if len(values) == 1:
        return Ruler(np.zeros(1), lambda size: times)
    gaps = np.diff(values)
    if not values[-1] - values[0] < _MOST_COUNTED * gaps.min():
        close = int(gaps.argmin()) + 1
        raise DataError(f"The time {values[close]} at {place(close)} is too close to the one before. {AS_THEY_ARE}")
    strides = np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    ticks = np.concatenate([[0], np.cumsum(strides)])
    step = (values[-1] - values[0]) / ticks[-1]
    if np.mean(strides == 1) < _COMMON or np.abs((values - values[0]) / step - ticks).max() > _ROUNDING:
        typical = _typical_gap(values)
        phases = np.round((values - values[0]) / typical, 2) % 1
        raise _irregular(times, phases.round(2), float(f"{typical:.6g}"), place)

    def build(size: int) -> pd.Index:
        axis = values[0] + step * np.arange(size)
        axis[ticks.astype(int)] = values
        return pd.Index(axis)

    return Ruler(ticks, build)


def _dated(ticks: np.ndarray, start: Any, step: Any) -> Ruler:
    make = pd.timedelta_range if isinstance(start, pd.Timedelta) else pd.date_range
    return Ruler(ticks, lambda size: make(start, periods=size, freq=step, unit=start.unit))


def _share_a_clock_time(times: pd.DatetimeIndex) -> bool:
    local = times.tz_localize(None).to_numpy()
    clocks = local - local.astype("datetime64[D]")
    return bool((clocks == clocks[0]).all())


def _month_step(times: pd.DatetimeIndex) -> Callable[[int], Any] | None:
    """The kind of offset that leads from date to date, if all stand at one place in their months."""
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    if len(days) < 2 or np.diff(np.sort(days)).min() < 25 * _DAY or not _share_a_clock_time(times):
        return None
    months = days.astype("datetime64[M]")
    first, last = months.astype(days.dtype), (months + 1).astype(days.dtype) - 1
    marks = {
        offsets.MonthBegin: first,
        offsets.MonthEnd: last,
        offsets.BMonthBegin: np.busday_offset(first, 0, roll="forward"),
        offsets.BMonthEnd: np.busday_offset(last, 0, roll="backward"),
    }
    for offset, marked in marks.items():
        if (days == marked).all():
            return offset
    if times.day.nunique() == 1 and times.day[0] <= 28:
        return lambda months: pd.DateOffset(months=months)
    return None


def _months(times: pd.DatetimeIndex, place: _Place) -> Ruler | None:
    if (offset := _month_step(times)) is None:
        return None
    months = (12 * times.year + times.month).to_numpy("int64")
    stride = _stride(months, times, place)
    return _dated((months - months[0]) // stride, times[0], offset(stride))


def _weekdays(times: pd.DatetimeIndex) -> Ruler:
    days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
    return _dated(np.busday_count(days[0], days), times[0], offsets.BusinessDay())


def _weekdays_if_only(times: pd.DatetimeIndex) -> Ruler | None:
    """Trading days: two weeks or more with no weekend, in which few weekdays are skipped."""
    if len(times) <= 10 or times.day_of_week.max() > 4 or not _share_a_clock_time(times):
        return None
    ruler = _weekdays(times)
    return ruler if np.mean(np.diff(ruler.ticks) == 1) >= 0.8 else None


def _durations(times: pd.Index, place: _Place) -> Ruler:
    if len(times) == 1:
        return _dated(np.zeros(1, int), times[0], offsets.Day())
    # Whole days are counted on the local calendar, where a change to summer time does not shorten one.
    daily = isinstance(times, pd.DatetimeIndex) and _share_a_clock_time(times)
    counts = (times.tz_localize(None) if daily else times).asi8
    if stride := _exact_stride(counts):
        duration = pd.Timedelta(np.timedelta64(stride, times.unit))
        return _dated((counts - counts[0]) // stride, times[0], f"{duration.days}D" if daily else duration)
    gap = _typical_gap(counts)
    typical = pd.Timedelta(np.timedelta64(gap, times.unit))
    for name, days in _MEAN_DAYS.items():
        if isinstance(times, pd.DatetimeIndex) and abs(typical / _DAY / days - 1) < 0.1:
            raise _irregular(times, np.where(times.is_month_end, 0, times.day), name, place)
    raise _irregular(times, counts % gap, _name(typical), place, finer="day" if daily else None)


def _name(duration: pd.Timedelta) -> str:
    for name, length in _DURATIONS.items():
        if abs(duration / pd.Timedelta(length) - 1) < 0.1:
            return name
    return f"{duration.days}D" if duration % _DAY == pd.Timedelta(0) else to_offset(duration).freqstr


def _imposed(times: pd.Index, step: str | float) -> Ruler:
    dated = isinstance(times, pd.DatetimeIndex)
    if not isinstance(step, str):
        whole = step % 1 == 0
        if (
            times.dtype.kind not in "mM"
            and 0 < step < _MOST_COUNTED
            and (whole or not isinstance(times, pd.PeriodIndex))
        ):
            return _counted(times, int(step) if whole else step)
    elif step in _PERIODS and (dated or isinstance(times, pd.PeriodIndex)):
        unit = _PERIODS[step]
        return _counted(coarsen(times.tz_localize(None).to_period(unit) if dated else times.asfreq(unit)), 1)
    elif step == "year" and times.dtype.kind in "if":
        return _counted(pd.Index(np.floor(times).astype("int64")), 1)
    elif step == "weekday" and dated and times.day_of_week.max() <= 4:
        return _weekdays(times.normalize())
    elif times.dtype.kind in "mM" and (duration := _duration(step)):
        daily = dated and duration % _DAY == pd.Timedelta(0)
        moved = (times.tz_localize(None).normalize() if daily else times).as_unit("us")
        ticks, start = _nearest(moved.asi8, duration // pd.Timedelta(microseconds=1))
        return _dated(ticks, moved[0] + np.timedelta64(start - moved.asi8[0], "us"), duration)
    raise DataError(
        f"step={step!r} does not suit times such as {show(times[0])}. Numbers and periods take a positive "
        "number. Dates take 'year', 'quarter', 'month', 'week', 'day', 'weekday' (if none is on a weekend), "
        "'hour' or a duration such as '10min'. Any times take 'row'."
    )


def _duration(step: str) -> pd.Timedelta | None:
    text = _DURATIONS.get(step, step)
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+) ?(W|D|days?|h|hours?|min|minutes?|s|seconds?|ms)", text):
        return None
    try:
        duration = pd.Timedelta(text)
    except (ValueError, OverflowError):
        return None
    return duration if duration > pd.Timedelta(0) and duration.nanoseconds == 0 else None
