"""Wide, long, by rows, grouped and spatial tables; options for columns; transforms."""

import numpy as np
import pandas as pd
import pytest

from kalmanac.errors import DataError
from kalmanac.readers.reader import read_table
from kalmanac.readers.tidy import tidy_table
from support.tables import CLEAN, assert_same, clean_table, noted, read_text


def long_table():
    return clean_table().reset_index().melt("year", var_name="site", value_name="count").dropna()


def field():
    rows = [(time, s1, s2, 10.0 * time + s1) for time in (4, 1, 2) for s1, s2 in ((0.5, 1.0), (2.5, 3.0))]
    return pd.DataFrame(rows, columns=["time", "s1", "s2", "z"])


def test_attrs_state_what_was_taken(tmp_path):
    table = read_text(tmp_path, CLEAN, covariates="north")
    assert list(table) == ["Côte", "north"]
    roles = {"layout": "wide", "time": "year", "series": ["Côte"], "covariates": ["north"]}
    assert table.attrs == {**roles, "group": None, "coordinates": [], "notes": []}


@pytest.mark.parametrize(
    ("content", "series", "first"),
    [
        ("match,goals\n3,0\n4,2\n5,1\n", ["goals"], 3),
        (",y\n1990,0\n1991,2\n1992,1\n", ["y"], 1990),
        (",a,b\n1,7,4\n2,2,1\n3,3,9\n", ["a", "b"], 1),
        ("y,Jahr\n7,1990\n2,1991\n", ["y"], 1990),
        ("a,b\n7,4\n2,1\n3,9\n0,2\n", ["a", "b"], 1),
        ("T,rain\n11.5,4\n9.2,1\n14.1,9\n", ["T", "rain"], 1),
        ("y,obs_days\n4,0\n1,1\n9,4\n2,6\n", ["y"], 0),
        ("year,101,102\n1990,4,5\n1991,1,2\n", ["101", "102"], 1990),
    ],
)
def test_the_time_is_told_from_the_series(tmp_path, content, series, first):
    table = read_text(tmp_path, content)
    assert (list(table), table.index[0]) == (series, first)


def test_what_is_left_out_is_reported(tmp_path):
    table = read_text(tmp_path, "year,y,boat,spare\n2001,1,Ada,\n2002,2,Bea,\n")
    assert list(table) == ["y"]
    assert noted(table, "'boat'") and noted(table, "'spare'")


@pytest.mark.parametrize("order", [["year", "site", "count"], ["site", "count", "year"]])
def test_long(tmp_path, order):
    table = read_text(tmp_path, long_table()[order].to_csv(index=False).replace(",north", ",north\xa0", 1))
    assert_same(table, clean_table())
    assert table.attrs["layout"] == "long"


def test_long_with_a_choice_of_series_and_covariates():
    long = long_table().assign(temp=lambda table: table.year / 100, effort=1.0)
    with pytest.raises(DataError, match=r"'count', 'temp', 'effort'.*data.value"):
        tidy_table(long)
    table = tidy_table(long, value="count", columns=["côte"], covariates=["temp", "north"])
    assert_same(
        table,
        clean_table().assign(temp=lambda t: t.index / 100).rename(columns={"Côte": "côte"})[["côte", "temp", "north"]],
    )
    with pytest.raises(DataError, match="differs from another"):
        tidy_table(long.assign(temp=range(9)), value="count", covariates="temp")


def test_a_series_may_be_called_na_or_by_a_number(tmp_path):
    assert list(read_text(tmp_path, "year,country,y\n1,NA,1\n1,ZA,2\n2,NA,3\n2,ZA,4\n")) == ["NA", "ZA"]
    assert list(read_text(tmp_path, "year,plot,y\n1,7,1\n1,8,2\n2,7,3\n", series="plot")) == ["7", "8"]


def test_a_duplicate_in_a_long_table_names_its_series(tmp_path):
    with pytest.raises(DataError, match=r"2002 is duplicated for 'north', in row 3 and row 11"):
        read_text(tmp_path, long_table().to_csv(index=False) + "2002,north,1\n")


ACROSS = clean_table().T
BY_ROWS = {
    "years": ACROSS.to_csv(),
    "R's names": ACROSS.add_prefix("X").to_csv(na_rep="NA"),
    "a row of years": clean_table().reset_index().T.rename(columns=lambda n: f"V{n + 1}").to_csv(),
    "title": "Counts\n\n" + ACROSS.rename_axis("site").to_csv(sep=";", decimal=","),
    "more labels": ACROSS.assign(unit="kg").rename_axis("site").reset_index().to_csv(),
    "labels last": ACROSS.assign(site=ACROSS.index).to_csv(index=False),
    "time named in the corner": ACROSS.rename_axis("Year").to_csv(),
}


@pytest.mark.parametrize("form", BY_ROWS)
def test_series_in_rows(tmp_path, form):
    table = read_text(tmp_path, BY_ROWS[form])
    assert_same(table, clean_table(), names=False)
    assert table.attrs["layout"] == "rows"


def test_a_bare_matrix_with_series_in_rows(tmp_path):
    table = read_text(tmp_path, "5,1,7\n2,9,4\n", layout="rows")
    assert table.to_dict("list") == {"series 1": [5, 1, 7], "series 2": [2, 9, 4]}


def test_a_flaw_in_a_row_of_series_is_placed_as_in_the_file(tmp_path):
    with pytest.raises(DataError, match=r"'x' at column 4, row 'north'"):
        read_text(tmp_path, ACROSS.to_csv().replace("-3.5", "x"))


def test_groups_stay_long_and_come_in_order(tmp_path):
    content = "shop,month,y,price\n07,2020-03,3,1\nb,2020-01,9,2\n07,2020-01,1,3\n"
    table = read_text(tmp_path, content, group="shop", covariates="price")
    assert table["shop"].tolist() == ["07", "07", "b"]
    assert table["month"].tolist() == [pd.Period(month) for month in ("2020-01", "2020-03", "2020-01")]
    assert table[["y", "price"]].to_numpy().tolist() == [[1, 3], [3, 1], [9, 2]]
    assert (table.attrs["group"], table.attrs["time"], table.attrs["series"]) == ("shop", "month", ["y"])


@pytest.mark.parametrize("seed", range(3))
def test_groups_are_the_same_from_text_parquet_and_memory(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows = [(id_, t, rng.normal()) for id_ in range(12) for t in range(rng.integers(1, 20))]
    panel = pd.DataFrame(rows, columns=["id", "t", "y"])
    shuffled = panel.sample(frac=1, random_state=seed)
    shuffled.to_parquet(tmp_path / "whole.parquet")
    shuffled.to_parquet(tmp_path / "parts", partition_cols=["id"], index=False)
    tables = [read_table(tmp_path / name, group="id") for name in ("whole.parquet", "parts")]
    tables += [
        read_text(tmp_path, shuffled.to_csv(index=False), group="id"),
        tidy_table(shuffled, group="id"),
    ]
    for table in tables:
        assert table.groupby("id", observed=True)["t"].is_monotonic_increasing.all()
        assert sorted(table.itertuples(index=False, name=None)) == rows


def test_tidying_leaves_the_given_frame_alone_and_can_be_repeated():
    given = long_table()
    table = tidy_table(given, group="site")
    assert_same(tidy_table(table, group="site"), table)
    table.loc[0, "count"] = -1.0
    assert_same(given, long_table())
    assert_same(tidy_table(clean_table()), clean_table())


def test_a_spatial_table_stays_long_in_the_order_of_time(tmp_path):
    table = read_text(tmp_path, field().rename(columns=str.upper).to_csv(index=False))
    assert_same(table, field().sort_values("time", kind="stable", ignore_index=True))
    assert (table.attrs["layout"], table.attrs["coordinates"]) == ("spatial", ["s1", "s2"])
    assert noted(table, "1 skipped time")


def test_a_spatial_table_with_other_names():
    given = field().set_axis(["when", "east", "north", "rain"], axis=1).assign(height=3.0)
    table = tidy_table(given, time="when", coordinates=["east", "north"], value="rain")
    assert list(table) == ["when", "east", "north", "rain", "height"]
    assert table.attrs["series"] == ["rain"]


def test_a_track_is_not_a_field(tmp_path):
    assert list(read_text(tmp_path, "day,lon,lat,depth\n1,3,4,1\n2,5,6,1\n3,5,7,2\n")) == [
        "lon",
        "lat",
        "depth",
    ]


def test_a_value_without_a_position_is_refused():
    with pytest.raises(DataError, match="row 1, column 's2'"):
        tidy_table(field().replace({"s2": {3.0: np.nan}}))


def test_transforms_apply_in_turn_and_spare_covariates(tmp_path):
    table = read_text(tmp_path, CLEAN, covariates="north", transform=["log", "zscore"])
    logs = np.log(clean_table()["Côte"].to_numpy())
    np.testing.assert_allclose(table["Côte"], (logs - np.nanmean(logs)) / np.nanstd(logs, ddof=1))
    assert table["north"].equals(clean_table()["north"])


def test_zscores_are_taken_within_groups():
    panel = pd.DataFrame({"id": list("aaabbb"), "time": [1, 2, 3] * 2, "y": [1, 2, 3, 0.1, 0.1, 0.1]})
    assert tidy_table(panel, group="id", transform="zscore")["y"].tolist() == [-1, 0, 1, 0, 0, 0]


def test_a_transform_that_is_undefined_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"'north' is -3.5 at 2003, which has no log"):
        read_text(tmp_path, CLEAN, transform="log")
    with pytest.raises(DataError, match="'y' is constant"):
        read_text(tmp_path, "year,y\n1,0.1\n2,0.1\n3,0.1\n", transform="zscore")


def test_every_reference_file_reads_with_no_options(shared):
    without_regular_times = ("inflation_interest", "motorcycle")
    paths = [path for path in sorted((shared / "data").glob("*.csv")) if path.stem not in without_regular_times]
    assert paths
    for path in paths:
        table, cells = read_table(path), pd.read_csv(path, dtype=str)
        times = table["time"] if table.attrs["layout"] == "spatial" else table.index
        assert times.astype(str).tolist() == cells.iloc[:, 0].tolist()
        np.testing.assert_array_equal(table[cells.columns[1:]], cells.iloc[:, 1:].map(float))
        assert table.attrs["notes"] == []


def test_reference_files_without_regular_times_say_so(shared):
    untimed = shared / "data" / "inflation_interest.csv"
    table = read_table(untimed)
    np.testing.assert_array_equal(table, pd.read_csv(untimed))
    assert "rows are taken in order" in table.attrs["notes"][0]
    with pytest.raises(DataError, match=r"time 8\.8 is duplicated"):
        read_table(shared / "data" / "motorcycle.csv")
