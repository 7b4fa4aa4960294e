"""Where a field is described when the user names no sites, and the table that holds what each site needs."""

import numpy as np
import pandas as pd

from kalmanac.base import DataError
from kalmanac.data import times
from kalmanac.results.setting import Setting
from kalmanac.spatial.bases import even_points
from kalmanac.spatial.layout import one_in_each_cell, own_lattice
from kalmanac.spatial.records import Columns

_MAP_POINTS = 60
_LEAST_MARGIN = 0.05


def other_covariates(columns: Columns) -> list[str]:
    """Those that do not follow from a site's coordinates."""
    return [name for name in columns.covariates if name not in columns.coordinates]


def all_over(setting: Setting) -> np.ndarray:
    """A grid over the domain."""
    if setting.lattice is not None:
        return setting.cells()
    extent = np.ptp(setting.domain.extent, axis=1)
    longest = _MAP_POINTS * (4 if len(extent) == 1 else 1)
    return even_points(setting.domain.bounds, np.maximum(longest * extent / extent.max(), 20))


def usual_sites(setting: Setting) -> pd.DataFrame:
    """Those of the last time that has data. On pixels, a cell of a grid that is clouded then counts too."""
    records, columns = setting.records, setting.columns
    turned, needs_more = setting.domain.turned(records.sites), other_covariates(columns) or columns.variance
    if setting.lattice is not None and not (needs_more or columns.arguments) and (own := own_lattice(turned)):
        return columns.site_table(records.sites[one_in_each_cell(own, turned)])
    last = columns.table(records.take(records.at(records.step[-1])))
    return last.drop(columns=[columns.time, columns.value, *_changing_covariates(setting)])


def _changing_covariates(setting: Setting) -> list[str]:
    """Those that are not known to stay as they are at each site."""
    if not (names := other_covariates(setting.columns)):
        return []
    by_site = setting.columns.table(setting.records).groupby(list(setting.columns.coordinates))
    sites_repeat = 2 * by_site.ngroups <= len(setting.records.z)
    return [name for name in names if not (sites_repeat and by_site[name].nunique().max() == 1)]


def require_near(setting: Setting, sites: np.ndarray) -> None:
    """Refuse sites that lie further outside the bounds than the data's sites lie apart."""
    spacing = float(np.bincount(setting.records.step).max() ** (-1 / sites.shape[1]))
    setting.domain.require_inside(sites, max(_LEAST_MARGIN, spacing))


def by_time_and_site(table: pd.DataFrame, columns: Columns, index: pd.Index, points: np.ndarray) -> pd.DataFrame:
    """The rows of a table for each of these times at each of these sites."""
    keys = [columns.time, *columns.coordinates]
    wanted = columns.site_table(np.tile(points, (len(index), 1))).assign(**{columns.time: index.repeat(len(points))})
    given = table.assign(**{columns.time: times.comparable(pd.Index(table[columns.time]), index)}).drop_duplicates(keys)
    found = wanted.merge(given, "left", keys, indicator=True)
    if (absent := found["_merge"] == "left_only").any():
        raise DataError(f"The table of sites has no covariates for {found.loc[absent, keys].iloc[0].to_dict()}.")
    return found
