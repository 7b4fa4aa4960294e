"""A size that cannot fit is refused by name before it is allocated, here on a machine of one gigabyte."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac import components as c
from support.examples import example

pytestmark = pytest.mark.filterwarnings("ignore::kalmanac.KalmanacWarning")

MILLION = 10**6
LEVEL, CURVE = km.Structural(), km.Additive([c.Matern(), c.Noise()], time="continuous")
PARAMS = {"irregular_var": 1.0, "level_var": 1.0}
FIELD, ROWS, _ = example("idem")


def walk(*shape):
    return np.random.default_rng(0).normal(size=shape).cumsum(axis=0)


@cache
def result(name):
    at_times = pd.Series(walk(50), np.sqrt(np.arange(50.0)))
    calls = {
        "level": lambda: LEVEL.fit(walk(50)),
        "wide": lambda: km.DFA().fit(pd.DataFrame(walk(20, 400)), max_iter=0),
        "replicates": lambda: LEVEL.fit(walk(200, 10, 1), max_iter=0),
        "counts": lambda: km.Structural(family="poisson").fit(np.arange(30) % 4, max_iter=0),
        "curve": lambda: CURVE.fit(at_times, max_iter=0),
        "waves": lambda: km.Additive([c.Seasonal(3, 6), c.Noise()], time="continuous").fit(at_times, max_iter=0),
        "field": lambda: FIELD.fit(ROWS, max_iter=0),
        "posterior": lambda: LEVEL.sample_posterior(walk(50), draws=20, warmup=20, chains=2),
    }
    return calls[name]()


# Each case names the result that it starts from, if any, and what the message must say.
CASES = [
    ("posterior", lambda p: p.forecast(MILLION), "forecast of 1,000,000 steps at 40 draws"),
    ("posterior", lambda p: p.paths(1000, draws=MILLION), "1,000,000 draws of 1,000 steps"),
    ("replicates", lambda fit: fit.forecast(MILLION), "1,000,000 steps of 200 series"),
    ("replicates", lambda fit: fit.paths(1, draws=MILLION), "1,000,000 draws"),
    ("wide", lambda fit: fit.states.sample(50_000, of="signal"), "50,000 draws"),
    ("wide", lambda fit: fit.bootstrap(100_000), "100,000 replicates"),
    ("wide", lambda fit: fit.append(pd.DataFrame(walk(1, 400), [MILLION])), "999,981 steps of y"),
    ("level", lambda fit: fit.system.forecast(walk(200, 5, 1), MILLION), "1,000,000 steps of 200 series"),
    ("counts", lambda fit: fit.forecast(2).probabilities(10**9), "most may be at most"),
    ("curve", lambda fit: fit.predict(range(10 * MILLION)), "prediction at 10,000,000 times"),
    ("curve", lambda fit: fit.forecast(range(10, 10**12)), "999,999,999,990 times"),
    ("curve", lambda fit: CURVE.simulate(fit.params, 40 * MILLION), "40,000,000 times"),
    ("waves", lambda fit: fit.forecast(300_000), "300,000 steps of 12 states"),
    ("field", lambda fit: fit.predict(steps=MILLION), "sites at 1,000,015 times"),
    ("field", lambda fit: FIELD.simulate(fit.params, 1000, sites=MILLION), "1,000 steps at 1,000,000 sites"),
    (None, lambda _: LEVEL.sample_posterior(walk(50), chains=1000, draws=MILLION), "1,000 chains of 1,000,000 draws"),
    (None, lambda _: km.DFA().fit(walk(20, 400), restarts=100_000), "100,000 restarts"),
    (None, lambda _: km.DFA().fit(walk(500, 500), max_iter=0).residuals("cholesky"), "500 covariances of 500 series"),
    (None, lambda _: LEVEL.simulate(PARAMS, 10, series=10**9), "series may be at most"),
    (None, lambda _: LEVEL.simulate(PARAMS, 10 * MILLION, series=100), "10,000,000 steps of 100 series"),
    (None, lambda _: LEVEL.fit(np.broadcast_to(1.0, 10**10)), "10,000,000,000 values of y"),
    (None, lambda _: LEVEL.fit(walk(5, 20_000)), "for 20,000 series"),
    (None, lambda _: km.Additive([c.Level(shared=True), c.Noise()]).fit(walk(5, 20_000)), "for 20,000 series"),
    (None, lambda _: km.Structural(autoregressive=10**9), "order 1,000,000,000"),
    (None, lambda _: km.ARIMA((10**400, 0, 0)), "far beyond any size"),
    (None, lambda _: km.DFA(trends=2000).fit(walk(5, 4000)), "4,000 series on 2,000 trends"),
    (None, lambda _: km.MARSS(Z={"groups": range(20_000)}).fit(walk(5, 20_000)), "20,000 groups"),
    (None, lambda _: km.IDEM(km.idem.Bisquare(resolutions=10**9)).fit(ROWS), "resolutions may be at most"),
    (None, lambda _: km.IDEM(offset_basis=km.idem.Cosine(10**9)).fit(ROWS), "offset_basis of 1,000,000,000"),
]


@pytest.mark.parametrize(("name", "call", "message"), CASES, ids=[case[2] for case in CASES])
def test_what_cannot_fit_is_refused_before_it_is_allocated(name, call, message, monkeypatch):
    given = name and result(name)
    monkeypatch.setattr("kalmanac.base.limits._installed_memory", lambda: 10**9)
    tracemalloc.start()
    try:
        with pytest.raises(km.KalmanacError, match=message):
            call(given)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: LEVEL.fit(walk(20)), "Model.fit"),
        (lambda: result("level").append([1.0]).states, "Fit.append"),
        (lambda: result("level").system.smooth(walk(20)), "StateSpace.smooth"),
        (lambda: km.cross_validate(LEVEL, walk(20), origins=2), "cross_validate"),
        (lambda: km.fit_many(LEVEL, walk(2, 20, 1)), "fit_many"),
    ],
)
def test_an_allocation_that_fails_all_the_same_names_the_call(call, name, monkeypatch):
    def out_of_memory(*_):
        raise MemoryError("Unable to allocate 3 GiB")

    result("level")
    monkeypatch.setattr("kalmanac_backends.Backend.run", out_of_memory)
    with pytest.raises(km.KalmanacError, match=rf"{name} ran out of memory \(Unable to allocate 3 GiB\)"):
        call()


def test_counts_of_a_narrow_type_do_not_overflow():
    assert km.idem.Cosine(np.int8(12)).count(2) == 144 and km.idem.Pixels(np.int16(256)).count(2) == 65_536
    assert len(km.cross_validate(LEVEL, walk(200), horizon=np.int8(2), origins=np.int8(2)).predictions) == 4
    assert len(km.fit_many(LEVEL, walk(130, 5, 1), chunk_size=np.int8(100), max_iter=0).table) == 130
    assert LEVEL.fit(walk(50), max_iter=10**30).converged
