"""Rebuild a fit from its file."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from kalmanac.base import StorageError, names_memory_errors
from kalmanac.engines.protocols import loglik_at
from kalmanac.models.base import Model, describes_series
from kalmanac.results import soundness
from kalmanac.results.fit import Fit, FitParts
from kalmanac.results.posterior import Posterior
from kalmanac.results.saving import SavedFit, reading_fit
from kalmanac.results.validation import CrossValidation
from kalmanac_backends import Backend


@names_memory_errors
def load(
    path: str | os.PathLike[str],
    *,
    build: Any = None,
    family: Any = None,
    kernel: Any = None,
    process_noise: Any = None,
    obs_correlation: Any = None,
    model: Model | None = None,
    backend: str = "numpy",
) -> Fit[Model]:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run or imported.

    A model, family or basis of your own class is found by its `kind`, so import its module first. Any code of
    yours is checked against the stored likelihood.

    Parameters
    ----------
    path : path-like
    build, family, kernel, process_noise, obs_correlation : optional
        The builder of a `Custom` model, a family without a `kind`, or an IDEM's `Kernel` or function of distance,
        which files do not hold.
    model : Model, optional
        For a file of format version 1, a model of your own class, of which that version holds only the name.
    backend : str
        Where the loaded fit computes, wherever it was fitted.

    Returns
    -------
    Fit
        Or the `Posterior` or `CrossValidation` that was saved.

    Examples
    --------
    >>> import kalmanac as km
    >>> km.ARIMA().fit(km.dataset("nile")).save("nile.kalmanac")
    >>> km.load("nile.kalmanac")
    <Fit of ARIMA(): loglik -639.9522, converged>
    """
    given = {"build": build, "family": family, "kernel": kernel, "process_noise": process_noise, "model": model}
    given["obs_correlation"] = obs_correlation
    code = {name: value for name, value in given.items() if value is not None}
    with reading_fit(Path(path).expanduser(), code) as (saved, has_outside_code):
        if not isinstance(saved, SavedFit):
            return cast(Fit[Model], _whole_validation(saved))
        _check_parts(saved)
        resolved, params, fitted_on = saved.resolved or saved.model, saved.estimate.params, saved.settings.backend
        options = replace(saved.settings, backend=Backend.of(backend, fitted_on.dtype, fitted_on.form))
        objective = resolved._bind(saved.data, options, pooled=True, prepared=True)  # noqa: SLF001
        if (names := objective.model.space.names) != list(saved.names):
            raise StorageError(f"The saved fit has the parameters {list(saved.names)}, but its model now has {names}.")
        allowed = objective.relative_error**0.5 * (1 + abs(saved.loglik))
        if has_outside_code and not abs((found := loglik_at(objective, params)) - saved.loglik) <= allowed:
            raise StorageError(
                f"Your code is not what was fitted: it gives log-likelihood {found}, not {saved.loglik}."
            )
        view = resolved._view(objective.condition(params, saved.loglik))  # noqa: SLF001
        fit: Fit[Model] = Fit(FitParts(saved.model, resolved, view, saved.estimate))
        return fit if saved.chains is None else cast(Fit[Model], Posterior(fit, saved.chains))


def _check_parts(saved: SavedFit) -> None:
    """Refuse a fit whose data, estimates and draws do not have the shapes that its model needs."""
    resolved = saved.resolved or saved.model
    if not isinstance(saved.model, Model) or not isinstance(resolved, Model):
        raise ValueError("it holds no model")
    if describes_series(resolved):
        soundness.check_series(saved.data, len(resolved.covariate_names))
    else:
        field = cast(Any, resolved)
        soundness.check_records(saved.data, len(field.coordinates), len(field.covariates))
    soundness.check_estimate(saved.estimate, saved.loglik, len(saved.names))
    if saved.chains is not None:
        soundness.check_chains(saved.chains, saved.names)


def _whole_validation(result: Any) -> CrossValidation:
    """Its tables are made when they are asked for, so a fault in them would otherwise show only later."""
    if not isinstance(result, CrossValidation):
        raise ValueError("it holds no result")
    _ = result.scores, result.fits, result.converged
    return result
