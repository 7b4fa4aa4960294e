"""Rank fits of the same data."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import ModelError, listing, warn
from kalmanac.base.tables import names_beside
from kalmanac.inference.scores import SCALED, WHY_NO_SCALE, error_of_mean, summarise_cells
from kalmanac.results.fit import Fit
from kalmanac.results.validation import CrossValidation, count_series, losses_of, shared_predictions
from kalmanac.workflows.many.result import ManyFits, is_multivariate, validation_of
from kalmanac.workflows.many.score_columns import has_scales

_COLUMNS = ("loglik", "n_params", "aic", "aicc", "bic", "converged")
_BY_LIKELIHOOD, _BY_FORECASTS = ("aicc", "aic", "bic"), ("crps", "log_score", "rmse", "mae", *SCALED)
_BY_UNITS = "The ranking is by the CRPS, which depends on the units of each series"
_WHY_NONE_STORED = "some results were stored by an earlier release, without their scales"


def compare(fits: Mapping[Any, Any] | Iterable[Any], criterion: str | None = None) -> pd.DataFrame:
    """A table of fits, best first, with each one's distance from the best and its Akaike weight.

    Parameters
    ----------
    fits : dict or sequence of Fit, of CrossValidation, or of ManyFits
        Fits must share their data and their diffuse part; otherwise their likelihoods measure different
        things, and `cross_validate` is the way to compare them.
    criterion : {"aicc", "aic", "bic", "crps", "log_score", "rmse", "mae", "mase", "scaled_crps"}, optional
        By default "aicc" for fits and "crps" for what was cross-validated. Where a score is the mean over several
        series it is "scaled_crps", so that their units do not decide.

    Returns
    -------
    pandas.DataFrame
        A row per fit, with its criteria, its `delta` from the best and its `weight`. Of cross-validations, with
        their scores, that `delta` and its standard error `se`. Of many series, a row per series, with each model's
        criterion and the `best`.

    Examples
    --------
    >>> import kalmanac as km
    >>> flow = km.dataset("nile")
    >>> table = km.compare({order: km.ARIMA(order).fit(flow) for order in [(1, 0, 0), (1, 0, 1)]})
    >>> table["weight"].round(2).to_dict()
    {(1, 0, 1): 0.86, (1, 0, 0): 0.14}
    """
    named = dict(fits) if isinstance(fits, Mapping) else dict(enumerate(fits))
    if not named:
        raise ModelError("There are no fits to compare.")
    if all(isinstance(each, CrossValidation) for each in named.values()):
        return _by_validation(named, criterion)
    if all(isinstance(each, ManyFits) for each in named.values()):
        return _by_series(named, criterion)
    if not all(isinstance(each, Fit) for each in named.values()):
        raise ModelError("compare takes fits, cross-validations or results of fit_many, and all of one kind.")
    criterion = _chosen(criterion, _BY_LIKELIHOOD)
    (first, reference), *others = named.items()
    for name, fit in others:
        if fit.comparison_key != reference.comparison_key:
            same_data = fit.comparison_key.split()[0] == reference.comparison_key.split()[0]
            what = "diffuse states or their kind of likelihood" if same_data else "data"
            raise ModelError(
                f"Fits {first!r} and {name!r} differ in their {what}, so their "
                "likelihoods cannot be compared. Compare their cross_validate, or their forecast_score, instead."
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


def best_for_each(scores: pd.DataFrame, higher_is_better: bool = False) -> pd.DataFrame:
    """A table of series by models, with the `best` model of each series that has any score."""
    scores = scores.rename(columns=names_beside(scores, ["best"])) if "best" in scores else scores
    losses = (-scores if higher_is_better else scores).dropna(how="all")
    return scores.assign(best=losses.idxmin(axis=1))


def _chosen(criterion: str | None, known: tuple[str, ...]) -> str:
    if criterion not in (None, *known):
        raise ModelError(
            f"Unknown criterion {criterion!r}: choose {', '.join(map(repr, known[:-1]))} or {known[-1]!r}."
        )
    return criterion or known[0]


def _by_validation(named: dict[Any, CrossValidation], asked: str | None) -> pd.DataFrame:
    criterion = _chosen(asked, _BY_FORECASTS)
    if (cells := shared_predictions(list(named.values()))) is None:
        raise ModelError("These cross-validations differ in their data, their splits, or the values that they predict.")
    if left_out := max(len(each.predictions) for each in named.values()) - len(cells[0]):
        warn(f"{left_out} value(s) that some model could not predict are left out of the comparison.")
    rows = [summarise_cells(c) | {"converged": each.converged} for c, each in zip(cells, named.values(), strict=True)]
    table = pd.DataFrame(rows, pd.Index(list(named), name="fit", tupleize_cols=False))
    is_scaled = table["scaled_crps"].notna().all()
    why_not = WHY_NO_SCALE if all("scale" in each for each in cells) else _WHY_NONE_STORED
    if asked in SCALED and not is_scaled:
        raise ModelError(f"These cross-validations have no {asked}: {why_not}.")
    if asked is None and count_series(cells[0]) > 1:
        if is_scaled:
            criterion = "scaled_crps"
        else:
            warn(f"{_BY_UNITS}: {why_not}.")
    losses, lags = zip(*(losses_of(each, criterion) for each in cells), strict=True)
    if len(losses[0]) <= lags[0] + 1:
        warn("The differences have no standard error, which needs more origins than the horizon has steps.")
    ranked = table[criterion].to_numpy() * (-1 if criterion == "log_score" else 1)
    best = int(ranked.argmin())
    errors = np.array([error_of_mean(each - losses[best], lags[0]) for each in losses])
    errors = errors / (ranked + ranked[best]) if criterion == "rmse" else errors  # a - b = (a^2 - b^2) / (a + b)
    return table.assign(delta=ranked - ranked[best], se=errors).sort_values("delta", kind="stable")


def _by_series(named: dict[Any, ManyFits], criterion: str | None) -> pd.DataFrame:
    tables = [each.table for each in named.values()]
    is_validated = all("cv_crps" in table for table in tables)
    if criterion is None and is_validated and any(map(is_multivariate, named.values())):
        if all(has_scales(table, "cv") for table in tables):
            criterion = "scaled_crps"
        else:
            warn(f"{_BY_UNITS}: {_WHY_NONE_STORED}.")
    criterion = _chosen(criterion, (_BY_FORECASTS if is_validated else ()) + _BY_LIKELIHOOD)
    by_forecasts = criterion in _BY_FORECASTS
    keys = {
        validation_of(each) if by_forecasts else each.comparison_key.split(maxsplit=1)[1] for each in named.values()
    }
    if len(keys) > 1 or not all(
        table.index.equals(tables[0].index) and (by_forecasts or criterion in table) for table in tables
    ):
        raise ModelError(
            "These fits differ in their series, their origins or their diffuse states, so they cannot be compared. "
            "Give each the same panel, and the same origins=... in fit_many."
        )
    if by_forecasts:
        scores = _of_the_same_values(tables, criterion)
    else:
        scores = [table[criterion].where(table["converged"]) for table in tables]
    names = pd.Index(list(named), tupleize_cols=False)
    return best_for_each(pd.concat(scores, axis=1).set_axis(names, axis=1), criterion == "log_score")


def _of_the_same_values(tables: list[pd.DataFrame], criterion: str) -> list[pd.Series]:
    """Each model's score by series; NaN where it predicted fewer values than another, which may be the easy ones."""
    if criterion in SCALED and not all(has_scales(table, "cv") for table in tables):
        raise ModelError(f"These series have no {criterion}: {_WHY_NONE_STORED}.")
    counts = pd.concat([table["cv_n_scored"] for table in tables], axis=1)
    has_fewer = counts.lt(counts.max(axis=1), axis=0).to_numpy()
    if has_fewer.any():
        warn(
            f"In {has_fewer.any(axis=1).sum():,} series, a model that predicted fewer values than another is left out "
            "of the comparison; `cv_status` in its table says why."
        )
    return [table[f"cv_{criterion}"].mask(fewer) for table, fewer in zip(tables, has_fewer.T, strict=True)]
