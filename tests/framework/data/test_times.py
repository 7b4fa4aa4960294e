import datetime as dt

import numpy as np
import pandas as pd
import pytest

from kalmanac.data.times import extend, lattice
from kalmanac.errors import DataError

AXES = [
    pd.RangeIndex(-5, 55),
    pd.Index(np.arange(1900, 2200, 5)),
    pd.Index(0.25 * np.arange(60) + 0.125),
    *(pd.period_range("2001", periods=60, freq=freq) for freq in ("Y", "Q-NOV", "M", "2M", "W", "D")),
    *(pd.date_range("2001", periods=60, freq=freq) for freq in ("YS", "QE", "MS", "ME", "BME", "W", "B", "D", "90s")),
    pd.date_range("2001-01-15", periods=60, freq=pd.DateOffset(months=1)),
    pd.date_range("2021-03-01", periods=60, freq="D", tz="Europe/Paris"),
    pd.date_range("2021-10-30", periods=60, freq="h", tz="Europe/Paris"),
    pd.timedelta_range(0, periods=60, freq="15min"),
]


@pytest.mark.parametrize("axis", AXES, ids=lambda axis: str(getattr(axis, "freq", axis[1])))
@pytest.mark.parametrize("seed", range(2))
def test_an_axis_is_recovered_from_a_shuffled_sample_and_carried_on(axis, seed):
    rng = np.random.default_rng(seed)
    chosen = rng.permutation([0, 49, 49, *rng.choice(50, 45, replace=False)])
    index, positions = lattice(axis[chosen].rename("when"))
    assert index.equals(axis[:50])
    np.testing.assert_array_equal(positions, chosen)
    assert extend(index, 10).equals(axis[50:])
    assert extend(index, 10).name == "when"
    assert len(extend(index, 0)) == 0


@pytest.mark.parametrize("axis", [axis for axis in AXES if axis.dtype.kind != "f"], ids=lambda axis: str(axis[1]))
def test_a_regular_index_is_returned_itself(axis):
    assert lattice(axis)[0] is axis


@pytest.mark.parametrize("freq", ["D", "7D", "10min", "MS", "ME", "QS", "YE"])
def test_regular_dates_regain_their_frequency(freq):
    axis = pd.date_range("2001", periods=9, freq=freq)
    index, _ = lattice(axis[:3].to_numpy())
    assert index.freq is not None
    assert index.append(extend(index, 6)).equals(axis)


@pytest.mark.parametrize(
    ("times", "second"),
    [
        (["2020Q1", "2020Q3", "2020Q4"], pd.Period("2020Q2")),
        ([dt.date(2020, 1, day) for day in (1, 3, 4)], pd.Timestamp("2020-01-02")),
        (pd.Series([1, 3, 4], dtype="Int64"), 2),
        (pd.Categorical(["1", "3", "4"]), 2),
        (np.array([1, 3, 4], dtype="uint8"), 2),
    ],
)
def test_other_containers_and_spellings(times, second):
    index, positions = lattice(times)
    assert (index[1], positions.tolist()) == (second, [0, 2, 3])


@pytest.mark.parametrize(
    ("time", "following"),
    [(7, 8), (0.5, 1.5), ("2020-12", pd.Period("2021-01")), ("2020-12-31", pd.Timestamp("2021-01-01"))],
)
def test_a_single_time(time, following):
    assert extend(lattice([time])[0], 1).tolist() == [following]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([], "at least one"),
        ([1.0, np.nan, 3.0], "missing at position 1"),
        (pd.PeriodIndex([None, "2020-01"], freq="M"), "missing at position 0"),
        (["a", "b"], "'a' at position 0"),
        ([0, 1, 2, 3, 3.3, 4, 5], "3.3 at position 4"),
        ([2001, 2002, 2003, 20004], "20004 at position 3"),
    ],
)
def test_times_that_make_no_axis(times, message):
    with pytest.raises(DataError, match=message):
        lattice(times)
