"""An option that is given is used, refused, or warned about."""

import warnings

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.base import identities
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from kalmanac_experiments.config.settings import Settings

COUNTS = np.random.default_rng(0).negative_binomial(4, 0.2, 60).astype(float)


def test_irregular_adds_white_noise_to_the_signal_of_a_family(tmp_path):
    noisy, plain = (km.Structural(irregular=choice, family="poisson") for choice in (True, None))
    start = {"initial_cov": np.diag([0, 0.2]), "diffuse": [True, False]}
    by_hand = km.NonGaussian(km.StateSpace(np.diag([1, 0]), np.diag([0.01, 0.2]), [[1, 1]], **start), "poisson")
    assert noisy.loglik(COUNTS, {"level_var": 0.01, "irregular_var": 0.2}, draws=0) == pytest.approx(
        by_hand.loglik(COUNTS)
    )
    assert list(plain.fit(COUNTS, draws=0).params.index) == ["level_var"]
    noisy.fit(COUNTS, draws=0).save(tmp_path / "fit")
    assert km.load(tmp_path / "fit").params["irregular_var"] == pytest.approx(0.25, abs=0.1)
    assert not set(identities(noisy)) & set(identities(plain))


def test_a_config_of_the_first_release_means_what_it_meant():
    left_out, asked = (
        compose_settings(parse_arguments(["model=structural", "model.family=poisson", f"model.irregular={choice}"]))
        for choice in ("null", "true")
    )
    stored = {key: value for key, value in asked.to_dict().items() if key != "plugins"}
    assert Settings.from_dict(stored).defining() == left_out.defining() != asked.defining()
    assert left_out.defining()["model"]["irregular"] is True


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: km.ARIMA((0, 1, 1), mean=True), "mean=True has no effect"),
        (lambda: km.DFA(standardize=True, family="poisson"), "standardize=True has no effect"),
        (lambda: km.Structural().fit(COUNTS, draws=10), "draws has no effect"),
        (lambda: km.Structural(family="poisson").fit(COUNTS, draws=0, filter="sqrt"), "filter has no effect"),
        (lambda: km.Structural().loglik(COUNTS, {"irregular_var": 1, "level_var": 1}, draws=5), "draws has no effect"),
        (lambda: km.Structural(irregular="none"), "irregular='none' is text, which counts as True"),
        (lambda: km.Structural(seasonal={"period": 4, "stochastic": "fixed"}), "stochastic='fixed' is text"),
        (lambda: km.Structural(cycle={"damped": "no"}), "damped='no' is text"),
        (lambda: km.ARIMA(mean="no"), "mean='no' is text"),
        (lambda: km.fit_many(km.ARIMA(), {"a": COUNTS}, pooled="no"), "pooled='no' is text"),
        (lambda: km.ARIMA().fit(COUNTS, {"dam": np.arange(60)}), "The covariates have no effect"),
        (lambda: km.ARIMA().fit(COUNTS).forecast(2, {"dam": [0, 1]}), "The covariates have no effect"),
        (lambda: km.ARIMA().fit(COUNTS, max_iter=0, restarts=2), "likeliest of the random starts"),
        (lambda: km.ARIMA().fit(COUNTS, method=lambda cost, x: x, max_iter=3), "max_iter has no effect"),
        (lambda: km.ARIMA().fit(COUNTS).plot("trace", level=0.5), "level has no effect"),
        (lambda: km.MARSS(H=[[2.0]], family="poisson"), "H has no effect"),
        (lambda: km.MARSS(L=[[2.0]]), "L has no effect"),
        (lambda: km.MARSS(diffuse=True, V0=[[3.0]]), "V0 has no effect"),
        (lambda: km.fit_many(km.ARIMA(), km.dataset("nile"), separator=";"), "separator=.* has no effect"),
        (lambda: km.MARSS(Q=[["11", "12"], ["12", "22"]]), "text '11', which is read as a fixed number"),
        (lambda: km.MARSS(U=["1", "u"]), "To estimate it write 'u1'"),
        (lambda: km.StateSpace(np.diag([1, 0.5]), np.eye(2), [[1, 1]], diffuse=[1, 0]), "'X2' start with no variance"),
        (lambda: km.StateSpace(0.5, 1.0, 1.0, initial_mean=3.0), "'X1' start with no variance"),
    ],
)
def test_what_is_not_taken_as_it_may_be_meant_is_warned_of(call, message):
    with pytest.warns(km.KalmanacWarning, match=message):
        call()


def test_defaults_and_whole_statements_are_not():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        km.ARIMA((0, 1, 1)), km.DFA(family="poisson"), km.MARSS(B=np.array([["b", 0], [0, "0.5+b"]]))
        km.StateSpace(1.0, 1.0, 1.0, diffuse=True), km.StateSpace(0.5, 1.0, 1.0, initial_mean=3.0, initial_cov=0.0)
    assert not caught


@pytest.mark.parametrize(
    "options",
    [{"sheet": 2}, {"layout": "wide", "series": "a"}, {"layout": "wide", "coordinates": "a"}, {"dayfirst": True}],
    ids=str,
)
def test_an_option_that_does_not_suit_a_file_is_named_and_drops_nothing(tmp_path, options):
    pd.DataFrame({"a": COUNTS, "b": COUNTS[::-1]}).to_csv(tmp_path / "y.csv", index=False)
    with pytest.warns(km.KalmanacWarning, match=f"{list(options)[-1]}=.* has no effect"):
        assert list(km.read_table(tmp_path / "y.csv", **options)) == ["a", "b"]


def test_named_constants_standardise_the_series_of_those_names(tmp_path):
    y = km.dataset("us_macro")
    fit = km.DFA(standardize={"mean": y.mean()[::-1], "sd": y.std()[::-1]}).fit(y)
    fit.save(tmp_path / "fit")
    assert km.load(tmp_path / "fit").loglik == pytest.approx(km.DFA().fit(y).loglik)


def test_without_iterations_an_optimiser_of_ones_own_is_not_run():
    start = {"irregular_var": 1.0, "level_var": 2.0}
    assert km.Structural().fit(COUNTS, method=lambda cost, x: x + 1, start=start, max_iter=0).params.to_dict() == start


def test_one_name_is_one_simulated_series():
    assert list(km.Structural().simulate({"irregular_var": 1, "level_var": 1}, 5, series="abc").y) == ["abc"]
