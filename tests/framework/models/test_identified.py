"""Components and series that the data could not tell apart, or say nothing of; and cycles at uneven times."""

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac import components as c
from kalmanac.base.checkpoint import Checkpoint

HOURS = np.arange(600)
DAILY, WEEKLY = np.sin(2 * np.pi * HOURS / 24), np.cos(2 * np.pi * HOURS / 168)
LOAD = DAILY + WEEKLY + np.random.default_rng(0).normal(0, 0.2, 600)


def waves(periods):
    angles = 2 * np.pi * HOURS[:, None] / np.array(periods)
    return np.column_stack([np.cos(angles), np.sin(angles)])


@pytest.mark.parametrize("time", ["discrete", "continuous"])
def test_a_wave_that_two_seasons_share_stays_with_the_shorter(time, tmp_path):
    seasons = [c.Seasonal(168, 15, var=0), c.Seasonal(24, 2, var=0)]
    fit = km.Additive([*seasons, c.Noise()], time=time).fit(pd.Series(LOAD))
    daily, weekly = waves([24, 12]), waves([168 / k for k in range(1, 16) if k not in (7, 14)])
    effects = np.linalg.lstsq(np.column_stack([daily, weekly]), LOAD)[0]
    fit.save(tmp_path / "fit")
    for each in (fit, km.load(tmp_path / "fit")):
        parts = each.tables()["components"]
        np.testing.assert_allclose(parts["seasonal_24"], daily @ effects[:4], atol=1e-8)
        np.testing.assert_allclose(parts["seasonal_168"], weekly @ effects[4:], atol=1e-8)


@pytest.mark.parametrize("seasonal", [[4, 12], [12, {"period": 4, "harmonics": 2}], [4, 6], [3, 4, 12]])
def test_whole_seasons_that_overlap_are_told_apart(seasonal):
    y = np.random.default_rng(1).normal(size=96).cumsum() + np.tile(np.arange(12.0), 8)
    fit = km.Structural(seasonal=seasonal).fit(y)
    assert fit.states.status == "ok"
    assert len(fit.system.states) == (8 if seasonal == [4, 6] else 12)  # one for each distinct pattern
    assert km.fit_many(fit.model, y[None, :, None]).table["loglik"].item() == pytest.approx(fit.loglik, abs=1e-4)


def test_a_season_of_other_series_takes_no_wave_away():
    model = km.Additive([c.Seasonal(24, 1, var=0, series="a"), c.Seasonal(168, 7, var=0, series="b"), c.Noise()])
    fit = model.fit(pd.DataFrame({"a": LOAD - WEEKLY, "b": LOAD}))
    assert np.abs(fit.states.signal_mean["b"] - DAILY - WEEKLY).max() < 0.15


@pytest.mark.parametrize("without", [[0], [4], [1, 2, 3], "x"])
def test_harmonics_to_leave_out_are_checked(without):
    with pytest.raises(km.errors.ModelError, match="without"):
        c.Seasonal(12, 3, without=without)


@pytest.fixture
def one_empty():
    rng = np.random.default_rng(0)
    level = 3 + 0.1 * rng.normal(size=40).cumsum()
    return pd.DataFrame({"a": rng.poisson(np.exp(level)), "b": rng.poisson(np.exp(level / 2)), "c": np.nan})


@pytest.mark.parametrize(
    "model",
    [
        km.Additive([c.Level(shared=True), c.Noise()]),
        km.Additive([c.Level(shared=True)], "poisson"),
        km.Additive([c.Matern(), c.Noise(var=1.0)], time="continuous"),
        km.MARSS(Z="onestate", R="diagonal and equal"),
    ],
    ids=repr,
)
def test_a_series_without_data_gets_no_forecast_from_start_values(model, one_empty):
    with pytest.warns(km.KalmanacWarning) as said:
        fit = model.fit(one_empty)
    assert any("'c' have no data" in str(each.message) for each in said)
    forecast = fit.forecast(2)
    for table in (forecast.mean, *forecast.interval(), fit.states.signal_mean, pd.DataFrame(fit.paths(2, 5)[0])):
        assert table.isna().all().tolist() == table.isna().any().tolist() == [False, False, True]


def test_a_series_without_data_or_parameters_of_its_own_is_forecast(one_empty):
    model = km.Additive([c.Level(loadings=[1, 0.25, 2]), c.Noise(var=4.0)])
    mean = model.fit(one_empty).forecast(1).mean
    assert mean["c"].item() == pytest.approx(2 * mean["a"].item())


def track(enters_design):
    def build(params, columns):
        quality = columns["quality"].to_numpy()[:, None, None]
        design = np.where(quality > 5, 2.0, 1.0) if enters_design else 1.0
        return km.LinearSDE(-0.1, params["push"], design=design, obs_cov=quality)

    rng = np.random.default_rng(0)
    times, quality = np.sort(rng.uniform(0, 50, 40)), rng.choice([1.0, 9.0], 40)
    table = pd.DataFrame({"x": 5 * np.sin(times / 9) + rng.normal(size=40), "quality": quality}, times)
    return km.Custom(build, {"push": km.parameters.Positive(1.0)}, ["quality"], time="continuous").fit(table)


def test_a_prediction_asks_only_for_the_covariates_that_it_needs():
    fit, times = track(enters_design=False), [3.0, 20.5, 60.0]
    pd.testing.assert_frame_equal(
        fit.predict(times).to_frame(), fit.predict(times, covariates={"quality": 4}).to_frame()
    )
    with pytest.raises(km.errors.DataError, match="quality"):
        fit.predict(times, noise=True)
    with pytest.raises(km.errors.DataError, match="quality"):
        track(enters_design=True).predict(times)


def star(period, seed):
    """A wave seen on 120 of 400 nights."""
    rng = np.random.default_rng(seed)
    times = 2458000 + np.sort(rng.choice(400, 120, replace=False) + rng.uniform(0.1, 0.4, 120))
    return pd.Series(15 + 0.3 * np.sin(2 * np.pi * times / period) + 0.05 * rng.normal(size=120), times)


@pytest.mark.parametrize("period", [0.57, 3.7, 23.0])
@pytest.mark.parametrize("options", [{}, {"damped": False}, {"period_bounds": (0.2, 50)}], ids=str)
def test_a_plain_wave_at_uneven_times_is_found(period, options):
    model = km.Additive([c.Level(var=0), c.Cycle(**options), c.Noise()], time="continuous")
    assert model.fit(star(period, 1)).params["cycle_period"] == pytest.approx(period, rel=0.01)


def test_two_waves_beside_a_wandering_level_are_found():
    y = star(3.7, 2)
    steps = np.random.default_rng(3).normal(0, 0.03, 120) * np.sqrt(np.diff(y.index, prepend=y.index[0]))
    y += 0.15 * np.sin(2 * np.pi * y.index / 9.1) + steps.cumsum()
    params = km.Additive([c.Level(), c.Cycle(), c.Cycle(), c.Noise()], time="continuous").fit(y).params
    assert sorted(params[["cycle_period", "cycle_2_period"]]) == pytest.approx([3.7, 9.1], rel=0.01)


def test_a_checkpoint_with_fewer_starts_resumes_them(tmp_path):
    kept = Checkpoint(tmp_path / "kept")
    kept.put("ascent", [np.ones((2, 3))])
    assert kept.get_first_rows("ascent", np.zeros((3, 3)))[:, 0].tolist() == [1, 1, 0]
    with pytest.raises(km.errors.StorageError, match="damaged"):
        kept.get_first_rows("ascent", np.zeros((1, 3)))
