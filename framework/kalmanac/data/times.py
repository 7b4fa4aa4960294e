"""Regular time axes: the lattice that holds some times, and the times that follow it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import MAX_COUNTS, DataError, require_memory, setting
from kalmanac.data.calendars import as_calendar, from_model_calendar, is_model_calendar, named_unit
from kalmanac.data.dates import parse_times
from kalmanac.data.spacing import Ruler, measure, show
from kalmanac.data.stamps import across_clock_changes, local_days, onto_steps, settle
from kalmanac.data.ticks import (
    chained,
    counted_on,
    differences,
    in_plain_type,
    on_its_calendar,
    whole_ticks,
    with_room_for_span,
)

# A gap is suspect if it has more steps than this and than there are times. A lattice is refused when
# such gaps make up nearly all of it.
_LONG_GAP = 50
_NEARLY_ALL = 0.8
_MEND = f"Mend the time if it is mistyped, or read the table with a longer {setting('step')}."
_DAY = np.timedelta64(1, "D")


def _position(position: int) -> str:
    return f"position {position}"


def lattice(
    times: Any,
    *,
    step: str | float | None = None,
    allow_gaps: bool = False,
    width: int = 1,
    locate: Callable[[int], str] = _position,
    notes: list[str] | None = None,
) -> tuple[pd.Index, np.ndarray]:
    """The regular, increasing index that holds `times`, and the position of each time in it.

    Parameters
    ----------
    times : array_like
        Numbers, dates, periods or their spellings, in any order; they may repeat.
    step, allow_gaps
        As in `read_table`.
    width : int
        How many numbers the caller will store per step, for the check on memory.
    locate : callable
        Names the place of the time at a position, for messages.
    notes : list of str, optional
        Gets a sentence if stamps were moved to their steps.
    """
    given = times if isinstance(times, pd.Index) else pd.Index(times)
    if step is None and (regular := _if_regular(given)) is not None:
        return regular, np.arange(len(given))
    if isinstance(given, pd.MultiIndex) or len(given) == 0:
        raise DataError("The time axis must have one level and at least one time.")
    codes, labels = in_plain_type(given).factorize()
    if codes.min() < 0:
        raise DataError(f"The time is missing at {locate(int(codes.argmin()))}.")
    ranks, distinct = with_room_for_span(parse_times(labels, locate=first_place(codes, locate))).factorize(sort=True)
    codes = ranks[codes]
    place = first_place(codes, locate)
    try:
        ruler = measure(distinct, step, place)
    except DataError:
        if step is not None or (settled := settle(distinct, [] if notes is None else notes)) is distinct:
            raise
        distinct, ruler = settled, measure(settled, None, place)
    _check_size(ruler, distinct, width, allow_gaps, place)
    return ruler.build(int(ruler.ticks[-1]) + 1).rename(given.name), ruler.ticks.astype(np.intp)[codes]


def as_times(index: pd.Index, notes: list[str]) -> pd.Index:
    """The times that the index of a table in memory stands for, row by row.

    Whole numbers such as 198001 or 19800131 are months or dates, unless they rise evenly and their name is silent.
    """
    if isinstance(index, pd.DatetimeIndex):
        return index if _if_regular(index) is not None else across_clock_changes(with_room_for_span(index), notes)
    numbers = index.astype("int64") if _holds_whole_numbers(index) else index
    if numbers.dtype.kind not in "iu" or numbers.hasnans:
        return index
    unit = named_unit(index.name)
    if unit is None and (isinstance(numbers, pd.RangeIndex) or len(np.unique(np.diff(numbers))) < 2):
        return index
    times = as_calendar(numbers, unit, notes)
    return index if times is numbers else times.rename(index.name)


def _holds_whole_numbers(labels: pd.Index) -> bool:
    """Whether floats or texts spell whole numbers that are long enough for a year and more."""
    if labels.dtype.kind == "f":
        return bool(((labels % 1 == 0) & (labels > 1e4) & (labels < 1e8)).all())
    return labels.inferred_type == "string" and bool(labels.str.fullmatch(r"[0-9]{5,8}", na=False).all())


def is_regular(index: pd.Index) -> bool:
    """Whether times are plainly evenly spaced."""
    return _if_regular(index) is not None


def extend(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` times that follow a regular index."""
    index = lattice(index)[0]
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return on_its_calendar(index, steps)
    if index.dtype.kind == "f":
        stride = (float(index[-1]) - float(index[0])) / (len(index) - 1) if len(index) > 1 else 1.0
        return pd.Index(float(index[-1]) + stride * np.arange(1, steps + 1), name=index.name)
    ticks, lone_stride = whole_ticks(index[:2]).tolist(), index.freq.n if isinstance(index, pd.PeriodIndex) else 1
    return counted_on(index, ticks[1] - ticks[0] if len(ticks) > 1 else lone_stride, steps)


def comparable(given: pd.Index, index: pd.Index) -> pd.Index:
    """Times, or their spellings, as the kind of time that `index` holds."""
    if is_model_calendar(given) and isinstance(index, pd.PeriodIndex):
        return from_model_calendar(given, monthly=True).asfreq(index.freq)
    if (given := in_plain_type(given)).dtype != index.dtype:
        codes, labels = given.factorize()
        given = parse_times(labels, locate=first_place(codes, _position))[codes]
    if given.dtype.kind == "i" and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        given = as_calendar(given, _unit_of(index), [])
    if isinstance(given, pd.DatetimeIndex):
        given = _on_the_clock_of(index, given)
    if isinstance(given, pd.DatetimeIndex) and isinstance(index, pd.PeriodIndex):
        return given.to_period(index.freq)
    if isinstance(given, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return given.to_timestamp()
    alike = given.dtype.kind == index.dtype.kind in "mM" or {given.dtype.kind, index.dtype.kind} <= set("iuf")
    if given.dtype != index.dtype and not alike:
        raise DataError(f"The new times are of type {given.dtype}, and those of the fit {index.dtype}.")
    return given


def _unit_of(index: pd.DatetimeIndex | pd.PeriodIndex) -> str | None:
    if isinstance(index.freq, pd.offsets.QuarterEnd):
        return "quarter"
    return "week" if index.freqstr == "7D" else None


def _on_the_clock_of(index: pd.Index, given: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """New stamps in the zone of an axis and on its steps, as those that made the axis were moved."""
    zone, step = getattr(index, "tz", None), getattr(index, "freq", None)
    is_dated = isinstance(index, pd.DatetimeIndex)
    counts_days = isinstance(index, pd.PeriodIndex) or (is_dated and index[-2:].is_normalized)
    if zone is not None and given.tz is None:
        given = given.tz_localize(zone, ambiguous=~given.duplicated(), nonexistent="shift_forward")
    elif zone is not None:
        given = given.tz_convert(zone)
    elif given.tz is not None and counts_days:
        days = local_days(given) if str(given.tz) == "UTC" else None
        given = given.tz_localize(None) if days is None else days
    if not (is_dated and isinstance(step, pd.offsets.Tick | pd.offsets.Day) and given.tz == zone):
        return given
    try:
        moved = onto_steps(given, index[-1], pd.Timedelta(index.freq.nanos))
    except (OverflowError, pd.errors.OutOfBoundsDatetime):  # stamps that are centuries away have no jitter to mend
        return given
    return given if moved is None else moved


def following(index: pd.Index, given: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The times after a regular index up to the last of `given`, and the position of each given time in them."""
    given = comparable(given, index)
    if index.dtype.kind in "iuf":  # fractional years are rounded, so a lattice through both might be far too fine
        ahead = differences(in_plain_type(given).to_numpy(), index[-1]) / differences(extend(index, 1), index[-1]) - 1
        _check_steps(int(np.nan_to_num(ahead).max()), f"The new data reach to {show(given.max())}")
        positions = np.fmax(ahead, -1).round().astype(np.intp)
        in_step = bool((np.abs(ahead - positions) < 0.05).all())
    else:
        positions = lattice(chained(index[-1:], extend(index, 2), given))[1] - 1
        in_step, positions = np.array_equal(positions[:3], [-1, 0, 1]), positions[3:]
    if not in_step or positions.min() < 0:
        raise DataError(f"The new data must continue the fit's times after {index[-1]}; they start at {given.min()}.")
    require_memory(16.0 * positions.max(), f"A gap of {positions.max():,} steps", f"Is {given.max()} mistyped?")
    return extend(index, int(positions.max()) + 1), positions


def first_place(codes: np.ndarray, locate: Callable[[int], str]) -> Callable[[int], str]:
    """Locate a distinct value by the first position that holds its code."""
    return lambda code: locate(int(np.argmax(codes == code)))


def _if_regular(index: pd.Index) -> pd.Index | None:
    """The quick way, which every fit takes: the index, with its frequency, if it is plainly regular."""
    if len(index) == 0:
        return None
    if isinstance(index, pd.RangeIndex):
        return index if index.step > 0 else None
    if isinstance(index, pd.PeriodIndex):
        return index if _even_gap(index.asi8) and not index.hasnans else None
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        return index if index.freq.n > 0 else None
    if not isinstance(index.dtype, np.dtype) or index.dtype.kind not in "ifM":
        return None
    values = index.to_numpy()
    if index.dtype.kind != "M":
        return index if _even_gap(values) and np.isfinite(float(values[-1]) - float(values[0])) else None
    if (step := _plain_frequency(values)) is None:
        return None
    return _date_axis(values[0], len(values), step, index.unit).rename(index.name)


def _plain_frequency(dates: np.ndarray) -> str | pd.Timedelta | None:
    # Longer gaps may be months or years that happen to be equally long.
    if (gap := _even_gap(dates)) and gap < 28 * _DAY:
        return pd.Timedelta(gap) if gap % _DAY else f"{gap // _DAY}D"
    for name, firsts in (("MS", dates), ("ME", dates + _DAY)):
        months = firsts.astype("datetime64[M]")
        if (months == firsts).all() and (gap := _even_gap(months.view(np.int64))):
            return f"{gap}{name}"
    return None


@lru_cache(maxsize=16)
def _date_axis(start: np.datetime64, size: int, step: str | pd.Timedelta, unit: str) -> pd.DatetimeIndex:
    return pd.date_range(start, periods=size, freq=step, unit=unit)


def _even_gap(values: np.ndarray) -> Any:
    """The distance between rising values, if it is always the same and their type can hold it."""
    if len(values) < 2 or not (values[1:] > values[:-1]).all():
        return None
    gaps = values[1:] - values[:-1]
    return gaps[0] if (gaps == gaps[0]).all() and gaps[0] > gaps.dtype.type(0) else None


def _check_size(ruler: Ruler, distinct: pd.Index, width: int, allow_gaps: bool, place: Callable[[int], str]) -> None:
    gaps = np.diff(ruler.ticks)
    if len(gaps) == 0 or gaps.max() <= 1:
        return
    steps, widest = int(ruler.ticks[-1]) + 1, int(gaps.argmax())
    # The suspect lies on that side of the widest gap which has fewer times.
    suspect, neighbour = (widest, widest + 1) if 2 * (widest + 1) < len(distinct) else (widest + 1, widest)
    distance = f"{int(gaps[widest]):,} steps from {show(distinct[neighbour])}"
    cause = f"The time {show(distinct[suspect])} at {place(suspect)} is {distance}"
    size = 8.0 * steps * (width + 1)
    require_memory(2 * size, f"A time axis of {steps:,} steps", f"{cause}. {_MEND}")
    _check_steps(steps, cause)
    if not allow_gaps and gaps[gaps > max(_LONG_GAP, len(distinct))].sum() > _NEARLY_ALL * steps:
        raise DataError(
            f"{cause}, so {len(distinct):,} times would need an axis of {steps:,} steps "
            f"({size / 1e6:,.2f} MB), nearly all empty. Mend the time if it is mistyped; if the gap is real, "
            f"read the table with {setting('allow_gaps', True)}."
        )


def _check_steps(steps: int, cause: str) -> None:
    if steps > MAX_COUNTS["steps"]:
        raise DataError(
            f"{cause}, so the time axis would have {steps:,} steps; the limit is {MAX_COUNTS['steps']:,}. {_MEND}"
        )
