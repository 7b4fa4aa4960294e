"""The forms in which a field's data may come."""

from typing import Any

import pandas as pd

from kalmanac.base import DataError, warn
from kalmanac.data import without_fill_values
from kalmanac.readers.reader import read_table


def as_table(data: Any, value: str) -> pd.DataFrame:
    """A long table from itself, from an xarray object, or from the path of a file."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        return read_table(data, layout="spatial")
    if hasattr(data, "dims"):
        data = without_fill_values(data, warn)
        data = data.to_dataframe() if hasattr(data, "data_vars") else data.to_dataframe(name=value)
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            "IDEM data are a long table of time, coordinates and value, an xarray object, or a file's path."
        )
    return data.reset_index() if any(name is not None and name not in data for name in data.index.names) else data
