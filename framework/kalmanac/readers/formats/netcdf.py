"""Labelled arrays, as NetCDF files hold them, as a long table."""

import warnings
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any

import pandas as pd

from kalmanac.base import DataError, listing, setting
from kalmanac.data import without_fill_values
from kalmanac.readers.formats.netcdf_times import decode_times
from kalmanac.readers.formats.sizes import check_unpacked
from kalmanac.readers.options import Options
from kalmanac.readers.roles import find_coordinates
from kalmanac.readers.sheet import find_name
from kalmanac.readers.time_column import is_time_name

if TYPE_CHECKING:
    import xarray as xr

_DESCRIBING = ("units", "long_name", "standard_name")


def flatten(stored: "xr.Dataset", options: Options, notes: list[str]) -> tuple[pd.DataFrame, Options, bool]:
    """One row per cell of the main variable, options that say what the columns are, and if the times are a count."""
    time = _find_time(stored, options)
    along = str(_dims(stored, time)[0])
    dataset = _around_main_variable(stored, time, along, options)
    across = [str(dim) for dim in dataset.dims if dim != along]
    if len(across) > 2:
        raise DataError(f"Besides time, the data vary along {listing(across)}. Save a slice with at most two.")
    check_unpacked(8.0 * prod(dataset.sizes.values()) * len(dataset.variables), "binary", options)
    dataset = _decoded(dataset, notes)
    frame = dataset.to_dataframe(dim_order=[along, *across]).reset_index()
    bounds = stored.get(stored[time].attrs.get("bounds", ""))
    if (times := decode_times(dataset[time], bounds, notes)) is not None:
        frame[time] = times.repeat(len(frame) // len(times))
    elif frame[time].dtype == object:
        frame[time] = frame[time].astype(str)

    options = replace(options, time=(time,))
    full = [str(name) for name, variable in dataset.data_vars.items() if variable.ndim == 1 + len(across)]
    if across and len(full) == 1 and not (options.value or options.group):
        options = replace(options, value=full[0])
    unused = {str(dim) for dim in dataset.dims if dim not in dataset.coords}
    located = find_coordinates(list(frame.columns))
    on_a_line = across in (["s1"], ["x"]) and across[0] not in unused and not (options.series or options.group)
    if options.coordinates or options.layout == "spatial" or len(across) == 2 or on_a_line:
        options = replace(options, layout="spatial", coordinates=options.coordinates or tuple(located or across))
    elif across:
        fixed = [str(name) for name, variable in dataset.variables.items() if along not in variable.dims]
        label = next((name for name in fixed if dataset[name].dtype.kind in "OSU"), across[0])
        options = options if options.group else replace(options, series=options.series or (label,))
        unused |= set(fixed)
    needed = {time, *options.series, *options.group, *options.coordinates, *options.covariates}
    return frame.drop(columns=list(unused - needed)), options, _counts_from_a_date(stored, time)


def describe(data: "xr.Dataset", value: str | None) -> dict[str, Any]:
    """What a table loses of labelled arrays: the `name` and `dims` of the main variable, and the `attrs` of each."""
    attrs = {
        str(name): {key: str(variable.attrs[key]) for key in _DESCRIBING if key in variable.attrs}
        for name, variable in data.variables.items()
    }
    dims = tuple(map(str, data[value].dims)) if value in data.data_vars else ()
    return {"name": value, "dims": dims, "attrs": {name: found for name, found in attrs.items() if found}}


def _decoded(stored: "xr.Dataset", notes: list[str]) -> "xr.Dataset":
    """Values as stored to values as meant: unpacked, and NaN where missing. Times stay numbers."""
    import xarray as xr

    # xarray warns of a variable with several codes for missing, and masks them all.
    with warnings.catch_warnings(action="ignore"):
        dataset = xr.decode_cf(stored.load(), decode_times=False, decode_timedelta=False).load()
    for name, variable in dataset.data_vars.items():
        if variable.dtype.kind == "f" and (coded := int(variable.isnull().sum() - stored[name].isnull().sum())):
            notes.append(f"{coded:,} value(s) of {name!r} hold the file's code for missing.")
    return without_fill_values(dataset, notes.append)


def _counts_from_a_date(dataset: "xr.Dataset", name: str) -> bool:
    return " since " in str(dataset.variables[name].attrs.get("units")) if name in dataset.variables else False


def _dims(dataset: "xr.Dataset", name: object) -> tuple[object, ...]:
    """The dimensions of a variable, or a bare dimension itself, whose numbers are not made for this."""
    return dataset.variables[name].dims if name in dataset.variables else (name,)


def _find_time(dataset: "xr.Dataset", options: Options) -> str:
    names = [str(name) for name in {**dataset.sizes, **dataset.variables} if len(_dims(dataset, name)) == 1]
    if options.time:
        return find_name(options.time[0], names, f"variable {options.time[0]!r}", "time")
    times = [name for name in names if is_time_name(name)]
    times += [name for name in names if _counts_from_a_date(dataset, name)]
    if not times and len(dataset.dims) != 1:
        raise DataError(f"Which of {listing(names)} is the time? Name it with {setting('time')}.")
    return (times or names)[0]


def _around_main_variable(dataset: "xr.Dataset", time: str, along: str, options: Options) -> "xr.Dataset":
    """The variables that share the dimensions of the one asked for, or else of the largest."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    varying = [name for name, v in dataset.data_vars.items() if along in v.dims and name not in {time, *bounds}]
    if not varying:
        raise DataError(f"No variable changes along {time!r}. Name the time with {setting('time')}.")
    asked = [name for name in varying if name in (options.value, *options.columns)]
    dims = set(dataset[max(asked or varying, key=lambda name: dataset[name].size)].dims)
    dataset = dataset.drop_vars([n for n, v in dataset.variables.items() if not (v.dims and set(v.dims) <= dims)])
    return dataset.squeeze([dim for dim in dims - {along} if dataset.sizes[dim] == 1], drop=True)
