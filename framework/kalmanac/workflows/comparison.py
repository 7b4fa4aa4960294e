"""Rank fits of the same data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, listing, warn
from kalmanac.results.fit import Fit

_COLUMNS = ("loglik", "n_params", "aic", "aicc", "bic", "converged")


def compare(fits: Mapping[Any, Fit] | Iterable[Fit], criterion: str = "aicc") -> pd.DataFrame:
    """A table of fits, best first, with each one's distance from the best and its Akaike weight.

    Parameters
    ----------
    fits : dict or sequence of Fit
        They must share their data and their diffuse part; otherwise their likelihoods measure different
        things, and `Fit.forecast_score` on held-out data is the way to compare them.
    criterion : {"aicc", "aic", "bic"}

    Returns
    -------
    pandas.DataFrame
        A row per fit, with its criteria, its `delta` from the best and its `weight`.

    Examples
    --------
    >>> import kalmanac as km
    >>> flow = km.dataset("nile")
    >>> table = km.compare({order: km.ARIMA(order).fit(flow) for order in [(1, 0, 0), (1, 0, 1)]})
    >>> table["weight"].round(2).to_dict()
    {(1, 0, 1): 0.86, (1, 0, 0): 0.14}
    """
    if criterion not in ("aic", "aicc", "bic"):
        raise ModelError(f"Unknown criterion {criterion!r}: choose 'aicc', 'aic' or 'bic'.")
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not named:
        raise ModelError("There are no fits to compare.")
    (first, reference), *others = named.items()
    for name, fit in others:
        if fit.comparison_key != reference.comparison_key:
            same_data = fit.comparison_key.split()[0] == reference.comparison_key.split()[0]
            raise ModelError(
                f"Fits {first!r} and {name!r} differ in their {'diffuse states' if same_data else 'data'}, so their "
                "likelihoods cannot be compared. Compare their forecast_score on held-out data instead."
            )
    rows = [{"model": repr(fit.model)} | {name: getattr(fit, name) for name in _COLUMNS} for fit in named.values()]
    index = pd.Index(list(named), name="fit", tupleize_cols=False)
    table = pd.DataFrame(rows, index).sort_values(["converged", criterion], ascending=[False, True], kind="stable")
    if not table["converged"].all():
        warn(f"The fits {listing(map(str, table.index[~table['converged']]))} did not converge, and get no weight.")
    at_maxima = table[criterion].where(table["converged"])
    delta = at_maxima - at_maxima.min()
    weight = np.exp(-delta / 2) / np.exp(-delta / 2).sum()
    return table.assign(delta=delta, weight=weight.where(table["converged"], 0.0))
