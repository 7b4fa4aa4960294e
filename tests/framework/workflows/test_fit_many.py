import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import kalmanac as km


def local_level(params):
    return km.StateSpace(transition=[[1.0]], state_cov=[[params["q"]]], design=[[1.0]], obs_cov=[[params["r"]]])


POSITIVE = {"start": 1.0, "constraint": "positive"}
MODELS = {
    "structural": km.Structural(),
    "arima": km.ARIMA(order=(0, 1, 1)),
    "marss": km.MARSS(),
    "dfa": km.DFA(),
    "custom": km.Custom(local_level, {"q": POSITIVE, "r": POSITIVE}),
}
LEVEL = MODELS["structural"]


def first(panel, count):
    return dict(list(panel.items())[:count])


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_each_row_is_the_fit_of_its_series_alone(model, ragged):
    panel = first(ragged, 3)
    fits = km.fit_many(model, panel, restarts=2, seed=3, forecast=2)
    for key, series in panel.items():
        alone, row = model.fit(series, restarts=2, seed=3), fits.table.loc[key]
        assert (row["status"], row["n_obs"]) == (alone.status, alone.n_obs)
        assert_allclose([row["loglik"], row["aicc"]], [alone.loglik, alone.aicc], rtol=1e-12)
        assert_allclose(fits.params.loc[key], alone.params, rtol=1e-9)
        expected, found = alone.forecast(2), fits.forecasts.loc[key]
        assert list(found["time"]) == list(expected.mean.index)
        assert_allclose(found[["mean", "se"]], np.c_[expected.mean, expected.se], rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "method"), [("structural", "auto"), ("arima", "auto"), ("marss", "auto"), ("marss", "lbfgs")]
)
def test_the_chunk_size_changes_no_bit(kind, method, ragged):
    panel = first(ragged, 8)
    tables = [
        km.fit_many(MODELS[kind], panel, method=method, restarts=2, chunk_size=size).table for size in (1, 3, 100)
    ]
    for table in tables[1:]:
        assert_frame_equal(table, tables[0], check_exact=True)


def test_counts_get_the_fits_that_they_would_get_alone():
    rng, model = np.random.default_rng(2), km.Structural(family="poisson")
    panel = {steps: rng.poisson(np.exp(2 + 0.2 * rng.normal(size=steps).cumsum())) for steps in (30, 35)}
    table = km.fit_many(model, panel | {"bad": np.array([1, 2, -3.5, 4])}, draws=200).table
    assert "must be a whole number" in table.loc["bad", "status"]
    for key, counts in panel.items():
        assert_allclose(table.loc[key, "loglik"], model.fit(counts, draws=200).loglik, rtol=1e-9)


def test_every_form_of_a_long_panel_gives_the_same_fits(ragged, long, tmp_path):
    expected = km.fit_many(LEVEL, ragged).table
    long.to_csv(tmp_path / "long.csv", index=False)
    long.to_parquet(tmp_path / "long.parquet")
    long.set_axis(np.arange(len(long)) ** 2).to_parquet(tmp_path / "stored row numbers.parquet")
    long.to_parquet(tmp_path / "by shop", partition_cols=["shop"])
    long.assign(decade=long["year"] // 10).to_parquet(tmp_path / "by decade", partition_cols=["decade"])
    long.astype({"shop": "category"}).set_index("year").to_parquet(tmp_path / "indexed.parquet")
    found = [km.fit_many(LEVEL, path, group="shop", chunk_size=10) for path in sorted(tmp_path.iterdir())]
    tables = long, long.set_index(["shop", "year"]), km.read_table(tmp_path / "long.csv", group="shop")
    for fits in [*found, *(km.fit_many(LEVEL, table) for table in tables)]:
        assert fits.table.index.name == "shop"
        assert_frame_equal(fits.table.loc[list(ragged)].set_axis(expected.index), expected, check_exact=True)


def test_an_array_and_a_table_of_columns_agree():
    y = np.random.default_rng(0).normal(size=(3, 3 * 10, 1)).cumsum(axis=1)
    wide = pd.DataFrame(y[:, :, 0].T, pd.period_range("2000-01", periods=30, freq="M"), list("abc"))
    by_array, by_column = km.fit_many(LEVEL, y, forecast=1), km.fit_many(LEVEL, wide, forecast=1)
    assert_frame_equal(by_array.table.set_axis(by_column.table.index), by_column.table)
    assert list(by_column.table.index) == list("abc")
    assert set(by_column.forecasts["time"]) == {pd.Period("2002-07")}
    assert set(by_array.forecasts["time"]) == {31}


def test_only_the_bad_series_are_flagged(ragged):
    good = first(ragged, 4)
    bad = {
        "infinite": np.array([1.0, np.inf, 2.0, 3.0]),
        "empty": np.full(9, np.nan),
        "short": np.array([1.0, 2.0]),
        "wide": np.ones((30, 2)),
        "constant": np.ones(30),
    }
    fits = km.fit_many(LEVEL, good | bad, forecast=1, chunk_size=2)
    assert_frame_equal(fits.table.loc[list(good)], km.fit_many(LEVEL, good).table)
    for key, cause in zip(
        bad, ["infinite", "no observed value", "needs at least 3", "columns", "unbounded"], strict=True
    ):
        assert cause in fits.table.loc[key, "status"]
    assert fits.status == "4 of 9 series converged, 4 failed"
    assert set(fits.forecasts.index) == {*good, "constant"}


def test_a_mistyped_time_fails_its_own_series_only(long):
    table = long.copy()
    table.loc[len(table) - 1, "year"] = 20_190_000
    statuses = km.fit_many(LEVEL, table).table["status"]
    assert "mistyped" in statuses.pop(table["shop"].iloc[-1])
    assert statuses.str.startswith("converged").all()


def test_covariates_may_be_shared_own_or_in_the_table():
    rng = np.random.default_rng(1)
    model, price = km.ARIMA(order=(1, 0, 0), regressors=["price"]), pd.DataFrame({"price": rng.normal(size=43)})
    panel = {key: 2 * price["price"][:steps] + rng.normal(size=steps) for key, steps in (("a", 40), ("b", 30))}
    panel = {key: series.rename("y") for key, series in panel.items()}
    rows = {key: price[: len(series) + 3].assign(y=series) for key, series in panel.items()}
    long = pd.concat(rows, names=["id", "time"]).reset_index()
    for fits in (
        km.fit_many(model, panel, covariates=price, forecast=3),
        km.fit_many(model, panel, covariates=dict.fromkeys(panel, price), forecast=3),
        km.fit_many(model, long, forecast=3),
    ):
        for key, series in panel.items():
            assert_allclose(fits.forecasts.loc[key, "mean"], model.fit(series, price).forecast(3).mean, rtol=1e-7)
    assert "do not cover" in km.fit_many(model, panel, covariates=price, forecast=4).table.loc["a", "status"]


def test_held_out_steps_are_scored_and_then_used_to_forecast(ragged):
    key, series = next(iter(ragged.items()))
    fits, alone = km.fit_many(LEVEL, first(ragged, 3), holdout=5, forecast=2), LEVEL.fit(series.iloc[:-5])
    for name, value in alone.forecast_score(series.iloc[-5:]).items():
        assert_allclose(fits.table.loc[key, f"holdout_{name}"], value)
    assert_allclose(fits.forecasts.loc[key, "mean"], alone.append(series.iloc[-5:]).forecast(2).mean)


@pytest.mark.parametrize("kind", ["structural", "marss", "dfa"])
def test_a_pooled_fit_is_the_fit_to_replicates(kind, ragged):
    together = MODELS[kind].fit(ragged)
    for size in (5, 100):
        pooled = km.fit_many(MODELS[kind], ragged, pooled=True, chunk_size=size)
        assert pooled.converged
        assert_allclose([pooled.loglik, pooled.aicc], [together.loglik, together.aicc], rtol=1e-9)
        assert_allclose(pooled.params, together.params, rtol=1e-3)


def test_the_device_gives_the_host_s_fits(stand_in, ragged):
    on_device = km.fit_many(LEVEL, first(ragged, 3), backend="cupy")
    assert stand_in.total() > 0
    assert_allclose(on_device.table["loglik"], km.fit_many(LEVEL, first(ragged, 3)).table["loglik"], rtol=1e-9)


def test_an_interrupted_run_fits_only_what_is_left(long, tmp_path):
    def stop(done, total):
        if done >= 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        km.fit_many(LEVEL, long, forecast=2, output=tmp_path, chunk_size=5, progress=stop)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("table/*.parquet")}
    min(written).unlink()  # as if the process had died between a part's forecasts and its table
    del written[min(written)]
    counts = []
    fits = km.fit_many(LEVEL, long, forecast=2, output=tmp_path, chunk_size=7, progress=lambda n, _: counts.append(n))
    assert counts[0] == 5 * len(written) > 0
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in written.items())
    expected = km.fit_many(LEVEL, long, forecast=2)
    assert_frame_equal(fits.table, expected.table)
    assert_frame_equal(fits.forecasts, expected.forecasts)
    assert list(pd.read_parquet(tmp_path / "table")["shop"]) == list(expected.table.index)
    assert len(pd.read_parquet(tmp_path / "forecasts")) == 2 * 24


def test_a_folder_of_other_results_is_refused(long, tmp_path):
    km.fit_many(LEVEL, long, output=tmp_path)
    for changes in ({"panel": long.assign(sales=long["sales"] + 1e-9)}, {"model": MODELS["arima"]}, {"seed": 1}):
        with pytest.raises(km.KalmanacError, match="other data, another model or other options"):
            km.fit_many(**{"model": LEVEL, "panel": long} | changes, output=tmp_path)


@pytest.mark.parametrize(
    ("panel", "options", "message"),
    [
        (np.zeros((5, 20)), {}, r"\(N, T, n\)"),
        ({}, {}, "no series"),
        ({"a": np.full(5, np.nan)}, {}, "No series can be fitted.*no observed value"),
        (np.ones((2, 9, 1)), {"chunk_size": 0}, "chunk_size"),
        (np.ones((2, 9, 1)), {"group": "id"}, "for a table or a file"),
        (np.arange(18.0).reshape(2, 9, 1), {"pooled": True, "method": "em"}, "summed gradient"),
        ("absent.parquet", {"group": "id"}, "no file"),
    ],
)
def test_bad_input_is_named(panel, options, message):
    with pytest.raises(km.KalmanacError, match=message):
        km.fit_many(LEVEL, panel, **options)


def test_a_short_series_gets_the_same_bits_beside_a_very_long_one():
    short, long = (np.random.default_rng(0).normal(size=(2, steps)).cumsum(axis=1)[0] for steps in (40, 4200))
    together, alone = (km.fit_many(km.Structural(), panel).table for panel in ({"a": short, "b": long}, {"a": short}))
    pd.testing.assert_series_equal(together.loc["a"], alone.loc["a"], check_exact=True)
