"""Regular time axes."""

from typing import Any

import numpy as np
import pandas as pd


def lattice(times: Any) -> tuple[pd.Index, np.ndarray]:
    """The regular time index that holds `times`, and the position of each in it."""
    given = pd.Index(times)
    if given.dtype.kind == "O" and not isinstance(given, pd.PeriodIndex):
        given = pd.to_datetime(given)
    distinct = given.unique().sort_values()
    if isinstance(given, pd.PeriodIndex):
        index = pd.period_range(distinct[0], distinct[-1])
    elif isinstance(given, pd.DatetimeIndex):
        step = given.freq or distinct.inferred_freq or pd.Timedelta(np.diff(distinct).min())
        index = pd.date_range(distinct[0], distinct[-1], freq=step)
    else:
        index = pd.RangeIndex(int(distinct[0]), int(distinct[-1]) + 1)
    return index.rename(given.name), index.get_indexer(given)


def extend(index: pd.Index, steps: int) -> pd.Index:
    """The `steps` times that follow a regular index."""
    if isinstance(index, pd.PeriodIndex):
        return pd.period_range(index[-1] + 1, periods=steps, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        return pd.date_range(index[-1], periods=steps + 1, freq=index.freq, name=index.name)[1:]
    return pd.RangeIndex(index[-1] + 1, index[-1] + 1 + steps, name=index.name)
