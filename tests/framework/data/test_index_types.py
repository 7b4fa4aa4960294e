"""No type of index overflows: each gives the numbers that plain steps give, or is refused with its cause."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import kalmanac as km
from kalmanac import components as c
from kalmanac.errors import DataError

pytestmark = pytest.mark.filterwarnings("ignore::kalmanac.KalmanacWarning")

FLOW = km.dataset("nile")["flow"].to_numpy()
STEPS = np.arange(24)
WITH_GAPS = np.delete(STEPS, [3, 4, 11])
LEVEL, CONTINUOUS = km.Structural(), km.Additive([c.Level(), c.Noise()], time="continuous")
LARGEST = 2**63 - 1


def numbers(dtype, first, stride):
    return pd.Index([first + stride * int(step) for step in STEPS], dtype=dtype), stride, first + 53 * stride


def dates(first, days, **options):
    index = pd.date_range(first, periods=54, freq=f"{days}D", unit="us", **options)
    return pd.DatetimeIndex(index[:24].as_unit("ns"), freq=None), days, index[-1]


# For each type: 24 even times, their distance, and the time 30 steps after the last.
AXES = {
    "int8 to its end": numbers("int8", 104, 1),
    "int8 across its range": numbers("int8", -120, 10),
    "uint8": numbers("uint8", 20, 10),
    "int16": numbers("int16", -30_000, 2700),
    "int32 to its end": numbers("int32", 2**31 - 24, 1),
    "uint64 beyond the floats": numbers("uint64", 2**60, 1),
    "nullable": numbers("Int8", -120, 10),
    "arrow": numbers("int8[pyarrow]", -120, 10),
    "float32 to its last whole number": numbers("float32", 2**24 - 24, 1),
    "nanoseconds to their end": dates("2262-03-19", 1),
    "nanoseconds in a zone": dates("2262-03-18", 1, tz="UTC"),
    "nanoseconds across their range": dates("1680-01-01", 9000),
    "durations": (pd.to_timedelta(106_728 + STEPS, "D").as_unit("ns"), 1, pd.Timedelta(np.timedelta64(106_781, "D"))),
    "arrow dates": (pd.Index(dates("2020", 1)[0], pd.ArrowDtype(pa.timestamp("ns"))), 1, pd.Timestamp("2020-02-23")),
}


def fitted(model, steps, index=None, stride=1):
    """The same model for any index, with the level's variance per step."""
    start = {"irregular_var": 15000.0, "level_var": 1500.0 / (stride if model is CONTINUOUS else 1)}
    return model.fit(pd.Series(FLOW[steps], steps if index is None else index[steps]), start=start, max_iter=0)


@pytest.mark.parametrize("name", AXES)
@pytest.mark.parametrize("model", [LEVEL, CONTINUOUS], ids=["steps", "continuous"])
def test_each_type_gives_the_results_of_plain_steps(model, name):
    index, stride, far_ahead = AXES[name]
    for steps in (STEPS, WITH_GAPS, STEPS[::-1]):
        fit, plain = fitted(model, steps, index, stride), fitted(model, steps)
        assert fit.loglik == pytest.approx(plain.loglik, rel=1e-10)
        assert fit.forecast(30).se.index[-1] == far_ahead
        np.testing.assert_allclose(fit.forecast(30).se, plain.forecast(30).se, rtol=1e-10)
    longer = fitted(model, STEPS[:5], index, stride).append(pd.Series(FLOW[22:24], index[22:]))
    assert longer.loglik == pytest.approx(fitted(model, np.r_[:5, 22, 23]).loglik, rel=1e-10)
    assert longer.states.mean.index[-1] == index[-1]


@pytest.mark.parametrize("name", AXES)
def test_one_gap_may_be_wider_than_the_type_can_count(name):
    (index, stride, _), steps = AXES[name], np.array([0, 21, 22, 23])
    fit, plain = fitted(CONTINUOUS, steps, index, stride), fitted(CONTINUOUS, steps)
    assert fit.loglik == pytest.approx(plain.loglik, rel=1e-10)
    np.testing.assert_allclose(fit.predict(index[[20, 1]]).se, plain.predict([20, 1]).se, rtol=1e-10)


def test_times_that_wrap_around_are_not_taken_for_even_ones():
    y = pd.Series([1.0, 2.0, 3.0, 4.0], pd.Index([0, 64, -128, -64], dtype="int8"))
    fit = LEVEL.fit(y, start={"irregular_var": 0.0, "level_var": 1.0}, max_iter=0)
    assert fit.states.mean["level"].round(9).to_dict() == {-128: 3.0, -64: 4.0, 0: 1.0, 64: 2.0}


def test_counts_and_fields_go_on_beyond_the_last_nanosecond():
    index, _, far_ahead = AXES["nanoseconds to their end"]
    counts = km.Structural(family="poisson").fit(pd.Series(FLOW[:24] // 100, index), draws=0, max_iter=0)
    assert counts.forecast(30).mean.index[-1] == far_ahead
    rows = pd.DataFrame({"time": index.repeat(2), "s1": [0.2, 0.7] * 24, "z": FLOW[:48] / 1000})
    field = km.IDEM(km.idem.Cosine(2), bounds=[0, 1], grid=11, initial_var=1.0).fit(rows, max_iter=0)
    assert field.predict([0.5], steps=30).mean.index[[0, -1]].tolist() == [index[0], far_ahead]


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (pd.Index(LARGEST - 23 + STEPS), "beyond what times of type int64"),
        (pd.PeriodIndex.from_ordinals(LARGEST - 23 + STEPS, freq="ns"), r"beyond what times of type period\[ns\]"),
        (pd.DatetimeIndex((LARGEST - 23 + STEPS).view("M8[ns]")), "nanoseconds"),
        (pd.Index([2**64 - 24 + int(step) for step in STEPS], dtype="uint64"), "out of range"),
    ],
)
def test_times_that_no_type_can_hold_are_refused(index, message):
    with pytest.raises(DataError, match=message):
        fitted(LEVEL, STEPS, index).forecast(2)
