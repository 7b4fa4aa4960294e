"""MASE and the scaled CRPS are what their definitions say, and no score or ranking depends on the units."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import kalmanac as km
from kalmanac import components as c
from support.examples import example
from support.plugin import Walk

FLOW = km.dataset("nile")["flow"].astype(float)
WITHOUT_UNITS = ["mase", "scaled_crps", "coverage"]
RANDOM_WALK = km.ARIMA((0, 1, 0))


def walks(seed, steps=50, names="abc"):
    rng = np.random.default_rng(seed)
    common = rng.normal(size=steps).cumsum()
    return pd.DataFrame({name: 100 + common + rng.normal(size=steps) for name in names})


def mean_change(series):
    return series.dropna().diff().abs().mean()


def crps_by_quadrature(mean, sd, y):
    normal = stats.norm(mean, sd)
    below = integrate.quad(lambda x: normal.cdf(x) ** 2, min(y, mean) - 9 * sd, y)[0]
    return below + integrate.quad(lambda x: normal.sf(x) ** 2, y, max(y, mean) + 9 * sd)[0]


def test_the_scaled_scores_of_a_random_walk_follow_from_their_definitions():
    errors, crps = [], []
    for origin in range(95, 100):
        past, actual = FLOW.iloc[:origin], FLOW.iloc[origin]
        sd = np.sqrt((past.diff() ** 2).mean())
        errors.append(abs(actual - past.iloc[-1]) / mean_change(past))
        crps.append(crps_by_quadrature(past.iloc[-1], sd, actual) / mean_change(past))
    expected = [np.mean(errors), np.mean(crps)]
    assert_allclose(
        km.cross_validate(RANDOM_WALK, FLOW, origins=5).scores.loc[1, ["mase", "scaled_crps"]], expected, 1e-5
    )
    many = km.fit_many(RANDOM_WALK, {"nile": FLOW}, origins=5).table
    assert_allclose(many[["cv_mase", "cv_scaled_crps"]].iloc[0], expected, 1e-5)


def test_held_out_values_are_scaled_by_the_changes_of_their_own_series_across_gaps():
    y = walks(0, names="ab") * [1, 1000]
    y.iloc[[3, 4, 20], 0] = np.nan
    model, past, later = km.Structural(correlated=False), y[:-4], y[-4:]
    fit = model.fit(past)
    ahead, scale = fit.forecast(4), past.apply(mean_change)
    crps = np.vectorize(crps_by_quadrature)(ahead.mean, ahead.se, later) / scale.to_numpy()
    expected = [((later - ahead.mean).abs() / scale).to_numpy().mean(), crps.mean()]
    scores = fit.forecast_score(later, scaled=True)
    assert_allclose([scores["mase"], scores["scaled_crps"]], expected, 1e-6)
    assert_allclose(
        km.fit_many(model, {"y": y}, holdout=4).table[["holdout_mase", "holdout_scaled_crps"]], [expected], 1e-4
    )


def test_a_field_is_scaled_by_the_changes_at_its_sites_or_else_by_its_spread():
    model, table, _ = example("idem")
    past = table[table["time"] < 15]
    scale = km.cross_validate(model, table, origins=1).predictions["scale"]
    assert_allclose(scale, (past["z"] - past["z"].mean()).abs().mean())
    table = table.assign(s1=np.tile(np.linspace(0, 1, 30), 15))
    past, later = table[table["time"] < 15], table[table["time"] == 15]
    checked = km.cross_validate(model, table, origins=1, max_iter=0)
    assert_allclose(checked.predictions["scale"], past.groupby("s1")["z"].diff().abs().mean())
    held_out = model.fit(past, max_iter=0).forecast_score(later, scaled=True)
    assert held_out == pytest.approx(checked.scores.loc[1, list(held_out)].to_dict())


MODELS = {
    "dfa": km.DFA(),
    "structural": km.Structural(correlated=False),
    "continuous": km.Additive([c.Level(), c.Noise()], time="continuous"),
    "gamma": km.Structural(family="gamma", correlated=False),
}


@pytest.mark.parametrize("splits", [{"origins": 3, "horizon": 2}, {"folds": 3}], ids=["origins", "folds"])
@pytest.mark.parametrize(("seed", "name"), enumerate(MODELS))
def test_each_series_may_have_any_units(seed, name, splits):
    y, units = (
        walks(seed, names="ab"),
        pd.Series(10.0 ** np.random.default_rng(seed).uniform([-9, 9], [-3, 14]), [*"ab"]),
    )
    options = splits | ({"draws": 0} if name == "gamma" else {})
    plain, other = (km.cross_validate(MODELS[name], each, **options) for each in (y, y * units))
    assert_allclose(other.scores[WITHOUT_UNITS], plain.scores[WITHOUT_UNITS], rtol=2e-3)
    unit, with_units = units[plain.predictions["series"]].to_numpy(), ["mean", "se", "lower", "upper", "scale"]
    assert_allclose(other.predictions[with_units].div(unit, axis=0), plain.predictions[with_units], rtol=2e-3)
    assert_allclose(other.predictions["log_score"] + np.log(unit), plain.predictions["log_score"], atol=5e-3)


def test_a_dfa_under_a_family_is_scored_in_the_units_of_the_data():
    z_scores = walks(1) / 4 - 25
    units = {"mean": 7e12, "sd": 3e11}
    plain = km.cross_validate(km.DFA(family="gaussian"), z_scores, origins=2, draws=0)
    other = km.cross_validate(km.DFA(family="gaussian", standardize=units), 7e12 + 3e11 * z_scores, origins=2, draws=0)
    assert_allclose(other.scores[["rmse", "crps"]] / 3e11, plain.scores[["rmse", "crps"]], rtol=1e-3)


def test_a_field_may_have_any_units():
    model, table, _ = example("idem")
    model = replace(model, initial_var=None)
    plain, other = (km.cross_validate(model, each, origins=1) for each in (table, table.assign(z=1e12 * table["z"])))
    assert_allclose(other.scores[WITHOUT_UNITS], plain.scores[WITHOUT_UNITS], rtol=1e-3)


def test_dynamics_that_bend_the_data_are_not_scored_as_if_they_stretched_them():
    @dataclass(frozen=True)
    class OfRoots(Walk):
        def dynamics(self, series):
            dynamics = super().dynamics(series)
            dynamics.prepare = np.sqrt
            return dynamics

    with pytest.raises(km.KalmanacError, match="does more than shift and stretch"):
        km.cross_validate(OfRoots(), FLOW, origins=2)


def drifting_panel(seed):
    """Three series that drift, and one whose growth has stopped."""
    rng = np.random.default_rng(seed)
    panel = pd.DataFrame({name: (rng.normal(size=50) + 1.5).cumsum() for name in "abc"})
    return panel.assign(big=np.minimum(np.arange(50.0), 35) + rng.normal(size=50))


@pytest.mark.parametrize("seed", range(2))
def test_the_largest_series_does_not_decide_a_comparison(seed):
    models = {slope: km.Structural(slope=slope, correlated=False) for slope in ("none", "fixed")}
    panels = [drifting_panel(seed) * [1, 1, 1, unit] for unit in (1, 1e6)]
    checked = [{name: km.cross_validate(model, y, 4, 8) for name, model in models.items()} for y in panels]
    plain, other = (km.compare(each)[["scaled_crps", "mase", "delta", "se"]] for each in checked)
    pd.testing.assert_frame_equal(other, plain, rtol=1e-3)
    assert plain.index[0] == "fixed" and km.compare(checked[1], "crps").index[0] == "none"
    cells = {name: each.predictions for name, each in checked[0].items()}
    differences = (cells["none"]["crps"] - cells["fixed"]["crps"]) / cells["none"]["scale"]
    assert plain.loc["none", "delta"] == pytest.approx(differences.mean())

    together = [
        {name: km.fit_many(model, {"all": y}, origins=8, horizon=4) for name, model in models.items()} for y in panels
    ]
    for fits in together:
        assert_allclose(km.compare(fits).loc["all", list(plain.index)].astype(float), plain["scaled_crps"], rtol=1e-3)


def test_a_series_that_has_not_changed_has_no_scale_and_says_so():
    y = pd.Series([3.0] * 6 + [4, 2, 5, 3])
    with pytest.warns(km.KalmanacWarning, match="1 of 4 values are left out of mase.*has not changed"):
        checked = km.cross_validate(
            km.ARIMA((0, 0, 0)), y, origins=4, start={"mean": 3, "innovation_var": 1}, max_iter=0
        )
    assert checked.scores["mase"].item() == pytest.approx(np.mean([1 / (1 / 6), 2 / (3 / 7), 0]))


def test_a_result_that_was_saved_without_scales_is_still_compared():
    checked = [km.cross_validate(model, walks(0), origins=3) for model in (km.DFA(), km.Structural(correlated=False))]
    cells = {name: column for name, column in checked[0]._cells.items() if name != "scale"}
    stored = replace(checked[0], _cells=cells)
    assert stored.scores["mase"].isna().all()
    with pytest.warns(km.KalmanacWarning, match="depends on the units"):
        assert km.compare([stored, checked[1]])["delta"].equals(km.compare(checked, "crps")["delta"])
    with pytest.raises(km.KalmanacError, match="no mase: some results were stored"):
        km.compare([stored, checked[1]], "mase")
