"""What tells series apart: one key or several, in long tables and in rows, in steps and in continuous time."""

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.errors import DataError
from kalmanac.readers.formats import text_blocks
from kalmanac.readers.panels.sources import open_panel
from kalmanac.readers.panels.text import TextPanel
from kalmanac.readers.tidy import tidy_table
from support.tables import noted, read_text

# Shop 2 does not sell item 7, so the keys are not all combinations.
KEYS = [(1, 7), (2, 8), (1, 8), (3, 7)]
WEEKS = pd.date_range("2020-01-03", periods=20, freq="7D")
SALES = np.random.default_rng(0).normal(size=(4, 20)).cumsum(axis=1).round(3)


def sales():
    parts = [{"shop": key[0], "item": key[1], "week": WEEKS, "sales": y} for key, y in zip(KEYS, SALES, strict=True)]
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def across():
    keys = pd.MultiIndex.from_tuples(KEYS, names=["shop", "item"])
    return pd.DataFrame(SALES, keys, WEEKS.strftime("%Y-%m-%d")).reset_index()


def series_of(panel, **options):
    opened = open_panel(panel, None, (), options, None)
    members = [member for first in range(len(opened.keys)) for member in opened.piece(range(first, first + 1))()]
    return opened.keys, [member.y.ravel().tolist() for member in members]


def saved(table, path, **options):
    (table.to_csv if path.suffix == ".csv" else table.to_parquet)(path, index=False, **options)
    return path


SOURCES = {
    "memory": lambda folder: sales(),
    "by time": lambda folder: sales().sort_values("week", kind="stable"),
    "text": lambda folder: saved(sales(), folder / "a.csv"),
    "parquet": lambda folder: saved(sales(), folder / "a.parquet"),
    "folder": lambda folder: saved(sales(), folder / "a", partition_cols=["shop"]),
    "rows in memory": lambda folder: across(),
    "rows in text": lambda folder: saved(across(), folder / "a.csv"),
    "rows in parquet": lambda folder: saved(across(), folder / "a.parquet"),
}


@pytest.mark.parametrize("source", SOURCES)
def test_several_keys_tell_the_series_apart(tmp_path, source):
    keys, series = series_of(SOURCES[source](tmp_path), group=["shop", "item"])
    assert keys.names == ["shop", "item"]
    assert dict(zip(keys, series, strict=True)) == dict(zip(KEYS, SALES.tolist(), strict=True))


def test_a_piece_of_parquet_holds_only_its_own_combinations_of_keys(tmp_path):
    panel = open_panel(saved(sales(), tmp_path / "a.parquet"), None, (), {"group": ["shop", "item"]}, None)
    assert [member.y.ravel().tolist() for member in panel.piece(range(2))()] == SALES[:2].tolist()


def test_several_keys_in_a_file_that_is_read_in_blocks(tmp_path, monkeypatch):
    path, options = saved(sales(), tmp_path / "a.csv"), {"group": ["shop", "item"]}
    whole = open_panel(path, None, (), options, None)
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 300)
    in_blocks = open_panel(path, None, (), options, None)
    assert isinstance(in_blocks, TextPanel) and in_blocks.digest() == whole.digest()
    assert series_of(path, **options)[1] == SALES.tolist()


FOUND = {
    "levels": lambda: sales().set_index(["shop", "item", "week"]),
    "a series": lambda: sales().set_index(["shop", "item", "week"])["sales"],
    "time first": lambda: sales().set_index(["week", "shop", "item"]),
    "time in a column": lambda: sales().set_index(["shop", "item"]),
    "a count for the time": lambda: sales().assign(n=[*range(20)] * 4).set_index(["shop", "item", "n"])[["sales"]],
    "levels without names": lambda: sales().set_index(["shop", "item", "week"]).rename_axis([None] * 3),
    "text": lambda: sales().assign(unit="kg", shop=lambda t: t.shop.map("s{}".format), item=lambda t: t.item.map(chr)),
    "codes": lambda: sales().rename(columns={"shop": "shop_id", "item": "item_id"}),
    "as the reader left it": lambda: tidy_table(sales(), group=["shop", "item"]),
}


@pytest.mark.parametrize("form", FOUND)
def test_the_keys_of_a_table_in_memory_are_found(form):
    keys, series = series_of(FOUND[form]())
    assert keys.nlevels == 2 and series == SALES.tolist()


@pytest.mark.parametrize("source", ["memory", "text", "parquet", "rows in text"])
def test_a_forgotten_key_is_named(tmp_path, source):
    with pytest.raises(DataError, match=r"differ in 'item'.*group=\['shop', 'item'\]"):
        series_of(SOURCES[source](tmp_path), group="shop")


def test_numbers_that_may_be_keys_are_named_and_not_guessed():
    with pytest.raises(DataError, match="differ in 'shop'"):
        series_of(sales())


def test_a_long_table_with_several_keys_has_a_column_for_each_series(tmp_path):
    table = sales().assign(shop=lambda t: t.shop.map("s{}".format), item=lambda t: t.item.map("i{}".format))
    for options in ({}, {"series": ["shop", "item"]}):
        wide = km.read_table(saved(table, tmp_path / "a.csv"), **options)
        assert wide.to_dict("list") == {f"s{s}, i{i}": y for (s, i), y in zip(KEYS, SALES.tolist(), strict=True)}


def test_a_stray_duplicate_does_not_make_a_key(tmp_path):
    rows = "".join(f"{year},{site},Ann,1\n" for year in range(2001, 2011) for site in "ab")
    with pytest.raises(DataError, match="2005 is duplicated for 'a'"):
        read_text(tmp_path, f"year,site,by,y\n{rows}2005,a,Bob,2\n")


def test_transforms_keep_to_each_combination_of_keys():
    scores = tidy_table(sales(), group=["shop", "item"], transform="zscore")["sales"].to_numpy().reshape(4, 20)
    np.testing.assert_allclose(scores.T, (SALES.T - SALES.mean(axis=1)) / SALES.std(axis=1, ddof=1), atol=1e-12)


@pytest.mark.parametrize("names", [["shop", "item"], ["status", "variable"], ["position", "time"]])
def test_results_keep_the_keys_whatever_their_names(tmp_path, names):
    table = sales().rename(columns=dict(zip(["shop", "item"], names, strict=True)))
    plain = km.fit_many(km.Structural(), SALES[:, :, None], forecast=2)
    for _ in ("written", "read back"):
        fits = km.fit_many(km.Structural(), table, group=names, time="week", forecast=2, output=tmp_path)
        assert (fits.table.index.names, fits.table.index.tolist()) == (names, KEYS)
        assert fits.table["status"].tolist() == plain.table["status"].tolist()
        np.testing.assert_allclose(fits.forecasts["mean"], plain.forecasts["mean"], rtol=1e-6)
    for name in ("table", "forecasts"):
        stored = pd.read_parquet(tmp_path / name)
        assert list(stored.iloc[:, :2].drop_duplicates().itertuples(index=False, name=None)) == KEYS
    assert km.compare({"a": fits, "b": fits}).index.tolist() == KEYS


def test_years_as_columns_among_other_labels(tmp_path):
    rows = '"Arden","ARD","Output",1,2,,\n"Korea, Rep.","KOR","Output",4,..,6 p,\n'
    content = f'"Source","A bank",\n\n"Country","Code","Indicator",2000 [YR2000],2001 [YR2001],2002 [YR2002],\n{rows}'
    table = read_text(tmp_path, content, group="country")
    assert table["country"].tolist() == ["Arden"] * 3 + ["Korea, Rep."] * 3
    assert table["time"].tolist() == [2000, 2001, 2002] * 2
    np.testing.assert_array_equal(table["value"], [1, 2, np.nan, 4, np.nan, 6])


def test_keys_that_share_the_first_cell(tmp_path):
    content = "unit,geo\\time\t2019 \t2018 \nNR,AA\t2 p\t1 \nNR,BB\t4 \t3 \nPC,AA\t6 \t5 \n"
    assert list(read_text(tmp_path, content)) == ["NR,AA", "NR,BB", "PC,AA"]
    table = read_text(tmp_path, content, group=["geo", "unit"])
    assert table.iloc[::2].to_numpy().tolist() == [["AA", "NR", 2018, 1], ["BB", "NR", 2018, 3], ["AA", "PC", 2018, 5]]


def test_a_row_of_years_gives_the_groups_their_times(tmp_path):
    table = read_text(tmp_path, "name,V1,V2\nYear,1990,1991\na,5,6\n", group="name", header=1)
    assert table.to_numpy().tolist() == [["a", 1990, 5], ["a", 1991, 6]]


def test_values_are_not_taken_for_the_times_of_groups(tmp_path):
    content = "id,d_1,d_2,d_3\na,3,4,5\nb,4,9,7\nc,5,1,1\n"
    with pytest.raises(DataError, match="layout='rows'"):
        read_text(tmp_path, content, group="id")
    assert read_text(tmp_path, content, group="id", layout="rows")["value"].tolist() == [3, 4, 5, 4, 9, 7, 5, 1, 1]


def test_a_number_about_each_series_is_no_time(tmp_path):
    table = read_text(tmp_path, "id,lat,lon,2000,2001,2002\na,1,2,3,4,5\nb,2,3,4,5,7\n", group="id", covariates="lat")
    assert (table["value"].tolist(), table["lat"].tolist()) == ([3, 4, 5, 4, 5, 7], [1, 1, 1, 2, 2, 2])


def test_a_long_table_whose_variables_are_numbered_stays_long(tmp_path):
    rows = "".join(f"{site},{n},1,2,3,{n * n}\n" for site in "ab" for n in range(1, 5))
    table = read_text(tmp_path, f"site,n,101,102,103,104\n{rows}", group="site")
    assert (table.attrs["time"], table.attrs["series"]) == ("n", ["101", "102", "103", "104"])


def test_columns_of_the_user_keep_their_names_and_cells(tmp_path):
    table = read_text(tmp_path, "time,value,2000,2001\na,x,1,2\n", group=["time", "value"])
    assert table.to_dict("list") == {"time": ["a"] * 2, "value": ["x"] * 2, "time_2": [2000, 2001], "value_2": [1, 2]}
    table = read_text(tmp_path, "time,year,month,y\na,2020,1,5\na,2020,2,6\n", group="time")
    assert (table["time"].tolist(), table.attrs["time"]) == (["a", "a"], "time_2")
    with pytest.raises(DataError, match="'temp' is the name of both a series and a column"):
        read_text(tmp_path, "year,series,value,temp\n1,temp,5,0\n1,b,6,0\n2,b,7,1\n", covariates="temp")


def samples(**columns):
    times = np.random.default_rng(0).uniform(0, 2400, 12).round(2)
    return pd.DataFrame({"time": np.sort(times), "conc": np.arange(12) + 0.5, **columns})


@pytest.mark.parametrize(
    "columns",
    [
        {"quality": ["good", "fair"] * 6},
        {"QC flag": ["A", "A", "E"] * 4},
        {"weather": ["", "", "rain"] * 4},
        {"unit": "mg"},
        {"remarks": ["rain", "5", "wind"] * 4},
        {"sky": ["sun", "rain"] * 6, "boat": ["Ada", "Bea", "Cy"] * 4},
    ],
)
def test_text_that_describes_the_rows_does_not_split_them(tmp_path, columns):
    path = saved(samples(**columns), tmp_path / "a.csv")
    assert km.read_table(path, step="continuous").to_dict("list") == {"conc": samples()["conc"].tolist()}
    if "sky" not in columns:
        assert series_of(samples(**columns), step="continuous")[1] == [samples()["conc"].tolist()]


@pytest.mark.parametrize("others", [{}, {"unit": "mg"}, {"unit": ["mg", "g"] * 6}])
@pytest.mark.parametrize("name", ["series", "site", "analyte"])
def test_a_column_of_names_splits_the_rows(tmp_path, name, others):
    table = km.read_table(saved(samples(**{name: ["A", "B"] * 6}, **others), tmp_path / "a.csv"), step="continuous")
    assert [table[each].dropna().tolist() for each in "AB"] == np.arange(0.5, 12).reshape(6, 2).T.tolist()
    assert noted(table, "split into series by") == (name == "analyte")


def test_series_and_value_are_a_long_table_beside_other_numbers(tmp_path):
    content = "time,series,value,se\n1.5,A,1,0.1\n2.5,B,2,0.1\n3.7,A,3,0.2\n"
    np.testing.assert_array_equal(read_text(tmp_path, content, step="continuous").fillna(0), [[1, 0], [0, 2], [3, 0]])


@pytest.mark.parametrize(
    ("content", "times"),
    [
        ('time,y\n17.5,1\n"2,291.02",2\n', [17.5, 2291.02]),
        ("time;y\n17,5;1\n2.291,02;2\n", [17.5, 2291.02]),
        ("time;y\n17,5;1\n2 291,02;2\n", [17.5, 2291.02]),
        ("time;y\n1.125;0.5\n2.291;1.5\n", [1.125, 2.291]),
        ("time;y\n1.125;0,5\n2.291;1,5\n", [1125, 2291]),
    ],
)
def test_a_continuous_time_is_read_as_any_number_is(tmp_path, content, times):
    assert read_text(tmp_path, content, step="continuous").index.tolist() == times
