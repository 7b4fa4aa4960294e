"""Covariates may be missing wherever they cannot matter, and nowhere else."""

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.parameters import Positive
from kalmanac_experiments.cli import execute
from support.dense import assert_close

RNG, DAYS, HOLIDAYS = np.random.default_rng(0), pd.bdate_range("2024-01-01", periods=80), [0, 10, 35, 36, 70, 79]
MARKET = RNG.uniform(1, 2, 80)
TABLE = pd.DataFrame({"stock": RNG.poisson(8 * MARKET), "market": MARKET}, DAYS, dtype=float)
GAPPY = TABLE.copy()
GAPPY.iloc[HOLIDAYS] = np.nan


def build(p, table):
    return km.StateSpace(1.0, p["q"], np.log(table["market"].to_numpy())[:, None, None], p["r"], diffuse=True)


MODELS = {
    "varying": km.Structural(level="none", varying=["market"]),
    "arima": km.ARIMA(regressors=["market"]),
    "marss": km.MARSS(d=["market"]),
    "custom": km.Custom(build, {"q": Positive(1.0), "r": Positive(9.0)}, covariates=["market"]),
    "counts": km.Structural(regressors=["market"], family="poisson"),
    "exposure": km.Structural(family=km.families.Poisson("market")),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_holiday_changes_nothing_and_has_no_fitted_value(name, tmp_path):
    model = MODELS[name]
    fit, filled = model.fit(GAPPY), model.fit(GAPPY.fillna({"market": 1000.0}))
    assert fit.converged and fit.loglik == pytest.approx(filled.loglik, abs=1e-4)
    fit.save(tmp_path / "fit")
    fitted = km.load(tmp_path / "fit", build=getattr(model, "build", None)).tables()["fitted"]["fitted"]
    assert list(np.flatnonzero(fitted.isna())) == HOLIDAYS
    ahead = {"market": [1.5, 1.6]}
    assert_close(fit.forecast(2, ahead).mean, filled.forecast(2, ahead).mean, 1e-3)
    early = model.fit(GAPPY[:60], start=fit.params, max_iter=0)
    assert early.append(GAPPY[60:].dropna().reindex(DAYS[60:])).loglik == pytest.approx(fit.loglik)
    assert np.isfinite(early.forecast_score(GAPPY[60:].dropna())["log_score"])
    assert np.isfinite(fit.bootstrap(2).params).all(axis=None) and fit.plot().axes[0].has_data()


@pytest.mark.parametrize("name", MODELS)
def test_a_gap_beside_an_observed_value_is_refused_by_its_time(name):
    bad, model = GAPPY.copy(), MODELS[name]
    bad.iloc[65, 1] = np.nan
    with pytest.raises(km.errors.DataError, match="2024-04-01"):
        model.fit(bad)
    with pytest.raises(km.errors.DataError, match="2024-04-01"):
        model.fit(bad[:60]).append(bad[60:])
    statuses = km.fit_many(model, {"good": GAPPY, "bad": bad}).table["status"]
    assert statuses["good"].startswith("converged") and "2024-04-01" in statuses["bad"]


def test_a_gap_that_moves_the_states_or_a_forecast_is_refused():
    with pytest.raises(km.errors.DataError, match=r"'market' has no finite value at row 1 .* states depend on it"):
        km.MARSS(c=["market"]).fit(GAPPY)
    with pytest.raises(km.errors.DataError, match="a forecast needs it"):
        MODELS["arima"].fit(GAPPY).forecast(2, {"market": [1.0, np.nan]})


def test_a_time_that_the_covariates_skip_is_a_gap():
    model = MODELS["arima"]
    assert model.fit(GAPPY["stock"], GAPPY[["market"]].dropna()).loglik == pytest.approx(model.fit(GAPPY).loglik)


def test_the_command_takes_a_file_with_holidays(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GAPPY.dropna().rename_axis("date").to_csv("capm.csv")
    words = "run data.path=capm.csv model=arima model.regressors=[market] fit.holdout=12 tracking=none output=out"
    assert execute([*words.split(), "fit.figures=false"]) == 0 and km.load("out/fit.kalmanac").n_obs == 63


def test_a_counterfactual_needs_the_covariates_of_the_treated_values():
    model, bad = MODELS["arima"], GAPPY.copy()
    effect, filled = (model.counterfactual(table, DAYS[60]) for table in (GAPPY, GAPPY.fillna({"market": 1000.0})))
    assert list(np.flatnonzero(effect.untreated.isna())) == [10, 19]
    assert_close(effect.cumulative, filled.cumulative, 1e-4)
    bad.iloc[65, 1] = np.nan
    with pytest.raises(km.errors.DataError, match="2024-04-01"):
        model.counterfactual(bad, DAYS[60])
