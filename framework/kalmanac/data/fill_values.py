"""The values that the NetCDF conventions call missing, and that xarray leaves as numbers."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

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


def without_fill_values(data: Any, report: Callable[[str], None]) -> Any:
    """A `Dataset` or `DataArray` with NaN for default fill values and for values outside the valid range."""
    if hasattr(data, "data_vars"):
        return data.assign({name: without_fill_values(variable, report) for name, variable in data.data_vars.items()})
    if data.dtype.kind not in "iuf" or not (data.encoding or data.attrs) or not (marked := _is_marked(data)).any():
        return data
    what = f"{marked.sum():,} value(s) of {data.name!r} are fill values or lie outside its valid range"
    # Arithmetic drops the encoding but keeps the attributes, whose range may then be in other units.
    if "dtype" not in data.encoding:
        report(f"{what}. They were kept, as these are not the values of a file; make them NaN if they are missing.")
        return data
    report(f"{what}, and count as missing.")
    return data.copy(data=np.where(marked, np.nan, data.to_numpy()))


def _is_marked(variable: "xr.DataArray") -> np.ndarray:
    """The cells that are missing by CF 2.5.1, beyond the declared codes that xarray has already made NaN."""
    unpacked, attrs = variable.to_numpy(), {**variable.encoding, **variable.attrs}
    stored, kind = unpacked, np.dtype(attrs.get("dtype", unpacked.dtype))
    is_packed = "scale_factor" in variable.encoding or "add_offset" in variable.encoding
    if is_packed:
        stored = (unpacked.astype(float) - attrs.get("add_offset", 0)) / attrs.get("scale_factor", 1)
        stored = stored.astype(kind) if kind.kind == "f" else np.rint(stored)
    missing = np.zeros(unpacked.shape, bool)
    if attrs.get("_FillValue") is None and (fill := _DEFAULT_FILLS.get(kind.str[1:])):
        missing |= stored == kind.type(fill)
    if kind.kind == "f":  # a code is often declared in another precision than the data's
        missing |= np.isin(stored, _numbers(attrs.get("missing_value", [])).astype(kind))
    valid_range = _numbers(attrs.get("valid_range", []))
    lower, upper = valid_range if len(valid_range) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    for bound, is_beyond in ((lower, np.less), (upper, np.greater)):
        if bound is None or len(limit := _numbers(bound)) != 1:
            continue
        # Bounds are of the stored numbers, unless their type shows that they are of the unpacked ones.
        values = unpacked if kind.kind != "f" and limit.dtype.kind == "f" else stored
        if limit.dtype.kind == "f" and values.dtype.kind == "f":
            limit = limit.astype(values.dtype)
        elif str(attrs.get("_Unsigned")).lower() == "true":
            limit = limit.astype(f"u{kind.itemsize}")
        missing |= is_beyond(values, limit[0])
    return missing


def _numbers(attribute: Any) -> np.ndarray:
    """The numbers of an attribute, which some programs write as text."""
    if isinstance(attribute, str):
        return pd.to_numeric(pd.Index(re.split(r"[,\s]+", attribute.strip("[] "))), errors="coerce").to_numpy()
    return np.atleast_1d(attribute)
