"""An option that is given is used, refused, or warned about."""

import warnings

import numpy as np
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
