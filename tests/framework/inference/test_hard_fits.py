"""Inference on fits that lie on a boundary, run along a ridge, or did not converge."""

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from support.dense import assert_close

NILE = km.dataset("nile")["flow"]


def test_a_fit_that_did_not_converge_comes_last_and_gets_no_weight():
    fits = {"stopped": km.ARIMA((1, 0, 1)).fit(NILE, max_iter=2), "ar": km.ARIMA().fit(NILE)}
    fits["mean"] = km.ARIMA((0, 0, 0)).fit(NILE)
    with pytest.warns(km.KalmanacWarning, match="'stopped' did not converge"):
        table = km.compare(fits)
    assert fits["stopped"].aicc < fits["ar"].aicc and list(table.index) == ["ar", "mean", "stopped"]
    assert table["weight"].iloc[-1] == 0 and table["weight"].sum() == pytest.approx(1) and table["delta"].iloc[0] == 0


@pytest.mark.parametrize("method", ["auto", "em"])
@pytest.mark.parametrize("quiet", "ab")
def test_an_unbounded_fit_names_the_variance_that_collapses_and_the_remedy(quiet, method):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.normal(size=(30, 2)).cumsum(axis=0) + 2 * rng.normal(size=(30, 2)), columns=list("ab"))
    y[quiet] = 1000 * np.sin(np.arange(30) / 3)
    status = km.MARSS(R=[["a", 0], [0, "b"]], tinitx=1).fit(y, method=method, max_iter=300).status
    assert f"R.{quiet} goes to zero" in status and "use tinitx=0" in status


def test_replicates_that_run_away_are_counted_and_kept_out_of_the_errors():
    # The second mean is a multiple of the first, which the data hardly tell from zero.
    model = km.MARSS(Z=[[1], ["ratio"]], B="zero", Q="zero", A="zero", R="identity", x0="zero")
    y = np.random.default_rng(0).normal(size=(10, 2))
    fit = model.fit(y - y.mean(axis=0) + [0.5, 1.0])
    with pytest.warns(km.KalmanacWarning, match=r"\d of 32 bootstrap fits ran away in Z.ratio"):
        boot = fit.bootstrap(32)
    far = (boot.params["Z.ratio"] - 2).abs() > 40
    assert far.any() and boot.ran_away.equals(far) and not boot.converged[far].any()
    assert boot.std_errors()["Z.ratio"] == pytest.approx(boot.params["Z.ratio"][boot.converged].std())


def test_a_root_on_the_unit_circle_has_no_standard_error():
    fit = km.ARIMA((0, 1, 1)).fit(np.random.default_rng(1).normal(size=100))
    assert "boundary: ma.1" in fit.status and list(fit.std_errors().isna()) == [True, False]


def test_intervals_stay_among_stationary_coefficients():
    walk = np.random.default_rng(2).normal(size=40).cumsum()
    first = km.ARIMA().fit(walk).intervals(0.9999).loc["ar.1"]
    assert first["estimate"] + 3.8 * first["se"] > first["upper"] == 1
    assert_close(km.ARIMA((2, 0, 0)).dynamics(("y",)).space.bounds[:, 1:3], [[-2, -1], [2, 1]])


def test_a_singular_covariance_has_the_errors_of_the_model_with_that_rank():
    rng = np.random.default_rng(1)
    y = np.outer(rng.normal(size=80).cumsum(), [1, 0.5]) + rng.normal(size=(80, 2))
    fit = km.Structural().fit(y)
    assert "level_var (singular)" in fit.status
    level = fit.params.iloc[3:].to_numpy()

    def build(p):
        loading = np.array([p["first"], p["cross"]])
        return km.StateSpace(np.eye(2), np.outer(loading, loading) / p["first"], np.eye(2), p["noise"])

    declared = {"noise": km.parameters.Covariance(fit.system.obs_cov), "first": level[0], "cross": level[1]}
    assert_close(fit.std_errors().iloc[:5], km.Custom(build, declared).fit(y).std_errors(), 1e-3)
    assert fit.std_errors().iloc[5] > 0
