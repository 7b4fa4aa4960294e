"""Check that the parts of a saved file fit together, before any compiled kernel trusts their shapes.

The zip's checksums catch damage on disk. These checks are for a file that was edited or written by another program.
Each fault is a `ValueError`, which `reading_fit` reports as damage to the file.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import Status
from kalmanac.data import Labels, Observations
from kalmanac.estimation.maximise import Estimate
from kalmanac.estimation.sampling import Chains
from kalmanac.spatial.records import Records

_ANY = None  # the length of an axis that may have any


def check_series(data: Observations, n_covariates: int) -> None:
    """The series of a model that names so many covariates."""
    _require(isinstance(data, Observations) and isinstance(data.labels, Labels), "data")
    labels = data.labels
    _require(_is_tuple_of(labels.series, str) and isinstance(labels.unit, str | None), "labels")
    members = 1 if labels.keys is None else len(labels.keys)
    _require(_is_array(data.y, members, _ANY, len(labels.series)) and data.y.size > 0, "values")
    _require(not np.isinf(data.y).any(), "values")
    columns = n_covariates + labels.is_continuous
    has_columns = _is_array(data.covariates, _ANY, _ANY, columns)
    _require(
        has_columns and len(data.covariates) in (1, members) and data.covariates.shape[1] >= data.steps, "covariates"
    )
    _require(labels.index is None or (_is_time_axis(labels.index) and len(labels.index) == data.steps), "times")
    _require(labels.keys is None or (isinstance(labels.keys, tuple) and len(set(labels.keys)) == members), "keys")
    if labels.spans is not None:
        _require(isinstance(labels.spans, tuple) and len(labels.spans) == members, "times")
        _require(all(isinstance(span, int) or _is_time_axis(span) for span in labels.spans), "times")
        _require(all(0 < labels.length(member, data.steps) <= data.steps for member in range(members)), "times")


def check_records(data: Records, dimensions: int, n_covariates: int) -> None:
    """The values of a field in so many dimensions."""
    _require(_is_time_axis(data.times) and _is_array(data.step, _ANY, kind="i"), "times")
    rows, steps = len(data.step), data.step
    _require(rows > 0 and steps[0] >= 0 and steps[-1] < len(data.times) and (np.diff(steps) >= 0).all(), "times")
    _require(_is_array(data.sites, rows, dimensions) and np.isfinite(data.sites).all(), "sites")
    _require(_is_array(data.z, rows) and np.isfinite(data.z).all(), "values")
    _require(_is_array(data.regressors, rows, 1 + n_covariates), "covariates")
    _require(data.variances is None or _is_array(data.variances, rows), "variances")
    _require(data.arguments is None or _is_array(data.arguments, rows, _ANY), "arguments of the family")


def check_estimate(estimate: Estimate, loglik: Any, n_params: int) -> None:
    """The estimates of so many parameters, and the history of their search."""
    _require(isinstance(estimate, Estimate) and isinstance(loglik, float), "estimates")
    _require(_is_array(estimate.params, 1, n_params) and _is_array(estimate.scale, 1, n_params), "estimates")
    _require(_is_array(estimate.loglik, 1) and _is_array(estimate.iterations, 1, kind="i"), "estimates")
    _require(_is_tuple_of(estimate.status, Status) and len(estimate.status) == 1, "status")
    _require(isinstance(estimate.status[0].text, str) and isinstance(estimate.status[0].outcome, int), "status")
    _require(_is_table(estimate.trace, int, str, Real) and _is_tuple_of(estimate.maxima, Real), "trace")
    _require(_is_table(estimate.restarts, int, Real, Real, bool), "restarts")


def check_chains(chains: Chains, names: Sequence[str]) -> None:
    """The draws of a posterior of these parameters."""
    shape = chains.options.chains, chains.options.draws
    _require(_is_array(chains.params, *shape, len(names)) and _is_array(chains.diverging, *shape, kind="b"), "draws")
    _require(chains.log_weights is None or _is_array(chains.log_weights, *shape), "weights")
    _require(isinstance(chains.priors, dict) and _is_tuple_of((*chains.priors, *chains.priors.values()), str), "priors")


def _require(holds: Any, part: str) -> None:
    if not holds:
        raise ValueError(f"something is amiss with its {part}")


def _is_array(value: Any, *shape: int | None, kind: str = "f") -> bool:
    if not isinstance(value, np.ndarray) or value.dtype.kind != kind or value.ndim != len(shape):
        return False
    return all(wanted in (_ANY, found) for wanted, found in zip(shape, value.shape, strict=True))


def _is_time_axis(value: Any) -> bool:
    is_index = isinstance(value, pd.Index) and (value.dtype.kind in "iufmM" or isinstance(value, pd.PeriodIndex))
    return is_index and bool(value.is_monotonic_increasing)


def _is_tuple_of(value: Any, cls: type) -> bool:
    return isinstance(value, tuple) and all(isinstance(item, cls) for item in value)


def _is_table(value: Any, *columns: type) -> bool:
    rows_fit = (len(row) == len(columns) and all(map(isinstance, row, columns)) for row in value)
    return _is_tuple_of(value, tuple) and all(rows_fit)
