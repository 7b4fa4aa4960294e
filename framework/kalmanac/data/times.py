"""Regular time axes: the lattice that holds some times, and the times that follow it."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError, require_memory, setting
from kalmanac.data.dates import parse_times
from kalmanac.data.spacing import Ruler, coarsen, measure, show

# A gap is suspect if it has more steps than this and than there are times. A lattice is refused when
# such gaps make up nearly all of it.
_LONG_GAP = 50
_NEARLY_ALL = 0.8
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
    """
    given = times if isinstance(times, pd.Index) else pd.Index(times)
    if step is None and (regular := _if_regular(given)) is not None:
        return regular, np.arange(len(given))
    if isinstance(given, pd.MultiIndex) or len(given) == 0:
        raise DataError("The time axis must have one level and at least one time.")
    codes, labels = given.factorize()
    if codes.min() < 0:
        raise DataError(f"The time is missing at {locate(int(codes.argmin()))}.")
    ranks, distinct = parse_times(labels, locate=first_place(codes, locate)).factorize(sort=True)
    codes = ranks[codes]
    place = first_place(codes, locate)
    ruler = measure(distinct, step, place)
    _check_size(ruler, distinct, width, allow_gaps, place)
    return ruler.build(int(ruler.ticks[-1]) + 1).rename(given.name), ruler.ticks.astype(np.intp)[codes]


def extend(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` times that follow a regular index."""
    index = lattice(index)[0]
    if isinstance(index, pd.DatetimeIndex):
        following = pd.date_range(index[-1], periods=steps + 1, freq=index.freq, unit=index.unit)[1:]
        return following.rename(index.name)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.timedelta_range(index[-1], periods=steps + 1, freq=index.freq, name=index.name)[1:]
    ahead, gaps = np.arange(1, steps + 1), len(index) - 1
    if isinstance(index, pd.PeriodIndex):
        stride = index.asi8[1] - index.asi8[0] if gaps else index.freq.n
        return pd.PeriodIndex.from_ordinals(index.asi8[-1] + stride * ahead, freq=index.freq, name=index.name)
    if index.dtype.kind == "f":
        return pd.Index(index[-1] + ((index[-1] - index[0]) / gaps if gaps else 1.0) * ahead, name=index.name)
    last, stride = int(index[-1]), int(index[1] - index[0]) if gaps else 1
    return pd.RangeIndex(last + stride, last + stride * (steps + 1), stride, name=index.name)


def comparable(given: pd.Index, index: pd.Index) -> pd.Index:
    """Times, or their spellings, as the kind of time that `index` holds."""
    if given.dtype != index.dtype:
        codes, labels = given.factorize()
        given = parse_times(labels, locate=first_place(codes, _position))[codes]
    if isinstance(given, pd.DatetimeIndex) and isinstance(index, pd.PeriodIndex):
        return given.to_period(index.freq)
    if isinstance(given, pd.PeriodIndex) and isinstance(index, pd.DatetimeIndex) and index.tz is None:
        return given.to_timestamp()
    alike = given.dtype.kind == index.dtype.kind == "M" or {given.dtype.kind, index.dtype.kind} <= set("iuf")
    if given.dtype != index.dtype and not alike:
        raise DataError(f"The new times are of type {given.dtype}, and those of the fit {index.dtype}.")
    return given


def following(index: pd.Index, given: pd.Index) -> tuple[pd.Index, np.ndarray]:
    """The times after a regular index up to the last of `given`, and the position of each given time in them."""
    given = comparable(given, index)
    if index.dtype.kind in "iuf":  # fractional years are rounded, so a lattice through both might be far too fine
        ahead = (given.to_numpy() - index[-1]) / (extend(index, 1)[0] - index[-1]) - 1
        positions = ahead.round().astype(np.intp)
        in_step = bool((np.abs(ahead - positions) < 0.05).all())
    else:
        known = index[-1:].append(extend(index, 2))
        positions = lattice(known.append(given))[1] - 1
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
        return index if _even_gap(values) and np.isfinite(values[-1] - values[0]) else None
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
    if len(values) < 2 or not values[1] > values[0]:
        return None
    gaps = values[1:] - values[:-1]
    return gaps[0] if (gaps == gaps[0]).all() else None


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
    require_memory(2 * size, f"A time axis of {steps:,} steps", f"{cause}: is it mistyped?")
    if not allow_gaps and gaps[gaps > max(_LONG_GAP, len(distinct))].sum() > _NEARLY_ALL * steps:
        raise DataError(
            f"{cause}, so {len(distinct):,} times would need an axis of {steps:,} steps "
            f"({size / 1e6:,.2f} MB), nearly all empty. Mend the time if it is mistyped; if the gap is real, "
            f"read the table with {setting('allow_gaps', True)}."
        )


def as_calendar(times: pd.Index) -> pd.Index:
    """Numbers that spell months or dates: 198001, 19800131, and years with a fraction such as 1980.25."""
    values = times.to_numpy()
    if times.dtype.kind == "i":
        for spelling, scale in (("%Y%m", 100), ("%Y%m%d", 10_000)):
            if 1500 * scale < np.median(values) < 2200 * scale:
                dates = pd.to_datetime(times.astype(str), format=spelling, errors="coerce")
                if not dates.hasnans:
                    return dates.to_period("M") if scale == 100 else dates
        return times
    if not 1500 < np.median(values) < 2200:
        return times
    years, fraction = np.floor(values).astype(int), values % 1
    # (periods a year, the period within the year): R's fractions, mid-period fractions, 1980.4 and 1980.12.
    readings = [(1, fraction - 0.5), (4, 4 * fraction), (4, 4 * fraction - 0.5), (12, 12 * fraction)]
    readings += [(12, 12 * fraction - 0.5), (4, 10 * fraction - 1), (12, 100 * fraction - 1)]
    for count, within in readings:
        period = np.rint(within).astype(int)
        if np.abs(within - period).max() < 0.07 and 0 <= period.min() <= period.max() < count:
            ordinals = count * (years - 1970) + period
            return coarsen(pd.PeriodIndex.from_ordinals(ordinals, freq={1: "Y", 4: "Q", 12: "M"}[count]))
    return times
