"""Workbooks, Parquet and NetCDF."""

import warnings

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kalmanac as km
from kalmanac.data import observe
from kalmanac.errors import DataError, KalmanacWarning
from kalmanac.readers.reader import read_table
from support.tables import CLEAN, assert_same, clean_table, noted, read_text

DAYS = pd.date_range("2020-02-27", periods=5, name="time")
WRITERS = {
    "xlsx": lambda table, path: table.to_excel(path),
    "parquet": lambda table, path: table.to_parquet(path),
    "nc": lambda table, path: table.to_xarray().to_netcdf(path, engine="h5netcdf"),
    "cdf": lambda table, path: table.rename(columns={"Côte": "c"}).to_xarray().to_netcdf(path, engine="scipy"),
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("index", [clean_table().index, DAYS], ids=["years", "days"])
def test_each_format_gives_the_same_table(tmp_path, suffix, index):
    expected = clean_table().set_axis(index)
    WRITERS[suffix](expected, path := tmp_path / f"données.{suffix}")
    table = read_table(path.rename(tmp_path / "sans extension"))
    assert table.index.tolist() == index.tolist()
    np.testing.assert_array_equal(table, expected)


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_truncated_file_gets_a_message(tmp_path, suffix):
    WRITERS[suffix](clean_table(), path := tmp_path / f"data.{suffix}")
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(DataError, match="Cannot read"):
        read_table(path)


def test_text_with_the_name_of_a_workbook(tmp_path):
    assert_same(read_text(tmp_path, CLEAN, name="data.xls"), clean_table())


def test_a_workbook_with_notes_a_title_and_a_margin(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Counts of seals"]}).to_excel(book, sheet_name="Notes", index=False)
        clean_table().to_excel(book, sheet_name="Counts", startrow=2, startcol=1)
        book.sheets["Counts"]["A1"] = "Counts of seals"
        (2 * clean_table()).to_excel(book, sheet_name="Doubled")
    assert_same(table := read_table(path), clean_table())
    assert noted(table, "'Counts'")
    for sheet in ("doubled", 3):
        assert_same(read_table(path, sheet=sheet), 2 * clean_table())
    with pytest.raises(DataError, match="no sheet 'Other'"):
        read_table(path, sheet="Other")


def test_text_in_a_workbook_is_placed_by_its_row(tmp_path):
    clean_table().astype(object).replace({-3.5: "lost"}).to_excel(tmp_path / "book.xlsx", startrow=1)
    with pytest.raises(DataError, match="'lost' at row 5, column 'north'"):
        read_table(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=5, freq="M"),
        pd.date_range("2021-03-26", periods=5, tz="Europe/Paris"),
        pd.timedelta_range(0, periods=5, freq="2s"),
    ],
    ids=str,
)
def test_parquet_keeps_its_types_of_time(tmp_path, index):
    clean_table().set_axis(index).astype({"Côte": "Int64"}).to_parquet(tmp_path / "data.parquet")
    table = read_table(tmp_path / "data.parquet")
    assert table.index.tolist() == index.tolist()
    np.testing.assert_array_equal(table, clean_table())


def test_an_empty_folder(tmp_path):
    with pytest.raises(DataError, match="Parquet"):
        read_table(tmp_path)


def test_netcdf_stations_become_series(tmp_path):
    coords = {
        "time": DAYS,
        "station": ["north", "Côte"],
        "lon": ("station", [3, 4]),
        "lat": ("station", [5, 7]),
    }
    data = xr.Dataset({"count": (("station", "time"), clean_table().T), "wind": ("time", np.arange(5.0))}, coords)
    data.to_netcdf(path := tmp_path / "stations.nc", engine="h5netcdf")
    np.testing.assert_array_equal(read_table(path), clean_table())
    assert read_table(path, covariates="wind")["wind"].tolist() == [0, 1, 2, 3, 4]
    assert read_table(path, layout="spatial").attrs["coordinates"] == ["lon", "lat"]
    assert read_table(path, group="station").attrs["series"] == ["count", "wind"]


def test_netcdf_times_without_exact_dates_stay_in_order(tmp_path):
    data = xr.Dataset(
        {"y": ("time", [1.0, 2.0, 3.0])}, {"time": ("time", [0, 1, 3], {"units": "months since 2000-01-01"})}
    )
    data.to_netcdf(tmp_path / "months.nc", engine="h5netcdf")
    np.testing.assert_array_equal(read_table(tmp_path / "months.nc")["y"], [1, 2, np.nan, 3])


def test_a_netcdf_grid_becomes_a_spatial_table(tmp_path):
    rain = np.arange(30.0).reshape(5, 1, 2, 3)
    coords = {"time": DAYS, "level": [2.0], "lat": [10.0, 20.0], "lon": [1.0, 2.0, 3.0]}
    data = xr.Dataset({"rain": (tuple(coords), rain), "crs": 0, "lat_bnds": (("lat", "nv"), np.eye(2))}, coords)
    data.to_netcdf(tmp_path / "grid.nc", engine="h5netcdf", encoding={"rain": {"_FillValue": 7.0}})
    table = read_table(tmp_path / "grid.nc")
    assert list(table) == ["time", "lon", "lat", "rain"]
    assert table.iloc[10].tolist() == [DAYS[1], 2.0, 20.0, 10.0]
    assert np.isnan(table["rain"][7])


PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(100)}


@pytest.mark.parametrize(
    ("kind", "odd", "attrs"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("f8", 9.969209968386869e36, {}),
        ("i4", -2147483647, {}),
        ("i2", -32767, PACKED),
        ("f4", 99, {"valid_range": np.array([1, 5], "f4")}),
        ("f4", 99, {"valid_range": "1, 5"}),
        ("f4", -1, {"valid_min": 1.0}),
        ("i2", 6, {"valid_max": np.int16(5), **PACKED}),
        ("i2", 6, {"valid_range": np.array([100, 102.5], "f4"), **PACKED}),
        ("i1", -2, {"valid_range": np.array([0, -6], "i1"), "_Unsigned": "true"}),
        ("f4", -99.9, {"missing_value": -99.9}),
        ("f4", -8, {"missing_value": np.array([-9, -8], "f4")}),
        ("f4", -8, {"missing_value": "-8"}),
    ],
)
def test_what_netcdf_marks_as_missing(tmp_path, kind, odd, attrs):
    with h5netcdf.File(path := tmp_path / "marked.nc", "w") as file:
        file.dimensions = {"time": 5}
        file.create_variable("y", ("time",), data=np.array([1, 2, odd, 4, 5], kind)).attrs.update(attrs)
    table = read_table(path)
    expected = np.array([1, 2, np.nan, 4, 5]) * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
    np.testing.assert_array_equal(table["y"], expected)
    assert noted(table, "1 value(s) of 'y'")
    with warnings.catch_warnings(action="ignore"), xr.open_dataset(path) as opened:
        np.testing.assert_array_equal(observe(opened["y"]).y.ravel(), expected)


def test_a_valid_range_that_may_be_in_other_units_only_warns():
    kelvin = xr.DataArray([280.0, 281, 282], dims="time", attrs={"valid_min": 150.0})
    with pytest.warns(KalmanacWarning, match="They were kept"):
        np.testing.assert_array_equal(observe(kelvin.copy(data=[7.0, 8, 9])).y.ravel(), [7, 8, 9])


def shop(name, y):
    return pd.DataFrame({"shop": name, "year": np.arange(2000, 2000 + len(y)), "y": y})


def assert_read_as(path, whole):
    table = read_table(path, group="shop")
    assert table["shop"].tolist() == whole["shop"].tolist()
    np.testing.assert_array_equal(table["y"], whole["y"])
    members = {name: rows["y"].to_numpy() for name, rows in whole.groupby("shop")}
    fitted, right = (
        km.fit_many(km.Structural(), *given, **options).table["loglik"]
        for *given, options in [(path, {"group": "shop"}), (members, {})]
    )
    assert fitted.index.tolist() == right.index.tolist()
    np.testing.assert_allclose(fitted, right)


@pytest.mark.parametrize("first", ["int8", "Int64", "float32", "str", "category", "null", "absent"])
def test_a_parquet_folder_whose_files_differ_in_type(tmp_path, first):
    walks = np.random.default_rng(0).normal(size=(2, 20)).cumsum(axis=1)
    one, other = shop("a", (9 * walks[0]).round()), shop("b", 1e9 + walks[1])
    if first in ("null", "absent"):
        one = shop("b", [np.nan]).assign(year=1999)
        stored = one.assign(y=None) if first == "null" else one.drop(columns="y")
    else:
        stored = one.astype({"y": first, "year": "int16", "shop": "category"})
    stored.to_parquet(tmp_path / "0.parquet")
    other.to_parquet(tmp_path / "1.parquet")
    assert_read_as(tmp_path, pd.concat([one, other]))


def test_parquet_files_that_cannot_share_a_type_are_refused(tmp_path):
    shop("a", [1.0, 2]).to_parquet(tmp_path / "0.parquet")
    shop("b", [1.0, 2]).assign(year=DAYS[:2]).to_parquet(tmp_path / "1.parquet")
    with pytest.raises(DataError, match="store the column 'year' as"):
        read_table(tmp_path, group="shop")


def test_keys_keep_their_leading_zeros(tmp_path):
    walks = np.random.default_rng(0).normal(size=(2, 20)).cumsum(axis=1).round(2)
    whole = pd.concat([shop("01001", walks[0]), shop("1001", walks[1])])
    whole.to_parquet(tmp_path / "hive", partition_cols=["shop"], index=False)
    whole.to_csv(tmp_path / "shops.csv", index=False)
    for path in (tmp_path / "hive", tmp_path / "shops.csv"):
        assert_read_as(path, whole)
        assert list(read_table(path, series="shop")) == ["01001", "1001"]
