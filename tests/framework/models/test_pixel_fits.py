"""Whole fits of pixels with default options: what they recover, how they forecast, and how they are run."""

import numpy as np
import pandas as pd
import pytest
import xarray
from distributed import Client
from scipy.ndimage import gaussian_filter, shift

import kalmanac as km
from support.pixels import model_with, rows_of

KERNEL = {"amplitude": 0.29, "width": 1.0, "offset_x": -6.3, "offset_y": 2.4}
TRUTH = KERNEL | {"process_var": 1.0, "process_range": 3.0, "process_smoothness": 1.0, "obs_var": 0.2, "beta": 5.0}
FIELD = km.IDEM(km.idem.Pixels((48, 40)), bounds=[[0, 47], [0, 39]])


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_a_fast_flow_is_found_from_the_pilot_and_the_truth_is_within_the_errors(missing, monkeypatch):
    monkeypatch.setattr("kalmanac.engines.matrix_free.objective._PILOT_VALUES", 1)
    rows, stages = FIELD.simulate(TRUTH, 14).y.sample(frac=1 - missing, random_state=0), set()
    fit = km.IDEM("pixels").fit(rows[rows["time"] <= 12], progress=lambda stage, *_: stages.add(stage))
    assert fit.converged and "pilot" in stages
    assert ((fit.params - pd.Series(TRUTH)) / fit.std_errors()).abs().max() < 3.5
    assert fit.forecast_score(rows[rows["time"] > 12])["coverage"] == pytest.approx(0.95, abs=0.02)
    assert ("mc_se" in fit.summary().params) == ("Monte Carlo" in str(fit.summary())) == bool(missing)


def test_a_blob_that_is_nothing_like_the_process_noise_does_not_bias_the_kernel():
    x, y, t = np.arange(40)[:, None], np.arange(32), np.arange(8)[:, None, None]
    spread = 30 + 0.8 * t
    blob = 300 / spread * 0.97**t * np.exp(-((x - 10 - 2.5 * t) ** 2 + (y - 20 + t) ** 2) / spread)
    noisy = blob + np.random.default_rng(0).normal(0, 0.1, blob.shape)
    fit = km.IDEM("pixels").fit(xarray.DataArray(noisy, {"time": range(8), "x": range(40), "y": range(32)}))
    found = [*fit.params[["offset_x", "offset_y", "width"]], fit.params["amplitude"] * np.pi * fit.params["width"]]
    assert fit.converged and found == pytest.approx([-2.5, 1, 0.8, 0.97], abs=0.06)


def test_one_gap_changes_a_fit_by_little_and_simulations_look_like_the_data():
    rows = FIELD.simulate(TRUTH, 5).y
    whole = km.IDEM("pixels").fit(rows)
    holed = km.IDEM("pixels").fit(rows.drop(4000), start=whole.params)
    assert holed.converged and 0 < holed.loglik - whole.loglik < 4
    assert ((holed.params - whole.params) / whole.std_errors()).abs().max() < 0.3
    assert whole.simulate().y.query("time == 1")["z"].std() == pytest.approx(rows["z"].std(), rel=0.3)


def test_other_units_give_the_same_fit():
    rows = FIELD.simulate(TRUTH, 5).y
    plain = km.IDEM("pixels").fit(rows)
    moved = km.IDEM("pixels").fit(rows.assign(s1=5e6 + 1e3 * rows["s1"], s2=1e3 * rows["s2"], z=1e-9 * rows["z"]))
    assert moved.converged and moved.loglik + len(rows) * np.log(1e-9) == pytest.approx(plain.loglik, abs=1e-4)
    assert moved.params["offset_x"] == pytest.approx(1e3 * plain.params["offset_x"], rel=1e-5)


@pytest.mark.parametrize("acceleration", [0.0, 0.15])
def test_forecasts_follow_a_flow_that_has_drifted_and_no_other(acceleration):
    rng = np.random.default_rng(0)
    frames = [8 * gaussian_filter(rng.normal(size=(32, 32)), 1.5, mode="wrap")]
    for step in range(12):
        news = gaussian_filter(rng.normal(size=(32, 32)), 1.0, mode="wrap")
        frames.append(0.97 * shift(frames[-1], (0.5 + acceleration * step, -1), mode="grid-wrap") + news)
    frames = xarray.DataArray(frames, {"time": range(13), "x": range(32), "y": range(32)})
    fit = km.IDEM("pixels", km.idem.Cosine(2)).fit(frames[:12], tol=1e-3)
    steady = km.IDEM("pixels", km.idem.Cosine(2)).fit(frames[:12], start=fit.params, max_iter=0)
    ratio = fit.forecast_score(frames[12:])["rmse"] / steady.forecast_score(frames[12:])["rmse"]
    assert ratio < 0.85 if acceleration else ratio == 1
    assert ("drifted" in str(fit.summary())) == (len(fit.plot("flow").axes[0].collections) == 2) == bool(acceleration)


def test_draws_and_restarts_depend_on_the_seed_alone_and_resume(tmp_path, monkeypatch):
    monkeypatch.setattr("kalmanac.base.checkpoint._SECONDS_BETWEEN_WRITES", 0)
    model, rows, options = model_with("constant"), rows_of("constant", "clouds", steps=4), {"restarts": 1, "draws": 4}
    alone = model.fit(rows, **options)
    with Client(
        processes=True, n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0", set_as_default=False
    ) as client:
        pd.testing.assert_series_equal(model.fit(rows, client=client, **options).params, alone.params, check_exact=True)

    def interrupt(stage, *_):
        if stage == "restarts":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        model.fit(rows, checkpoint=tmp_path / "kept", progress=interrupt, **options)
    stages = []
    resumed = model.fit(rows, checkpoint=tmp_path / "kept", progress=lambda stage, *_: stages.append(stage), **options)
    assert "restarts" not in stages and stages.count("mcem") < 2
    assert resumed.converged and resumed.loglik == pytest.approx(alone.loglik, abs=0.1)


def test_the_radar_is_forecast_far_better_than_by_its_last_frame(shared):
    radar = xarray.load_dataarray(shared / "data" / "finland_radar.nc")[18:25, 64:192, 64:192]
    score = km.IDEM("pixels").fit(radar[:6]).forecast_score(radar[6:])
    assert score["rmse"] < 0.62 * float(np.sqrt(((radar[6] - radar[5]) ** 2).mean())) and 0.9 < score["coverage"] < 0.99


def test_wrens_are_fitted_as_counts_and_forecast_better_than_by_their_mean(shared):
    counts = pd.read_csv(shared / "data" / "carolina_wren.csv")
    early, late = counts[counts["time"] <= 2011], counts[counts["time"] > 2011]
    fit = km.IDEM(family="negative_binomial", geographic=True).fit(early, draws=200)
    assert (fit.std_errors().drop(["amplitude", "width"]) > 0).all()
    score = fit.forecast_score(late)
    assert fit.converged and score["rmse"] < 0.8 * late["z"].std() and 0.9 < score["coverage"] < 0.99
