"""Times as they are: at any distances, and with ties.

Data in continuous time have one covariate more than their model names. That last column holds the time that has
elapsed since the row before, so batches, cuts and joins carry it as they do any other, and padding adds no time.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kalmanac.base import DataError, require_memory
from kalmanac.data import times
from kalmanac.data.dates import parse_times
from kalmanac.data.spacing import show
from kalmanac.data.ticks import chained, counted_on, differences, in_plain_type, whole_ticks

CONTINUOUS = "continuous"

DAYS = {"second": 1 / 86400, "minute": 1 / 1440, "hour": 1 / 24, "day": 1.0, "week": 7.0, "year": 365.25}
"""The units that dates can be counted in. The last column is in days."""

DATES, NUMBERS = "day", "unit of the index"
_PERIODS = {pd.offsets.YearEnd: "year", pd.offsets.QuarterEnd: "quarter", pd.offsets.MonthEnd: "month"}
_ONE_STEP = np.ones((1, 1))

RECENT = 100
"""How many of the last times set the pace of a forecast that is given only its number of steps."""


class Clock(NamedTuple):
    """How a model reads the time from the covariates of a window."""

    is_continuous: bool
    per_day: float = 1.0  # its units, if the times are dates

    def elapsed(self, covariates: np.ndarray) -> np.ndarray | None:
        """(N or 1, steps) the time before each step; None in discrete time."""
        return covariates[..., -1] * self.per_day if self.is_continuous else None

    def intervals(self, covariates: np.ndarray) -> np.ndarray:
        """(N or 1, steps) the time after each step, which is 0 after the last; a lone 1 in discrete time."""
        if not self.is_continuous:
            return _ONE_STEP
        after = np.zeros(covariates.shape[:2])
        np.multiply(covariates[:, 1:, -1], self.per_day, out=after[:, :-1])
        return after


def read(given: Any, like: pd.Index | None = None) -> pd.Index:
    """Numbers, dates, periods or their spellings as an index; as the kind of time that `like` holds, if given."""
    if isinstance(given, range | pd.RangeIndex):  # which is not yet in memory, however long it is
        count = max(0, -((given.start - given.stop) // given.step))
        require_memory(32 * count, f"{count:,} times", "Ask for fewer.")
        given = pd.Index(given)
    index = given if isinstance(given, pd.Index) else pd.Index(np.atleast_1d(given) if np.ndim(given) == 0 else given)
    if isinstance(index, pd.MultiIndex) or not len(index):
        raise DataError("The times must be one list of at least one number or date.")
    if (index := in_plain_type(index)).hasnans or (index.dtype.kind == "f" and np.isinf(index).any()):
        position = int((index.isna() | index.isin([np.inf, -np.inf])).argmax())
        raise DataError(f"The time is missing or infinite at position {position}.")
    if isinstance(like, pd.TimedeltaIndex) and index.inferred_type == "string":
        index = pd.to_timedelta(index, errors="coerce")
        if index.hasnans:
            raise DataError("The fit's times are durations, so the new ones must be too, such as '3 days'.")
    if index.dtype.kind not in "iufmM" and not isinstance(index, pd.PeriodIndex):
        codes, labels = index.factorize()
        index = parse_times(labels, locate=times.first_place(codes, lambda row: f"position {row}"))[codes].rename(
            index.name
        )
    if like is not None:
        return _as_kind_of(like, index).rename(like.name)
    has_even_periods = isinstance(index, pd.PeriodIndex) and _period(index) is None
    return index.to_timestamp().rename(index.name) if has_even_periods else index


def unit_of(index: pd.Index) -> str:
    """What `since_previous` counts in."""
    if isinstance(index, pd.PeriodIndex):
        return str(_period(index))
    return DATES if index.dtype.kind in "mM" else NUMBERS


def since_previous(index: pd.Index, before: pd.Index | None = None) -> np.ndarray:
    """The time from the row before to each row. `before` ends with the time that precedes the first."""
    if before is not None:
        return since_previous(chained(before[-1:], index))[1:]
    counts, gaps = index.to_numpy() if unit_of(index) == NUMBERS else index.asi8, np.zeros(len(index))
    gaps[1:] = differences(counts[1:], counts[:-1])
    return gaps / (np.timedelta64(1, "D") / np.timedelta64(1, index.unit)) if unit_of(index) == DATES else gaps


def with_elapsed(covariates: np.ndarray, index: pd.Index, before: pd.Index | None = None) -> np.ndarray:
    """(N or 1, steps, k + 1): the covariates of these times, and the last column."""
    joined = np.empty((len(covariates), len(index), covariates.shape[2] + 1))
    joined[..., :-1], joined[..., -1] = covariates[:, : len(index)], since_previous(index, before)
    return joined


def following(index: pd.Index, steps: int) -> pd.Index:
    """The next times: on the axis of the latest ones if they are regular, and else at their median distance."""
    recent = index[-RECENT:].unique()
    if len(recent) == 1 or times.is_regular(recent):
        return times.extend(recent, steps)
    values = recent.to_numpy(float) if recent.dtype.kind == "f" else whole_ticks(recent)
    # The gaps are taken as Python's integers, since NumPy's would overflow between times that are far apart.
    gaps = sorted(later - earlier for earlier, later in pairwise(values.tolist()))
    pace = gaps[(len(gaps) - 1) // 2]
    if recent.dtype.kind == "f":
        return pd.Index(values[-1] + pace * np.arange(1, steps + 1), name=index.name)
    return counted_on(recent, pace, steps)


def require_after(index: pd.Index, later: pd.Index) -> None:
    """Refuse later times that are not in order, or begin before the data end."""
    if not later.is_monotonic_increasing:
        raise DataError("The times that follow the data must be in increasing order.")
    if later[0] < index[-1]:
        raise DataError(
            f"The new times must not lie before the last of the data, {show(index[-1])}; they start at "
            f"{show(later[0])}. For the signal at any time, use predict."
        )


def _period(index: pd.PeriodIndex) -> str | None:
    """The name of periods that differ in length, and so are counted."""
    return _PERIODS.get(type(index.freq))


def _as_kind_of(like: pd.Index, index: pd.Index) -> pd.Index:
    if isinstance(like, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index.asfreq(like.freq) if isinstance(index, pd.PeriodIndex) else index.to_period(like.freq)
    if isinstance(like, pd.DatetimeIndex) and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        if dates.tz is None or like.tz is not None:
            return dates.tz_localize(like.tz) if dates.tz is None else dates.tz_convert(like.tz)
    elif {index.dtype.kind, like.dtype.kind} <= set("iuf") or index.dtype.kind == like.dtype.kind == "m":
        return index
    raise DataError(f"The new times are of type {index.dtype}, and those of the fit {like.dtype}.")
