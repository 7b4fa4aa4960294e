"""Origins fall on values, folds stay with their rows, and whatever is not scored says why."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import kalmanac as km
from kalmanac import components as c
from support.examples import example

FLOW = km.dataset("nile")["flow"].astype(float)
LEVEL = km.Structural()
AT_START = {"max_iter": 0}  # where only the splits matter

pytestmark = pytest.mark.filterwarnings("ignore:.*fits did not converge", "ignore:y skips")


@pytest.mark.parametrize("name", ["structural", "marss", "dfa", "additive", "counts", "idem"])
def test_blank_last_rows_change_no_score(name):
    model, table, later = example(name)
    series = ["z"] if name == "idem" else [each for each in table if each not in model.covariate_names]
    longer = pd.concat([table, later.assign(**dict.fromkeys(series, np.nan))])
    plain, padded = (km.cross_validate(model, y, 2, 2, **AT_START) for y in (table, longer))
    pd.testing.assert_frame_equal(padded.predictions, plain.predictions)


def test_origins_pass_over_gaps():
    y = FLOW.drop([1962, 1965, 1966, 1967, 1969])
    assert km.cross_validate(LEVEL, y, origins=5).predictions["time"].tolist() == y.index[-5:].tolist()
    assert km.cross_validate(LEVEL, y, 2, 4).fits.index.tolist() == [1963, 1966, 1967, 1968]
    model, table, _ = example("idem")
    table = table.assign(z=table["z"].mask(table["time"] == 14))
    assert set(km.cross_validate(model, table, origins=2, **AT_START).predictions["time"]) == {13, 15}


@pytest.mark.parametrize("family", [None, "poisson"])
def test_each_replicate_is_forecast_from_origins_of_its_own(family):
    counts, model = (FLOW // 10).to_numpy(), km.Structural(family=family)
    replicates = {"long": counts[:60], "short": counts[60:85]}
    cells = km.cross_validate(model, replicates, 2, 3).predictions
    assert cells.groupby(["member", "horizon"])["time"].max().tolist() == [59, 60, 24, 25]
    fit = model.fit({key: y[:-2] for key, y in replicates.items()})
    for key, y in replicates.items():
        own, ahead = cells[(cells["member"] == key) & (cells["split"] == 58)], fit.member(key).forecast(2)
        assert own["y"].tolist() == y[-2:].tolist()
        assert_allclose(own[["mean", "se"]].T, [ahead.mean.ravel(), ahead.se.ravel()], rtol=0.03 if family else 1e-3)


def test_the_folds_of_replicates_under_a_family_keep_their_own_exposures():
    exposure = np.array([1.0, 100.0])[:, None, None].repeat(30, axis=1)
    counts = np.random.default_rng(0).poisson(20 * exposure)
    model = km.Structural(family=km.families.Poisson(exposure=exposure))
    for splits in ({"folds": 2}, {"origins": 2}):
        checked = km.cross_validate(model, counts, start={"level_var": 1e-8}, **splits, **AT_START)
        means = checked.predictions.groupby("member")["mean"].mean()
        assert_allclose(means, counts.mean(axis=(1, 2)), rtol=0.1)


def test_a_series_that_ended_before_the_origins_is_named():
    y = pd.DataFrame({"early": FLOW[:80], "whole": FLOW[::-1].set_axis(FLOW.index)})
    with pytest.warns(km.KalmanacWarning, match="no value after any origin, and so are not scored: 'early'"):
        km.cross_validate(km.Structural(correlated=False), y, origins=3)


def test_many_series_are_scored_up_to_their_last_values_or_say_why_not():
    panel = {"whole": FLOW[:60], "padded": FLOW[:60].reindex(FLOW.index[:65]), "new": FLOW[:8], "newer": FLOW[:6]}
    panel |= {"empty": FLOW[:20] * np.nan}
    with pytest.warns(km.KalmanacWarning) as caught:
        fits = km.fit_many(LEVEL, panel, holdout=2, origins=4, forecast=1)
    assert any("3 of 5 series have no cross-validated score" in str(each.message) for each in caught)
    table, scores = fits.table, fits.table.filter(regex="^(cv|holdout)_").select_dtypes("number")
    assert_allclose(scores.loc["padded"], scores.loc["whole"], rtol=1e-6)
    assert table.loc["whole", ["cv_status", "holdout_status", "cv_n_scored"]].tolist() == ["scored", "scored", 4]
    assert "2 values before the first origin, and the model needs at least 3" in table.loc["new", "cv_status"]
    assert "too few for 4 origins" in table.loc["newer", "cv_status"]
    assert table.loc["empty", "holdout_status"] == "not scored; the series could not be fitted"
    ahead = LEVEL.fit(FLOW[:58]).append(panel["padded"][58:]).forecast(1)
    assert_allclose(fits.forecasts.loc["padded", ["mean", "se"]].astype(float), [*ahead.mean, *ahead.se], rtol=1e-4)


def test_a_series_with_values_that_cannot_be_predicted_is_scored_on_the_others():
    table = FLOW[:40].to_frame().assign(dam=1.0 * (FLOW.index[:40] >= 1899))
    model = km.Structural(regressors=["dam"])
    with pytest.warns(km.KalmanacWarning, match="1 of 15 values have no prediction.*regressor"):
        alone = km.cross_validate(model, table, origins=15)
    with pytest.warns(km.KalmanacWarning, match="1 of 15 values have no prediction.*regressor"):
        many = km.fit_many(model, {"nile": table}, origins=15)
    assert many.table.loc["nile", "cv_crps"] == pytest.approx(alone.scores["crps"].item(), rel=1e-4)
    with pytest.warns(km.KalmanacWarning, match="predicted fewer values"):
        compared = km.compare({"dam": many, "plain": km.fit_many(LEVEL, {"nile": table[["flow"]]}, origins=15)})
    assert np.isnan(compared.loc["nile", "dam"])
    with pytest.warns(km.KalmanacWarning, match="held-out values have no scores.*regressor"):
        assert np.isnan(model.fit(table[:25]).forecast_score(table[25:])["rmse"])


def splits_by(checked, *labels):
    return checked.predictions.set_index(list(labels))["split"].sort_index()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["array", "series", "sorted series", "table"])
@pytest.mark.parametrize("continuous", [False, True])
def test_folds_stay_with_rows_that_are_shuffled_and_thinned(continuous, form, seed):
    rng = np.random.default_rng(seed)
    y = pd.DataFrame(rng.normal(size=(40, 2)).cumsum(axis=0), pd.date_range("2020-01-01", periods=40), [*"ab"])
    y = y.iloc[rng.permutation(40)[:34]]
    folds = pd.DataFrame(rng.choice([*"pqr"], y.shape), y.index, y.columns)
    folds = folds if form in ("array", "table") else folds.assign(b=folds["a"])
    given = {"array": folds.to_numpy(), "series": folds["a"], "sorted series": folds["a"].sort_index()}
    model = km.Additive([c.Level(), c.Noise()], time="continuous") if continuous else km.Structural(correlated=False)
    checked = km.cross_validate(model, y, folds=given.get(form, folds[["b", "a"]][::-1]), **AT_START)
    assert splits_by(checked, "time", "series").tolist() == folds.stack().sort_index().tolist()


def test_folds_stay_with_the_rows_of_replicates_and_of_xarray_data():
    replicates = {"late": FLOW[70:][::-1], "early": FLOW[:20]}
    folds = {key: y.to_numpy() % 3 for key, y in reversed(replicates.items())}
    for given in (folds, [folds["late"], folds["early"]], FLOW % 3):
        cells = km.cross_validate(LEVEL, replicates, folds=given, **AT_START).predictions
        assert len(cells) == 50 and cells["split"].equals(cells["y"] % 3)
    y = xr.DataArray(FLOW.to_numpy()[:16].reshape(4, 4), {"series": [*"abcd"], "time": [4, 3, 2, 1]})
    for given in (y.to_numpy() % 2, (y % 2).T.sortby("time")):
        cells = km.cross_validate(km.MARSS(Z="onestate"), y, folds=given, **AT_START).predictions
        assert cells["split"].equals(cells["y"] % 2)


def test_exposures_stay_with_their_rows_in_every_split():
    rng = np.random.default_rng(0)
    exposure = pd.Series(rng.uniform(1, 50, 30), FLOW.index[:30])
    counts = pd.Series(rng.poisson(3 * exposure), exposure.index)
    plain, other = (
        km.cross_validate(km.Structural(family=km.families.Poisson(exposure.to_numpy()[order])), counts[order], 1, 2)
        for order in (slice(None), slice(None, None, -1))
    )
    pd.testing.assert_frame_equal(other.predictions, plain.predictions)


@pytest.mark.parametrize("form", ["all rows", "rows with a value", "series", "sorted series"])
def test_the_folds_of_a_field_stay_with_its_rows(form):
    model, table, _ = example("idem")
    table = table.sample(frac=1, random_state=0).rename(index=str)
    table.iloc[::7, table.columns.get_loc("z")] = np.nan
    folds = table["s1"] > 0.5
    given = {"all rows": folds.to_numpy(), "rows with a value": folds[table["z"].notna()].tolist(), "series": folds}
    cells = km.cross_validate(model, table, folds=given.get(form, folds.sort_index()), **AT_START).predictions
    assert len(cells) == table["z"].count() and cells["split"].equals(cells["s1"] > 0.5)


def test_values_without_a_fold_are_counted():
    with pytest.warns(km.KalmanacWarning, match="60 of 100 values have no fold"):
        assert len(km.cross_validate(LEVEL, FLOW, folds=FLOW[30:70] % 2).predictions) == 40


@pytest.mark.parametrize("name", ["y", "mean", "split", "series", "scale"])
def test_a_coordinate_keeps_its_values_whatever_its_name(name):
    _, table, _ = example("idem")
    model = km.IDEM(km.idem.Cosine(4), coordinates=[name])
    checked = km.cross_validate(model, table.rename(columns={"s1": name}), origins=1, **AT_START)
    cells, last = checked.predictions, table[table["time"] == 15]
    assert_allclose(cells[[name if name == "series" else f"{name}_", "y"]], last[["s1", "z"]])
    assert km.compare([checked, checked])["delta"].tolist() == [0, 0]


def test_parameters_and_models_keep_their_values_whatever_their_names():
    def build(params):
        return km.StateSpace(0.5, params["status"], 1.0, 1.0, obs_intercept=params["split"] + params["cv_crps"])

    start = {"status": 2.0, "split": 900.0, "cv_crps": 3.0}
    model = km.Custom(build, start)
    fits = km.cross_validate(model, FLOW, origins=1, **AT_START).fits
    assert fits.index.tolist() == [1969] and fits[["status_", "split_"]].iloc[0].tolist() == [2, 900]
    assert fits["status"].item().startswith("not converged")
    with pytest.raises(km.KalmanacError, match="Rename the parameter 'cv_crps'"):
        km.fit_many(model, {"nile": FLOW}, origins=1)
    many = km.fit_many(LEVEL, {"nile": FLOW}, origins=2)
    assert km.compare({"best": many}).iloc[0].to_dict() == {"best_": many.table["cv_crps"].item(), "best": "best_"}


@pytest.mark.parametrize("splits", [{"folds": 100_000}, {"folds": np.arange(100_000)}, {"origins": 90_000}])
def test_so_many_fits_that_they_would_not_end_are_refused(splits):
    with pytest.raises(km.KalmanacError, match=f"at most 10,000 {next(iter(splits))} for data of 100,000 values"):
        km.cross_validate(LEVEL, np.random.default_rng(0).normal(size=100_000), **splits)
