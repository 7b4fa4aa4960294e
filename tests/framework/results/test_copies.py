"""A result can be pickled, copied and saved, whatever was asked of it and however often it was appended to."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from support.dense import assert_close
from support.examples import EXAMPLES, example

pytestmark = pytest.mark.filterwarnings("ignore::kalmanac.KalmanacWarning")


def copies_of(result):
    return [copy.deepcopy(result), pickle.loads(pickle.dumps(result))]


def test_a_fit_after_a_thousand_appends(tmp_path):
    y = pd.Series(np.random.default_rng(0).normal(size=1051).cumsum(), pd.date_range("2020", periods=1051))
    first = fit = km.Structural().fit(y[:50])
    for step in range(50, 1050):
        fit = fit.append(y[step : step + 1])
    copies, at_once = copies_of(fit), first.append(y[50:])
    fit.save(tmp_path / "fit")
    for each in (*copies, km.load(tmp_path / "fit"), fit):
        longer = each.append(y[1050:])
        assert longer.n_obs == 1051 and longer.loglik == pytest.approx(at_once.loglik, rel=1e-10)
        pd.testing.assert_series_equal(longer.forecast(2).mean, at_once.forecast(2).mean, rtol=1e-10)
        assert_close(longer.states.mean, at_once.states.mean)


@pytest.mark.parametrize("name", [*EXAMPLES, "idem-pixels", "idem-poisson"])
def test_the_size_of_a_copy_does_not_depend_on_how_the_data_came(name):
    """So no model keeps a chain of its earlier fits. What has been computed from a fit does not stop a copy."""
    model, past, future = example(name)
    first = fit = model.fit(past[: len(past) // 3], max_iter=0, **({"draws": 0} if name == "counts" else {}))
    later = pd.concat([past[len(past) // 3 :], future])
    for _, rows in later.groupby("time" if "time" in later else np.arange(len(later)) // 2):
        fit = fit.append(rows)
    assert len(pickle.dumps(fit)) < 1.2 * len(pickle.dumps(first.append(later)))
    _ = fit.summary(), fit.tables(), fit.states, fit.one_step
    for each in copies_of(fit):
        assert each.loglik == fit.loglik
        assert_close(each.states.mean, fit.states.mean)


def test_a_posterior_after_appends():
    flow = km.dataset("nile")["flow"]
    posterior = km.Structural().sample_posterior(flow[:90], draws=20, warmup=20, chains=2)
    for step in range(90, 100):
        posterior = posterior.append(flow[step : step + 1])
    _ = posterior.summary(), posterior.states.draws, posterior.components()
    for each in copies_of(posterior):
        assert_close(each.forecast(2).mean, posterior.forecast(2).mean)
