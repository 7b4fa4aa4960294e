"""Stamps that miss their steps for a known reason: a clock change, a place within the month, or jitter."""

import numpy as np
import pandas as pd

from kalmanac.base import DataError, setting
from kalmanac.data.spacing import coarsen, measure, show

# One zone for each common offset and rule of summer time.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Chicago", "America/Denver"),
    *("America/Los_Angeles", "America/Halifax", "Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
_SECOND, _MINUTE, _HOUR, _DAY = (pd.Timedelta(1, unit) for unit in ("s", "min", "h", "D"))
_USUAL_STEPS = (
    *(count * unit for unit in (_SECOND, _MINUTE) for count in (1, 2, 3, 5, 6, 10, 15, 20, 30)),
    *(count * _HOUR for count in (1, 2, 3, 4, 6, 8, 12, 24, 7 * 24)),
)
# The share of a step by which stamps may miss it: if most of them do, and if few do. An hour in a day passes both.
_JITTER, _STRAY = 0.1, 0.045
_SLACK = 15 * _MINUTE
# A skipped hour is put down to a clock change only if no more than this share of the other gaps is irregular.
_RARE = 0.002


def settle(times: pd.Index, notes: list[str], one_series: pd.Index | None = None) -> pd.Index:
    """Sorted, distinct stamps, moved to the steps that they stand for; unchanged if they are even or stand for none.

    If the stamps are of several series, those of `one_series` show the step, and several may move to one.
    """
    one_series = times if one_series is None else one_series
    if not isinstance(times, pd.DatetimeIndex) or len(one_series) < 3 or _is_even(one_series):
        return times
    gap = pd.Series(one_series).diff().quantile(0.5, interpolation="lower")
    moved = local_days(times) if gap > 20 * _HOUR and _clocks_differ_by_an_hour(times) else None
    reason = "are local midnights, and were read as their dates"
    if moved is None or not _is_even(moved.unique()):
        stamps = times if moved is None else moved
        moved = _as_months(stamps) if gap > 25 * _DAY else _without_jitter(stamps, gap)
        reason = "are not quite evenly spaced, and were moved to their steps"
    if moved is None or moved[times.isin(one_series)].has_duplicates or not _is_even(moved.unique()):
        return times
    example = int(np.argmax(moved.astype(object) != times.astype(object)))
    notes.append(
        f"The times {reason}: {show(times[example])} is {show(moved[example])}. {setting('step')} sets another step."
    )
    return moved


def _is_even(times: pd.Index) -> bool:
    try:
        measure(times, None, str)
    except DataError:
        return False
    return True


def _clocks_differ_by_an_hour(times: pd.DatetimeIndex) -> bool:
    return times.tz_localize(None).round("30min").hour.nunique() == 2


def local_days(times: pd.DatetimeIndex) -> pd.DatetimeIndex | None:
    """The dates whose midnights these stamps are in some zone, if there is one. Stamps without a zone are in UTC."""
    instants = times.tz_localize("UTC") if times.tz is None else times
    for zone in _ZONES:
        local = instants.tz_convert(zone).tz_localize(None)
        if abs(local - local.round("D")).max() < _SLACK:
            return local.round("D")
    # Europe's rules have changed over the years, so no one zone need fit.
    utc = instants.tz_convert(None)
    days = (utc - _SLACK).ceil("D")
    return days if (days - utc).max() < 2 * _HOUR + _SLACK else None


def _as_months(times: pd.DatetimeIndex) -> pd.Index | None:
    """Months, quarters or years, if the stamps keep to the first week, the last week or a few days of their months."""
    local = times.tz_localize(None)
    # A stamp just before midnight may be early for the first of the next month.
    for stamps in (local, local + 2 * _HOUR):
        days, days_left = stamps.day, stamps.days_in_month - stamps.day
        if days.max() <= 7 or days_left.max() < 7 or days.max() - days.min() <= 3:
            return coarsen(stamps.to_period("M").to_timestamp())
    return None


def _without_jitter(times: pd.DatetimeIndex, gap: pd.Timedelta) -> pd.DatetimeIndex | None:
    """The stamps on the usual step that is closest to `gap`, at the roundest clock time that they scatter about."""
    step = min(_USUAL_STEPS, key=lambda usual: abs(np.log(usual / gap)))
    stamps = times.tz_localize(None) if step >= _DAY else times
    centre = stamps[0] + pd.Series(_misses(stamps, stamps[0], step)).quantile(0.5, interpolation="lower")
    scatter = abs(_misses(stamps, centre, step)).max()
    for unit in (_DAY, _HOUR, 15 * _MINUTE, _MINUTE, _SECOND):
        wall_clock = centre.tz_localize(None)
        shift = wall_clock.round(unit) - wall_clock
        if abs(shift) <= 2 * scatter and (moved := onto_steps(times, centre + shift, step)) is not None:
            return moved
    return None


def onto_steps(stamps: pd.DatetimeIndex, origin: pd.Timestamp, step: pd.Timedelta) -> pd.DatetimeIndex | None:
    """Each stamp at the nearest whole number of steps from `origin`, if all are close to one."""
    if stamps.tz is not None and step >= _DAY:  # days are counted on the wall clock
        moved = onto_steps(stamps.tz_localize(None), origin.tz_localize(None), step)
        return None if moved is None else moved.tz_localize(stamps.tz, ambiguous=True, nonexistent="shift_forward")
    misses = _misses(stamps, origin, step)
    tolerance = _JITTER if np.mean(misses != pd.Timedelta(0)) > 0.5 else _STRAY
    return stamps - misses if abs(misses).max() <= tolerance * step else None


def _misses(stamps: pd.DatetimeIndex, origin: pd.Timestamp, step: pd.Timedelta) -> pd.TimedeltaIndex:
    elapsed = stamps - origin
    return elapsed - elapsed.round(step)


def across_clock_changes(times: pd.Index, notes: list[str], series: np.ndarray | None = None) -> pd.Index:
    """Stamps of a wall clock that skips or repeats an hour just when a zone does, in that zone; others unchanged.

    `times` are in the order of their rows, which tells the two passes of a repeated hour apart. `series` is a code
    for each row, if the rows are of several.
    """
    if not isinstance(times, pd.DatetimeIndex) or times.tz is not None or len(times) < 4 or times.hasnans:
        return times
    distinct = times.unique().sort_values()
    if len(distinct) < 3 or (step := pd.Series(distinct).diff().median()) > _HOUR:
        return times
    on_sunday_night = times.isin(distinct[(distinct.day_of_week == 6) & (distinct.hour < 5)])  # when clocks change
    rows = pd.DataFrame({"time": times[on_sunday_night], "series": 0 if series is None else series[on_sunday_night]})
    is_repeat = np.zeros(len(times), bool)
    is_repeat[on_sunday_night] = rows.duplicated(keep="first" if times[0] <= times[-1] else "last")
    repeats = times[is_repeat].unique()
    stamps, in_summer = distinct.append(repeats), np.arange(len(distinct) + len(repeats)) < len(distinct)
    uneven = _uneven_gaps(stamps, step)
    if uneven == 0 or (len(repeats) == 0 and uneven > 1 + _RARE * len(stamps)):
        return times
    for zone in _ZONES:
        local = stamps.tz_localize(zone, ambiguous=in_summer, nonexistent="NaT")
        if not local.hasnans and local.is_unique and _uneven_gaps(local, step) < uneven:
            notes.append(
                f"The clock changes for summer time as it does in {zone}, so the times were read in that zone; "
                f"{setting('step')} takes them as they are written."
            )
            return times.tz_localize(zone, ambiguous=~is_repeat)
    return times


def _uneven_gaps(stamps: pd.DatetimeIndex, step: pd.Timedelta) -> int:
    ordered = stamps.sort_values()
    return int((ordered[1:] - ordered[:-1] != step).sum())
