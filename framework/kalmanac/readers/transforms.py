"""Logarithms and z-scores of the series."""

import numpy as np
import pandas as pd

from kalmanac.base import DataError, setting
from kalmanac.data import show


def transform(table: pd.DataFrame, series: list[str], kinds: tuple[str, ...], group: tuple[str, ...]) -> pd.DataFrame:
    """Apply each transform in turn to the series; z-scores are taken within each group."""
    if not kinds:
        return table
    values = table[series]
    for kind in kinds:
        if kind == "zscore":
            values = _zscores(values, [table[key] for key in group])
        else:
            _check_domain(table, values, kind, max(1, len(group)))
            values = np.log(values) if kind == "log" else np.log1p(values)
    return pd.concat([table.drop(columns=series), values], axis=1)[table.columns]


def _check_domain(table: pd.DataFrame, values: pd.DataFrame, kind: str, n_keys: int) -> None:
    outside = np.argwhere(values.to_numpy() <= (0 if kind == "log" else -1))
    if len(outside):
        row, column = outside[0]
        value = float(values.iat[row, column])
        keys = [table.index[row]] if table.index.name else table.iloc[row, : n_keys + 1].tolist()
        code = int(value) if value % 1 == 0 else value
        zeros = f", or give {setting('transform', 'log1p')}" if value == 0 else ""
        raise DataError(
            f"{values.columns[column]!r} is {value:g} at {', '.join(map(show, keys))}, which has no {kind}. "
            f"Treat it as missing with {setting('missing', [code])}{zeros}."
        )


def _zscores(values: pd.DataFrame, groups: list[pd.Series]) -> pd.DataFrame:
    if not groups:
        if (flat := ~(values.max() > values.min())).any():
            raise DataError(
                f"{flat.idxmax()!r} is constant and has no z-score. Leave it out with {setting('columns')}."
            )
        return (values - values.mean()) / values.std()
    # A group that does not vary becomes zeros and is flagged when it is fitted; the others go on.
    by_group = values.groupby(groups, observed=True)
    varies = by_group.transform("max") > by_group.transform("min")
    return (values - by_group.transform("mean")) / by_group.transform("std").where(varies, np.inf)
