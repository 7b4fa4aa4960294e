"""The error of the naive forecast, which repeats the last value. Dividing by it takes the units out of a score.

It is the scale of Hyndman and Koehler's (2006) MASE. It depends on the data alone, so all models share it.
"""

import numpy as np

from kalmanac.data import scales
from kalmanac.spatial.records import Records


def naive_error(y: np.ndarray) -> np.ndarray:
    """The mean size of the change from each value of y (N, T, n) to the next, across any gap, as (N, 1, n).

    It is NaN for a series that has not changed.
    """
    size = scales.mean(np.abs(scales.changes(y)))
    return np.where(size > 0, size, np.nan)[:, None]


def naive_error_of_field(records: Records) -> float:
    """The mean size of the change from each value to the next at the same site, over all sites.

    If no site is read twice, the naive forecast is the mean of all values.
    """
    by_site = np.lexsort(records.sites.T)  # a stable sort, so each site stays in order of time
    sites, values = records.sites[by_site], records.z[by_site]
    is_same_site = (sites[1:] == sites[:-1]).all(axis=1)
    errors = np.diff(values)[is_same_site] if is_same_site.any() else values - values.mean()
    return float(np.abs(errors).mean()) or np.nan
