"""The one reader of users' files."""

import os
from typing import Any

import pandas as pd

from kalmanac.data.tidy import tidy_table


def read_table(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """Read a file of time series."""
    return tidy_table(pd.read_csv(path, float_precision="round_trip"), **options)
