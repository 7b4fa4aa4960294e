import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kalmanac as km
from kalmanac_backends import Backend
from support.dense import assert_close, condition

NILE = km.dataset("nile")["flow"]
NOISE = np.random.default_rng(0).normal(3, 2, size=200)


def test_standard_errors_of_a_mean_and_variance_are_the_textbook_ones():
    fit = km.ARIMA((0, 0, 0)).fit(NOISE)
    expected = [NOISE.std() / np.sqrt(200), NOISE.var() * np.sqrt(2 / 200)]
    for method in ("observed", "harvey"):
        np.testing.assert_allclose(fit.std_errors(method), expected, rtol=1e-5)
    table = fit.intervals(0.9)
    assert table.loc["mean", "upper"] == pytest.approx(NOISE.mean() + 1.644854 * expected[0])
    assert table.loc["innovation_var", "lower"] == pytest.approx(NOISE.var() * np.exp(-0.1644854), rel=1e-4)


@pytest.mark.parametrize("kind", ["parametric", "innovations"])
def test_bootstraps_agree_with_theory_where_it_is_exact_enough(kind):
    y = km.ARIMA().simulate({"mean": 1, "ar": 0.6, "innovation_var": 1}, 300, seed=2).y
    y[::9] = np.nan
    fit = km.ARIMA().fit(y)
    result = fit.bootstrap(400, kind=kind)
    np.testing.assert_allclose(result.std_errors(), fit.std_errors(), rtol=0.15)
    assert result.aic == pytest.approx(fit.aic, abs=1.5) and result.converged.all()
    pd.testing.assert_frame_equal(fit.bootstrap(5, kind=kind).params, result.params[:5])


def test_diagnostics_equal_their_definitions():
    fit = km.Structural().fit(NILE)
    values, row = fit.residuals().dropna().to_numpy(), fit.diagnostics(lags=9).loc["flow"]
    centred = values - values.mean()
    box = 99 * 101 * sum((centred[k:] @ centred[:-k] / (centred @ centred)) ** 2 / (99 - k) for k in range(1, 10))
    assert_close(row, [99, 9, box, stats.chi2.sf(box, 9), *stats.jarque_bera(values)])


def test_a_step_regressor_takes_one_innovation_from_the_diagnostics():
    fit = km.Structural(regressors="dam").fit(NILE, {"dam": np.arange(100) >= 40})
    assert fit.diagnostics()["n"].item() == 98


def test_compare_weighs_fits_and_refuses_unlike_likelihoods():
    fits = {"white": km.ARIMA((0, 0, 0)).fit(NILE), "ar": km.ARIMA().fit(NILE), "arma": km.ARIMA((1, 0, 1)).fit(NILE)}
    table = km.compare(fits)
    assert list(table.index) == ["arma", "ar", "white"] and table["weight"].sum() == pytest.approx(1)
    assert table["weight"]["ar"] / table["weight"]["arma"] == pytest.approx(
        np.exp((fits["arma"].aicc - fits["ar"].aicc) / 2)
    )
    with pytest.raises(km.KalmanacError, match="diffuse states"):
        km.compare([fits["ar"], km.Structural().fit(NILE)])
    with pytest.raises(km.KalmanacError, match="their data"):
        km.compare([fits["ar"], km.ARIMA().fit(NILE[:90])])


@pytest.mark.parametrize("split", [2, 50])
def test_appending_one_step_at_a_time_equals_one_pass_at_a_constant_cost(split, monkeypatch):
    model, y = km.Structural(slope="stochastic", seasonal=4, regressors="dam"), NILE[: split + 10]
    covariates, params = {"dam": 3.0 * (np.arange(100) >= split + 4)}, [1e4, 1e3, 10, 50]
    params = dict(zip(["irregular_var", "level_var", "slope_var", "seasonal_var"], params, strict=True))
    fit, whole = (model.fit(part, covariates, start=params, max_iter=0) for part in (y[:split], y))
    fit, lengths, run = fit.append(y[split : split + 1]), [], Backend.run
    monkeypatch.setattr(
        Backend, "run", lambda self, system, y, *rest: lengths.append(y.shape[1]) or run(self, system, y, *rest)
    )
    for value in y[split + 1 :]:
        fit = fit.append([value])
    assert lengths == [2] * 9
    assert fit.loglik == pytest.approx(whole.loglik, abs=1e-8)
    pd.testing.assert_frame_equal(fit.forecast(4).to_frame(), whole.forecast(4).to_frame(), rtol=1e-9)
    assert_close(fit.states.mean, whole.states.mean)


def test_appended_and_fitted_times_keep_their_gaps():
    y = NILE.set_axis(pd.date_range("2000-01-01", periods=100, freq="MS"))
    with pytest.warns(km.KalmanacWarning, match="skips 1"):
        fit = km.Structural().fit(y[:90].drop(y.index[30]))
    longer = fit.append(y[93:])
    assert longer.n_obs == 96 and longer.forecast(1).mean.index[0] == pd.Timestamp("2008-05-01")
    with pytest.raises(km.KalmanacError, match="must continue"):
        fit.append(y[85:])


def test_covariates_are_matched_by_time():
    rain = pd.DataFrame({"rain": np.random.default_rng(0).normal(size=130)}, index=range(1851, 1981))
    model = km.Structural(regressors="rain")
    by_time, by_position = model.fit(NILE, rain[::-1]), model.fit(NILE.to_numpy(), rain[20:].to_numpy())
    assert by_time.loglik == by_position.loglik
    assert_close(by_time.forecast(5).mean, by_position.forecast(5).mean)


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_a_counterfactual_equals_dense_conditioning(kind):
    arrays = {
        "transition": np.eye(2),
        "state_cov": [[1, 0.8], [0.8, 1]],
        "design": np.eye(2),
        "obs_cov": [[1, 0.5], [0.5, 2]],
    }
    system = km.StateSpace(**arrays)
    y = system.simulate(20, seed=0).y
    result = km.Custom(lambda _: system, {}).counterfactual(y, 10, 15, series="Y1", kind=kind)
    hidden = y.copy()
    hidden[10:16, 0] = np.nan
    hidden[16:] = np.nan if kind == "filtered" else y[16:]
    dense = condition(
        arrays | {"initial_mean": np.zeros(2), "initial_cov": np.zeros((2, 2)), "diffuse": [1, 1]}, hidden
    )
    assert_close(result.effect, (y - dense.imputed_mean)[10:16, :1])
    assert_close(result.cumulative, result.effect.cumsum(axis=0))
    cells = 2 * np.arange(10, 16)
    assert_close(result.cumulative_se[:, 0] ** 2, np.diag(dense.y_cov[np.ix_(cells, cells)].cumsum(0).cumsum(1)))


def test_a_known_effect_is_covered_at_about_the_stated_rate(tmp_path):
    model, covered = km.ARIMA(), []
    for seed in range(200):
        y = model.simulate({"mean": 5, "ar": 0.6, "innovation_var": 1}, 120, seed).y[:, 0] + 2.0 * (
            np.arange(120) >= 100
        )
        result = model.counterfactual(y, 100)
        last = result.to_frame(0.9).iloc[-1]
        covered.append([last.effect_lower < 2 < last.effect_upper, last.cumulative_lower < 40 < last.cumulative_upper])
    assert np.abs(np.mean(covered, axis=0) - 0.9).max() < 0.06
    result.plot().savefig(tmp_path / "effect.png", dpi=30)
    with pytest.raises(km.KalmanacError, match="lie within 1871 to 1970"):
        model.counterfactual(NILE, 2001)


def test_names_from_files_stay_text(tmp_path):
    name = r"<b>$\frac$ [red]</b>"
    fit = km.MARSS(Q="diagonal and unequal").fit(pd.DataFrame({name: NILE, "other": NILE.to_numpy()[::-1]}))
    assert "<b>" not in fit.summary()._repr_html_() and name in str(fit.summary())
    for figure in fit.figures().values():
        figure.savefig(tmp_path / "figure.png", dpi=30)


@pytest.mark.filterwarnings("ignore:The data do not determine")
def test_a_counterfactual_that_the_untreated_data_cannot_give_is_refused():
    flow = km.dataset("nile").assign(dam=lambda table: table.index >= 1899)
    with pytest.raises(km.KalmanacError, match="treatment's own dummy"):
        km.Structural(regressors="dam").counterfactual(flow, 1899)


def test_intervals_end_at_declared_bounds():
    def build(params):
        return km.StateSpace(0.0, 0.0, 1.0, 1.0, obs_intercept=params["mean"])

    y = [0.7, 1.1, 0.8, 1.0]
    for bounds, expected in (({"lower": 0, "upper": 1}, [0, 1]), ({"upper": 1}, [0.9 - 0.979982, 1])):
        fit = km.Custom(build, {"mean": {"start": 0.5, **bounds}}).fit(y)
        np.testing.assert_allclose(fit.intervals().loc["mean", ["lower", "upper"]], expected, atol=1e-3)


def test_a_singular_covariance_is_named_once():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(80, 1)).cumsum(axis=0) + rng.normal(size=(80, 3))
    assert km.MARSS(Q="unconstrained").fit(y).status == "converged, on the boundary: Q (singular)"


def test_a_summary_says_when_there_are_too_few_values():
    assert "too few values" in str(km.Structural().fit([1.0, 3.0, 2.0]).summary())
    assert "too few values" not in str(km.Structural().fit(km.dataset("nile")).summary())
