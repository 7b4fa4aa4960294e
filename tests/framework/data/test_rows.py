"""Whatever comes with the rows of y stays with them, however they are ordered or thinned."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kalmanac as km
from kalmanac import components as c
from kalmanac.data import observe

STEPS = 24
AXES = {
    "months": pd.period_range("2000-01", periods=STEPS, freq="M"),
    "days": pd.date_range("2021-03-20", periods=STEPS, freq="D", tz="Europe/Paris"),
    "years": pd.Index(np.arange(1990, 1990 + STEPS)),
    "texts": pd.period_range("2000-01", periods=STEPS, freq="M").astype(str),
}
FORMS = {
    "array": lambda x: x.to_numpy(),
    "list": lambda x: x.tolist(),
    "dict": lambda x: {"x": x.to_numpy()},
    "numbered table": lambda x: pd.DataFrame({"x": x.to_numpy()}),
    "table": lambda x: x.to_frame(),
    "table in order": lambda x: x.to_frame().sort_index(),
    "dict of a series in another order": lambda x: {"x": x.sample(frac=1, random_state=1)},
    "xarray": lambda x: xr.DataArray(x.to_numpy(), dims="time", name="x"),
}
LEVEL = {"irregular_var": 0.2, "level_var": 0.5}


@pytest.fixture(autouse=True)
def skipped_times_are_expected():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y skips [0-9]")
        yield


@pytest.fixture(params=["reversed", "shuffled", "thinned", "thinned and shuffled"])
def disorder(request):
    """The rows that are given, in their order. The first two and the last stay, so that the axis does."""
    rng = np.random.default_rng(len(request.param))
    rows = np.arange(STEPS)
    if "thinned" in request.param:
        rows = np.delete(rows, rng.choice(rows[2:-1], 5, replace=False))
    return rng.permutation(rows) if "shuffled" in request.param else rows[::-1] if request.param == "reversed" else rows


def table_on(index, seed=0):
    rng = np.random.default_rng(seed)
    x, effort = rng.normal(size=len(index)), rng.uniform(1, 50, len(index)).round()
    y = rng.normal(size=len(index)).cumsum() + 3 * x
    return pd.DataFrame({"y": y, "x": x, "effort": effort, "count": rng.binomial(effort.astype(int), 0.4)}, index)


def with_gaps(column, rows):
    """The same values in order, with NaN in place of the rows that are not given."""
    return column.where(np.isin(np.arange(len(column)), rows))


@pytest.mark.parametrize("axis", AXES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("continuous", [False, True])
def test_each_covariate_stays_with_its_value(disorder, axis, form, continuous):
    table = table_on(AXES[axis])
    given = table.iloc[disorder]
    data = observe(given["y"], FORMS[form](given["x"]), ["x"], continuous)
    seen = ~np.isnan(data.y[0, :, 0])
    found = np.column_stack([data.y[0, seen, 0], data.covariates[0, : data.steps, 0][seen]])
    np.testing.assert_array_equal(found, table[["y", "x"]].iloc[np.sort(disorder)])
    assert data.steps == (len(disorder) if continuous else STEPS)


def test_rows_of_one_time_keep_their_covariates():
    y = pd.Series([1.0, 2.0, 3.0, 4.0], ["2020-01-05", "2020-01-02", "2020-01-05", "2020-01-02"])
    for covariates in (10 * y.to_numpy(), 10 * y, (10 * y).set_axis(pd.to_datetime(y.index))):
        data = observe(y, covariates, ["x"], continuous=True)
        assert data.y.ravel().tolist() == [2, 4, 1, 3]
        assert data.covariates[0, :, 0].tolist() == [20, 40, 10, 30]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "model",
    [
        km.Structural(regressors=["x"]),
        km.Additive([c.Level(), c.Regression(["x"]), c.Noise()], time="continuous"),
    ],
    ids=["discrete", "continuous"],
)
def test_appended_rows_keep_their_covariates(disorder, form, model):
    table = table_on(pd.date_range("2020-01-01", periods=2 * STEPS))
    first, later = table[:STEPS], table[STEPS:]
    fit, given = model.fit(first[["y", "x"]]), later.iloc[disorder]
    wanted = model.loglik(pd.concat([first["y"], with_gaps(later["y"], disorder)]), fit.params, table[["x"]])
    assert fit.append(given["y"], FORMS[form](given["x"])).loglik == pytest.approx(wanted, rel=1e-9)


def test_replicates_keep_their_covariates(disorder):
    model, tables = km.Structural(regressors=["x"]), {key: table_on(AXES["months"], key) for key in (1, 2)}
    given = {1: tables[1].iloc[disorder], 2: tables[2].iloc[disorder[::-1]]}
    y, covariates = (
        {key: pick(each) for key, each in given.items()} for pick in (lambda t: t["y"], lambda t: t["x"].values)
    )
    wanted = sum(model.loglik(with_gaps(each["y"], disorder), LEVEL, each[["x"]]) for each in tables.values())
    assert model.loglik(y, LEVEL, covariates) == pytest.approx(wanted, rel=1e-9)

    earlier = {key: table_on(AXES["months"] - STEPS, key + 2) for key in tables}
    fit = model.fit({key: each[["y", "x"]] for key, each in earlier.items()})
    in_order = fit.append({key: each[["x"]].assign(y=with_gaps(each["y"], disorder)) for key, each in tables.items()})
    assert fit.append(y, covariates).loglik == pytest.approx(in_order.loglik, rel=1e-9)


def test_a_labelled_batch_is_put_in_order(disorder):
    values = np.random.default_rng(0).normal(size=(2, 3, STEPS, 1))
    y, x = (xr.DataArray(each, {"time": AXES["years"]}, ("member", "time", "series")) for each in values)
    for covariates in (x[:, disorder].to_numpy(), x[:, disorder], x):
        data = observe(y[:, disorder], covariates, ["x"])
        np.testing.assert_array_equal(data.y[:, disorder], values[0][:, disorder])
        np.testing.assert_array_equal(data.covariates[:, disorder], values[1][:, disorder])


@pytest.mark.parametrize(
    "form", [lambda e: e.to_numpy(), lambda e: e, lambda e: e.sort_index(), lambda e: e.to_frame()]
)
@pytest.mark.parametrize(
    ("kind", "argument", "column"),
    [("poisson", "exposure", "count"), ("binomial", "trials", "count"), ("gaussian", "variance", "y")],
)
def test_a_familys_array_stays_with_its_values(disorder, form, kind, argument, column):
    table, params = table_on(AXES["months"]), {"level_var": 0.1}
    named = km.Structural(family={"kind": kind, argument: "effort"})
    wanted = named.loglik(with_gaps(table[column], disorder), params, table[["effort"]], draws=0)
    given = table.iloc[disorder]
    model = km.Structural(family={"kind": kind, argument: form(given["effort"])})
    assert model.loglik(given[column], params, draws=0) == pytest.approx(wanted, rel=1e-9)


def test_a_fit_with_moved_exposures_is_whole(disorder, tmp_path):
    table = table_on(AXES["months"])
    given = table.iloc[disorder]
    fit = km.Structural(family=km.families.Poisson(given["effort"].to_numpy())).fit(given["count"], draws=100)
    rates = fit.tables()["rates"]["observed"].to_numpy()
    np.testing.assert_allclose(rates, with_gaps(table["count"] / table["effort"], disorder))
    assert np.isfinite(fit.simulate().y.to_numpy()[disorder]).all()
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(km.load(tmp_path / "fit").tables()["rates"], fit.tables()["rates"])


def test_exposures_stay_with_their_columns_and_replicates():
    tables, params = [table_on(AXES["months"], seed) for seed in (1, 2)], {"level_var": 0.1}
    counts, efforts = (pd.concat([t[name] for t in tables], axis=1, keys=["a", "b"]) for name in ("count", "effort"))
    alone = [km.Structural(family=km.families.Poisson(t["effort"])).loglik(t["count"], params, draws=0) for t in tables]
    by_name = km.Additive([c.Level(var=0.1)], family=km.families.Poisson(efforts[["b", "a"]]))
    assert by_name.loglik(counts[::-1], {}, draws=0) == pytest.approx(sum(alone), rel=1e-9)
    by_replicate = km.Structural(family=km.families.Poisson(np.stack([efforts[["a"]][::-1], efforts[["b"]]])))
    replicates = {"a": counts["a"][::-1], "b": counts["b"]}
    assert by_replicate.loglik(replicates, params, draws=0) == pytest.approx(sum(alone), rel=1e-9)


@pytest.mark.parametrize("form", ["array", "dict", "numbered table", "table"])
def test_a_long_panel_keeps_its_covariates(disorder, form):
    tables = {key: table_on(AXES["years"], seed) for seed, key in enumerate("ab")}
    parts = [each.iloc[disorder].rename_axis("year").reset_index().assign(id=key) for key, each in tables.items()]
    panel, model = pd.concat(parts, ignore_index=True).sample(frac=1, random_state=0), km.Structural(regressors=["x"])
    found = km.fit_many(model, panel[["id", "year", "y"]], covariates=FORMS[form](panel["x"]), group="id").table[
        "loglik"
    ]
    wanted = [model.fit(with_gaps(each["y"], disorder), each[["x"]]).loglik for each in tables.values()]
    np.testing.assert_allclose(found.sort_index(), wanted, rtol=1e-6)


def test_more_rows_than_y_has():
    table = table_on(AXES["months"])
    skipping, x = table["y"].drop(table.index[5])[:-3], table["x"].to_numpy()
    with pytest.warns(km.KalmanacWarning, match="those of y, and then the future"):
        by_row = observe(skipping, np.delete(x, 5)[:-1], ["x"]).covariates.ravel()
    np.testing.assert_array_equal(by_row, np.where(np.arange(STEPS) == 5, np.nan, x)[:-1])
    with pytest.warns(km.KalmanacWarning, match="one for each step"):
        np.testing.assert_array_equal(observe(skipping, x[:-3], ["x"]).covariates.ravel(), x[:-3])
    with pytest.raises(km.errors.DataError, match="unclear which of the 24 rows"):
        observe(table["y"][:-3][::-1], x[::-1], ["x"])


def test_what_cannot_follow_the_rows_says_so():
    table = table_on(AXES["months"])
    regression = km.MARSS(Z=table["x"].to_numpy()[:, None, None], A="zero", U="zero", x0="zero")
    with pytest.warns(km.KalmanacWarning, match="matrices vary in time"):
        regression.loglik(table["y"][::-1], {"R": 1.0, "Q": 1.0})
    with pytest.warns(km.KalmanacWarning, match="not in order of time"):
        km.StateSpace(1.0, 1.0, 1.0, 1.0).loglik(table["y"][::-1])
    with pytest.warns(km.KalmanacWarning, match="numbers of the rows"):
        observe(pd.Series([1.0, 2.0, 4.0], [2, 1, 0]), pd.DataFrame({"x": [1.0, 2.0, 4.0]}), ["x"])


def test_exposures_of_each_replicate_serve_a_fit():
    rng = np.random.default_rng(0)
    effort = rng.uniform(1, 5, (3, STEPS, 1))
    counts = rng.poisson(effort * np.exp(rng.normal(0, 0.3, effort.shape).cumsum(axis=1)))
    named = km.Structural(family={"kind": "poisson", "exposure": "effort"}).fit(counts, effort, draws=0)
    model = km.Structural(family=km.families.Poisson(effort))
    assert model.fit(counts, draws=0).loglik == pytest.approx(named.loglik, rel=1e-9)
    with pytest.raises(km.errors.ModelError, match="cannot differ between the series"):
        km.fit_many(model, counts)


def test_a_wide_panel_keeps_its_exposures(disorder):
    table = table_on(AXES["years"])
    given = table.iloc[disorder]
    model = km.Structural(family=km.families.Poisson(given["effort"].to_numpy()))
    found = km.fit_many(model, given[["count"]].assign(twice=2 * given["count"]), draws=0).table["loglik"]
    assert found["count"] == pytest.approx(model.fit(given["count"], draws=0).loglik, abs=1e-5)
