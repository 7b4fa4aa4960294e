"""Arithmetic on times that does not overflow, whatever type holds them.

NumPy's integers wrap around silently, and nanoseconds reach only from 1677 to 2262. Dates that outgrow their
nanoseconds go on in microseconds, and times that no type can hold are refused.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import DataError

_LARGEST = np.iinfo(np.int64).max
# What pandas raises for a time beyond the range of its type.
_OUT_OF_RANGE = (OverflowError, pd.errors.OutOfBoundsDatetime, pd.errors.OutOfBoundsTimedelta, NotImplementedError)


def in_plain_type(index: pd.Index) -> pd.Index:
    """The same times in a type that mixes exactly with NumPy's int64 and datetime64, as Arrow's and uint64 do not."""
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        return pd.Index(index.array.astype(object), name=index.name).infer_objects()
    if index.dtype.kind == "u" and index.dtype.itemsize == 8 and len(index) and not index.hasnans:
        if index.max() > _LARGEST:
            raise DataError(f"The time {index.max()} is out of range. Count the times from a later origin.")
        return index.astype("int64")
    return index


def with_room_for_span(index: pd.Index) -> pd.Index:
    """Dates or durations in a unit in which the last less the first is a number: nanoseconds span only 292 years."""
    if not _counts_nanoseconds(index) or index.hasnans or int(index.asi8.max()) - int(index.asi8.min()) <= _LARGEST:
        return index
    return _in_microseconds(index)


def differences(later: Any, earlier: Any) -> np.ndarray:
    """`later - earlier` as floats. Whole numbers are subtracted before they are rounded, so a short gap is exact."""
    later, earlier = np.atleast_1d(later), np.atleast_1d(earlier)
    if later.dtype.kind not in "iu" or earlier.dtype.kind not in "iu":
        return np.asarray(later.astype(float) - earlier.astype(float))
    later, earlier = later.astype(np.int64), earlier.astype(np.int64)
    distances = (np.maximum(later, earlier) - np.minimum(later, earlier)).view(np.uint64).astype(float)
    return np.where(later < earlier, -distances, distances)


def whole_ticks(index: pd.Index) -> np.ndarray:
    """Whole numbers, periods, dates or durations as int64: the numbers, the ordinals, or the count of their unit."""
    return np.asarray(index.asi8 if index.dtype.kind not in "iu" else index.to_numpy(np.int64))


def counted_on(index: pd.Index, stride: int, steps: int) -> pd.Index:
    """The `steps` times after the last of an index, each so many of its `whole_ticks` after the one before."""
    last = int(whole_ticks(index[-1:])[0])
    if last + stride * steps > _LARGEST:
        if not _counts_nanoseconds(index) or stride % 1000:
            raise _beyond_range(index, steps)
        return counted_on(_in_microseconds(index[-1:]), stride // 1000, steps)
    if index.dtype.kind in "iu" and last + stride * (steps + 1) <= _LARGEST:
        return pd.RangeIndex(last + stride, last + stride * (steps + 1), stride, name=index.name)
    ticks = last + stride * np.arange(1, steps + 1)
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(ticks, freq=index.freq, name=index.name)
    if index.dtype.kind in "iu":
        return pd.Index(ticks, name=index.name)
    following = pd.Index(ticks.view(f"{index.dtype.kind}8[{index.unit}]"), name=index.name)
    return following if getattr(index, "tz", None) is None else following.tz_localize("UTC").tz_convert(index.tz)


def on_its_calendar(index: pd.DatetimeIndex | pd.TimedeltaIndex, steps: int) -> pd.Index:
    """The `steps` dates or durations that follow an index at its frequency."""
    make: Callable[..., pd.Index] = pd.date_range if isinstance(index, pd.DatetimeIndex) else pd.timedelta_range
    try:
        return make(index[-1], periods=steps + 1, freq=index.freq, unit=index.unit, name=index.name)[1:]
    except (*_OUT_OF_RANGE, ValueError):  # which is also what Python's dates raise after the year 9999
        if not _counts_nanoseconds(index):
            raise _beyond_range(index, steps) from None
    return on_its_calendar(_in_microseconds(index[-2:]), steps)


def chained(first: pd.Index, *others: pd.Index) -> pd.Index:
    """Several runs of times, end to end."""
    try:
        return first.append(list(others))
    except _OUT_OF_RANGE:
        first, *rest = (_in_microseconds(each) if _counts_nanoseconds(each) else each for each in (first, *others))
        return first.append(rest)


def _counts_nanoseconds(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.unit == "ns"


def _in_microseconds(index: pd.Index) -> pd.Index:
    if (index.asi8 % 1000).any():
        raise DataError(
            f"The time {index[(index.asi8 % 1000).argmax()]} counts nanoseconds, which span only 292 years and end in "
            '2262. Round the times to microseconds, as with y.index.as_unit("us").'
        )
    return index.as_unit("us")


def _beyond_range(index: pd.Index, steps: int) -> DataError:
    return DataError(
        f"{steps:,} steps after {index[-1]} reach beyond what times of type {index.dtype} can hold. Ask for fewer "
        "steps, or number the rows, as y.reset_index(drop=True) does."
    )
