"""Tables with a row for each year and a column for each month or quarter."""

import calendar

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.data import observe
from kalmanac.errors import KalmanacWarning
from support.tables import noted

MONTHS = [name.upper() for name in calendar.month_abbr[1:]]
WRITERS = {"csv": pd.DataFrame.to_csv, "xlsx": pd.DataFrame.to_excel, "parquet": pd.DataFrame.to_parquet}


def by_year(headings, name="YEAR"):
    values = np.random.default_rng(0).normal(20, 3, (6, len(headings))).round(2)
    return pd.DataFrame(values, pd.Index(list(range(1950, 1956)), name=name), headings)


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(("headings", "unit"), [(MONTHS, "M"), (["Qtr1", "Qtr2", "Qtr3", "Qtr4"], "Q")])
@pytest.mark.parametrize("name", ["YEAR", None])
def test_the_table_is_one_series(tmp_path, suffix, headings, unit, name):
    written = by_year(headings, name)
    written.iloc[-1, -2:] = written.iloc[2, 1] = np.nan
    WRITERS[suffix](written.assign(Annual=written.mean(axis=1)), path := tmp_path / f"sea.{suffix}")
    table = km.read_table(path)
    assert table.index.equals(pd.period_range("1950-01", periods=written.size - 2, freq=unit))
    np.testing.assert_array_equal(table, written.to_numpy().reshape(-1, 1)[:-2])
    assert noted(table, "without 'Annual'; layout='wide'")


def test_the_columns_stay_series_on_request(tmp_path):
    by_year(MONTHS).to_csv(path := tmp_path / "sea.csv")
    np.testing.assert_array_equal(km.read_table(path, layout="wide"), by_year(MONTHS))
    np.testing.assert_array_equal(km.read_table(path, columns="jan"), by_year(MONTHS)[["JAN"]])


def test_a_fit_to_such_a_table_in_memory_warns():
    with pytest.warns(KalmanacWarning, match="Each month of y"):
        observe(by_year(MONTHS))


def test_months_in_the_order_of_the_alphabet(tmp_path):
    by_year(MONTHS)[sorted(MONTHS)].to_csv(path := tmp_path / "pivoted.csv")
    np.testing.assert_array_equal(km.read_table(path)["value"], by_year(MONTHS).to_numpy().ravel())


def test_a_year_that_starts_in_october_is_not_guessed(tmp_path):
    by_year(MONTHS[9:] + MONTHS[:9]).to_csv(path := tmp_path / "river.csv")
    assert km.read_table(path).shape == (6, 12) and noted(km.read_table(path), "not in the order of a calendar year")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_several_stations(tmp_path, suffix):
    one = by_year(MONTHS)
    both = pd.concat({"a": one, "b": 2 * one}, names=["place"]).reset_index()
    WRITERS[suffix](both, path := tmp_path / f"sea.{suffix}", index=False)
    series = one.to_numpy().ravel() * [[1], [2]]
    np.testing.assert_array_equal(km.read_table(path), series.T)
    right = km.fit_many(km.Structural(), series[:, :, None]).table["loglik"]
    np.testing.assert_allclose(km.fit_many(km.Structural(), path, group="place").table["loglik"], right)
