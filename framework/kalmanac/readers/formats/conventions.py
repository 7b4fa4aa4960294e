"""What the NetCDF and CF conventions say of a file's numbers: which are missing, and which are times."""

import re
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.data import from_model_calendar

if TYPE_CHECKING:
    import xarray as xr

# What the NetCDF library leaves in cells that were never written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}


def decode(raw: "xr.Dataset", time: str, notes: list[str]) -> "xr.Dataset":
    """Values as stored to values as meant: unpacked, and NaN where missing. Times stay numbers."""
    import xarray as xr

    # xarray warns of a variable with several codes for missing, and masks them all.
    with warnings.catch_warnings(action="ignore"):
        dataset = xr.decode_cf(raw.load(), decode_times=False, decode_timedelta=False).load()
    for name, variable in raw.variables.items():
        is_axis = name in raw.dims or name == time
        if is_axis or variable.dtype.kind not in "iuf":
            continue
        values = dataset[name].to_numpy()
        missing = _is_missing(variable, values)
        if missing.any():
            dataset[name] = dataset[name].copy(data=np.where(missing, np.nan, values))
            notes.append(f"{missing.sum():,} value(s) of {name!r} are fill values or out of its valid range: missing.")
    return dataset


def _is_missing(variable: "xr.Variable", unpacked: np.ndarray) -> np.ndarray:
    """The cells that the file marks as missing in any way (CF 2.5.1), of which xarray knows only the declared codes."""
    stored, attrs = variable.to_numpy(), variable.attrs
    missing = np.isnan(unpacked) & ~np.isnan(stored)
    if "_FillValue" not in attrs and (fill := _DEFAULT_FILLS.get(stored.dtype.str[1:])):
        missing |= stored == stored.dtype.type(fill)
    if stored.dtype.kind == "f":  # a code is often declared in another precision than the data's
        missing |= np.isin(stored, _numbers(attrs.get("missing_value", [])).astype(stored.dtype))
    valid_range = _numbers(attrs.get("valid_range", []))
    lower, upper = valid_range if len(valid_range) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    is_packed = "scale_factor" in attrs or "add_offset" in attrs
    for bound, is_beyond in ((lower, np.less), (upper, np.greater)):
        if bound is None or len(limit := _numbers(bound)) != 1:
            continue
        # Bounds are of the stored numbers, unless their type shows that they are of the unpacked ones.
        values = unpacked if is_packed and stored.dtype.kind != "f" and limit.dtype.kind == "f" else stored
        if values.dtype.kind == "f":
            limit = limit.astype(values.dtype)
        elif str(attrs.get("_Unsigned")).lower() == "true":
            unsigned = f"u{stored.dtype.itemsize}"
            values, limit = values.astype(unsigned), limit.astype(unsigned)
        missing |= is_beyond(values, limit[0])
    return missing


def _numbers(attribute: Any) -> np.ndarray:
    """The numbers of an attribute, which some programs write as text."""
    if isinstance(attribute, str):
        return pd.to_numeric(pd.Index(re.split(r"[,\s]+", attribute.strip("[] "))), errors="coerce").to_numpy()
    return np.atleast_1d(attribute)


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
