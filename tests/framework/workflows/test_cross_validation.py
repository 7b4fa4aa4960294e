"""Cross-validation is a plain loop of fits."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import kalmanac as km
from kalmanac.inference.scores import error_of_mean
from support.examples import EXAMPLES, example

FLOW = km.dataset("nile")["flow"]


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in ("idem", "dfa")])
def test_rolling_origins_equal_a_loop_of_fits(name):
    model, table, _ = example(name)
    checked = km.cross_validate(model, table, horizon=2, origins=2)
    assert checked.converged and checked.scores.index.tolist() == [1, 2]
    for origin, (_, cells) in zip((117, 118), checked.predictions.groupby("split"), strict=True):
        fit, later = model.fit(table[:origin]), table[origin : origin + 2]
        expected, covariates = fit.forecast_score(later), later[list(model.covariate_names)]
        assert cells["log_score"].mean() == pytest.approx(expected["log_score"], abs=1e-3)
        ahead = fit.forecast(2, covariates if model.covariate_names else None).to_frame()
        both = cells.merge(ahead, on=["time", "series"])
        assert len(both) == len(cells)
        np.testing.assert_allclose(both[["mean_x", "se_x"]], both[["mean_y", "se_y"]], rtol=1e-3, atol=1e-4)


def test_a_field_equals_a_loop_of_fits_and_has_folds():
    model, table, _ = example("idem")
    expected = model.fit(table[table["time"] < 15]).forecast_score(table[table["time"] == 15])
    assert km.cross_validate(model, table, origins=1).scores.loc[1, list(expected)].to_dict() == pytest.approx(expected)
    folds = km.cross_validate(model, table, folds=2)
    assert len(folds.predictions) == len(table) and 0.88 < folds.scores["coverage"].item() < 1


def test_nothing_after_an_origin_reaches_its_fit_and_scores_are_in_the_units_of_the_data():
    model, table, _ = example("dfa")
    table = (100 + 7 * table).fillna(100)
    spoilt = pd.concat([table[:-1], 50 * table[-1:]])
    plain, other = (km.cross_validate(model, y, origins=3) for y in (table, spoilt))
    assert plain.fits.equals(other.fits) and plain.predictions["mean"].equals(other.predictions["mean"])
    z_scores, past = model.fit(table[:-1]).forecast(1), table[:-1]
    last = plain.predictions.tail(3)
    np.testing.assert_allclose(last["mean"], past.mean() + past.std() * z_scores.mean.iloc[0], rtol=1e-5)
    np.testing.assert_allclose(last["se"], past.std() * z_scores.se.iloc[0], rtol=1e-3)


def test_folds_are_predicted_from_all_other_values():
    model, table, _ = example("marss")
    y, folds = table[["a", "b"]], np.arange(240).reshape(120, 2) % 3
    checked = km.cross_validate(model, y, covariates=table, folds=folds)
    assert len(checked.predictions) == y.count().sum() and checked.scores.index.tolist() == [0]
    fit = model.fit(y.mask(folds == 1), table)
    cells, hidden = checked.predictions.query("split == 1"), (folds == 1) & y.notna().to_numpy()
    np.testing.assert_allclose(cells["mean"], fit.states.imputed_mean.to_numpy()[hidden], atol=1e-3)
    np.testing.assert_allclose(cells["se"] ** 2, fit.states.imputed_var.to_numpy()[hidden], rtol=1e-3)


def test_the_crps_is_the_integral_of_the_squared_error_of_the_distribution():
    cell = km.cross_validate(km.Structural(), FLOW, origins=1).predictions.iloc[0]
    normal = stats.norm(cell["mean"], cell["se"])
    parts = [(lambda x: normal.cdf(x) ** 2, -1e3, cell["y"]), (lambda x: normal.sf(x) ** 2, cell["y"], 3e3)]
    assert cell["crps"] == pytest.approx(sum(integrate.quad(*part)[0] for part in parts))
    counts, model = FLOW // 100, km.Structural(family="poisson")
    chances = model.fit(counts[:-1]).forecast(1).probabilities(40).to_numpy().ravel()[:41].cumsum()
    expected = ((chances - (np.arange(41) >= counts.iloc[-1])) ** 2).sum()
    assert km.cross_validate(model, counts, origins=1).scores["crps"].item() == pytest.approx(expected, rel=0.1)


def test_any_two_models_compare_with_the_error_of_their_difference(tmp_path):
    models = {"level": km.Structural(), "white": km.ARIMA((0, 0, 0))}
    checked = {name: km.cross_validate(model, FLOW, origins=60) for name, model in models.items()}
    table = km.compare(checked)
    differences = checked["white"].predictions["crps"] - checked["level"].predictions["crps"]
    assert table.index.tolist() == ["level", "white"]
    assert table.loc["white", ["delta", "se"]].tolist() == pytest.approx([differences.mean(), differences.sem()])
    checked["level"].save(tmp_path / "checked.kalmanac")
    assert km.load(tmp_path / "checked.kalmanac").predictions.equals(checked["level"].predictions)
    with pytest.raises(km.KalmanacError, match="differ in their data, their splits"):
        km.compare([checked["level"], km.cross_validate(km.Structural(), FLOW, origins=59)])


def test_a_model_with_an_intervention_compares_on_the_values_that_it_can_predict():
    table = FLOW[:40].to_frame().assign(dam=FLOW.index[:40] >= 1899)
    with pytest.warns(km.KalmanacWarning, match="1 of 15 values have no prediction"):
        with_dam = km.cross_validate(km.Structural(regressors=["dam"]), table, origins=15)
    plain = km.cross_validate(km.Structural(), table["flow"], origins=15)
    with pytest.warns(km.KalmanacWarning, match="left out of the comparison"):
        compared = km.compare({"plain": plain, "dam": with_dam})
    assert compared.loc["plain", "crps"] == pytest.approx(plain.predictions.query("time != 1899")["crps"].mean())
    with pytest.raises(km.KalmanacError, match=r"up to the first origin, 1895\. Use fewer origins"):
        km.cross_validate(km.ARIMA(regressors=["dam"]), table, origins=15)


def test_the_error_of_a_difference_allows_for_overlapping_forecasts():
    noise = np.random.default_rng(0).normal(size=(2000, 63))
    losses = sum(noise[:, lag : lag + 60] for lag in range(4))
    errors = np.array([error_of_mean(each, 3) for each in losses])
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(losses.mean(axis=1).std(), rel=0.06)


def test_many_series_each_get_their_own_scores_and_their_best_model():
    rng = np.random.default_rng(1)
    panel = {"walk": rng.normal(size=60).cumsum(), "swing": np.resize([3.0, -3.0], 50) + rng.normal(size=50)}
    panel |= {"short": np.arange(4.0)}
    models = {"level": km.Structural(), "ar": km.ARIMA((1, 0, 0))}
    fits = {name: km.fit_many(model, panel, origins=8, horizon=2) for name, model in models.items()}
    alone = km.cross_validate(models["ar"], panel["swing"], 2, 8).predictions["crps"].mean()
    table = km.compare(fits)
    assert table.loc["swing", "ar"] == pytest.approx(alone, rel=1e-4)
    assert table.loc["swing", "best"] == "ar" and pd.isna(table.loc["short", "best"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 100}, "too few for 100 origins"),
        ({"horizon": 0}, "horizon"),
        ({"folds": 1}, "folds"),
        ({"folds": 3, "horizon": 2}, "not both"),
        ({"folds": [1, 2]}, "a fold for each value"),
        ({"folds": [[1, 2], [1]]}, "differ in length"),
        ({"folds": pd.Series(np.arange(120) % 2)}, "a fold for each value"),
    ],
)
def test_splits_that_cannot_be_made_are_refused(options, message):
    with pytest.raises(km.KalmanacError, match=message):
        km.cross_validate(km.Structural(), FLOW, **options)
