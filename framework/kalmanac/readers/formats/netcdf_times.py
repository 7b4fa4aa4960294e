"""The times of a NetCDF file, which count units since a date in some calendar."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kalmanac.data import from_model_calendar

if TYPE_CHECKING:
    import xarray as xr


def decode_times(time: "xr.DataArray", bounds: "xr.DataArray | None", notes: list[str]) -> pd.Index | None:
    """The times as dates or months; None if they are no count since a date, or real dates cannot hold them."""
    attrs = time.attrs
    units, calendar = str(attrs.get("units", "")), str(attrs.get("calendar", "standard"))
    if " since " not in units:
        return None
    counts = time.to_numpy()
    times = _dated(counts, units, calendar)
    if times is None:
        notes.append(f"Real dates cannot hold the times, so they stay numbers: {units}, calendar {calendar}.")
    elif bounds is not None and bounds.shape == (len(counts), 2):
        # Some models stamp January's mean with 1 February.
        starts, ends = bounds.to_numpy().T
        from_starts = _dated(starts, units, calendar) if np.array_equal(counts, ends) else None
        if _are_month_starts(times) and _are_month_starts(from_starts):
            notes.append("Each time is the end of its period, so the periods were named by their starts.")
            return from_starts
    return times


def _are_month_starts(times: pd.Index | None) -> bool:
    return isinstance(times, pd.PeriodIndex) or (isinstance(times, pd.DatetimeIndex) and times.is_month_start.all())


def _dated(counts: np.ndarray, units: str, calendar: str) -> pd.Index | None:
    import xarray as xr

    unit, _, origin = units.partition(" since ")
    months_each = {"month": 1, "year": 12}.get(unit.strip().lower().removesuffix("s").removeprefix("common_"))
    if months_each:
        # Only in this calendar is a month a fixed time. Rounding mends twelfths that fall just short.
        counts, units, calendar = np.round(30.0 * months_each * counts, 1), f"days since {origin}", "360_day"
    encoded = xr.Dataset({"time": ("row", counts, {"units": units, "calendar": calendar})})
    try:
        with warnings.catch_warnings(action="ignore"):  # of dates beyond the range of nanoseconds
            times = pd.Index(xr.decode_cf(encoded)["time"].to_numpy())
    except (ValueError, OverflowError):
        return None
    times = times if isinstance(times, pd.DatetimeIndex) else from_model_calendar(times)
    return times if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex) else None
