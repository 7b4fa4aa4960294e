"""The forms in which a field's data may come."""

import math
from typing import Any

import pandas as pd

from kalmanac.base import DataError, require_memory, warn
from kalmanac.data import without_fill_values
from kalmanac.readers.formats.netcdf import describe
from kalmanac.readers.reader import read_table
from kalmanac.readers.roles import find_coordinates
from kalmanac.readers.time_column import is_time_name

_BYTES_PER_VALUE = 100.0  # as a table, and as records


def as_table(data: Any, value: str) -> pd.DataFrame:
    """A long table from itself, from an xarray object, or from the path of a file."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return read_table(data, layout="spatial")
    if hasattr(data, "dims"):
        data = _flattened(data, value)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "IDEM data are a long table of time, coordinates and value, an xarray object, or a file's path."
        )
    return data.reset_index() if any(name is not None and name not in data for name in data.index.names) else data


def _flattened(data: Any, value: str) -> pd.DataFrame:
    """A lone variable becomes the column `value`."""
    dataset = data if hasattr(data, "data_vars") else data.to_dataset(name=data.name or value)
    size = " x ".join(f"{count:,}" for count in dataset.sizes.values())
    needed = _BYTES_PER_VALUE * math.prod(dataset.sizes.values())
    require_memory(needed, f"A field of {size} values", "Coarsen it first.")
    is_meant = len(dataset.data_vars) == 1 and (dataset is not data or value == "z")  # which is the default
    name = next(iter(dataset.data_vars)) if is_meant else value
    if name != value and value in (*dataset.coords, *dataset.dims):
        raise DataError(
            f"The coordinate {value!r} has the name that the model gives its values. Give it another value=."
        )
    table = without_fill_values(dataset, warn).to_dataframe(dim_order=None if dataset is data else data.dims)
    table = table.rename(columns={name: value})
    table.attrs = {"netcdf": describe(dataset, name)}
    across = [str(dim) for dim in dataset.dims if not is_time_name(str(dim))]
    if len(across) + 1 == len(dataset.dims) and not find_coordinates(list(map(str, dataset.variables))):
        table.attrs["coordinates"] = [dim for dim in across if dim in dataset.coords]
    return table
