"""A file that is read in blocks gives the panel that it gives when it is read whole."""

import gzip
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.base import fingerprint
from kalmanac.readers.formats import text_blocks
from kalmanac.readers.panels import spool, text
from kalmanac.readers.panels.sources import open_panel


def shops(count=40, times=None, seed=0):
    rng, times = np.random.default_rng(seed), pd.date_range("2020-01-01", periods=30) if times is None else times
    table = pd.DataFrame({"shop": np.repeat(np.arange(count), len(times)), "date": np.tile(times, count)})
    table = table.assign(sales=rng.gamma(4, 300, len(table)).round(2), price=rng.random(len(table)).round(4))
    table.loc[rng.random(len(table)) < 0.05, "sales"] = np.nan
    return table[(rng.random(len(table)) > 0.05) | (table["shop"] == 0)]


def csv(table, **options):
    return table.to_csv(index=False, **options).encode()


def named(table, name):
    return table.assign(shop=table["shop"].map(name))


HOURS = pd.date_range("2021-10-30 12:00", periods=40, freq="h", tz="Europe/Berlin").tz_localize(None)
STREAMED = {
    "plain": lambda: (csv(shops()), {}),
    "by time": lambda: (csv(shops().sort_values("date", kind="stable")), {}),
    "shuffled": lambda: (csv(shops().sample(frac=1, random_state=0)), {}),
    "one name among numbers": lambda: (csv(named(shops(), lambda i: "last" if i == 39 else i)), {}),
    "totals as a group": lambda: (csv(named(shops(), lambda i: "Total" if 9 < i < 15 else i)), {"duplicates": "sum"}),
    "quoted lines": lambda: (csv(named(shops(), lambda i: f'a,"\n{i}')), {}),
    "european": lambda: (csv(shops(), sep=";", decimal=",", date_format="%d/%m/%Y", lineterminator="\r\n"), {}),
    "day first shows late": lambda: (csv(shops(90).sort_values("date", kind="stable"), date_format="%d/%m/%Y"), {}),
    "title and foot": lambda: (b"\xef\xbb\xbfSales\n\n" + csv(shops()) + b"\nSource: the tills\n", {}),
    "joined files": lambda: (csv(shops()[:600]) + csv(shops()[600:]), {}),
    "code page": lambda: (csv(named(shops(), lambda i: f"é{i}" if i > 30 else f"e{i}")).decode().encode("cp1252"), {}),
    "no header": lambda: (csv(shops(), header=False), {"group": "column 1"}),
    "remarks start late": lambda: (csv(shops().assign(remark=lambda t: np.where(t["shop"] > 9, "shut", ""))), {}),
    "packed": lambda: (gzip.compress(csv(shops())), {}),
    "months in parts": lambda: (
        csv(shops(times=np.arange(30)).eval("year = 2000 + date // 12\nmonth = date % 12 + 1").drop(columns="date")),
        {},
    ),
    "options": lambda: (csv(shops()), {"transform": ["log", "zscore"], "covariates": ["PRICE"], "step": "day"}),
    "weekly sums": lambda: (csv(shops()), {"step": "week", "duplicates": "sum", "missing": [0.5]}),
}
HELD_WHOLE = {
    "clock put back": lambda: (csv(shops(times=HOURS)), {}),
    "utf-16": lambda: (csv(shops()).decode().encode("utf-16"), {}),
    "old line ends": lambda: (csv(shops(), lineterminator="\r"), {}),
    "mark in doubt": lambda: (
        csv(shops().assign(sales=lambda t: np.where(t["shop"] < 39, "1,125", "1.5"), price="7"), sep=";"),
        {},
    ),
    "text starts late": lambda: (csv(shops().assign(door=lambda t: np.where(t["shop"] > 9, "shut", ""))), {}),
}


@pytest.fixture
def in_blocks(monkeypatch):
    def make_small(size=2000):
        monkeypatch.setattr(text_blocks, "BLOCK_BYTES", size)
        monkeypatch.setattr(spool, "_STRIDE", 8)
        monkeypatch.setattr(text, "_ROWS_AT_ONCE", 200)

    return make_small


@pytest.mark.parametrize("case", [*STREAMED, *HELD_WHOLE])
def test_the_panel_is_that_of_the_whole_file(case, tmp_path, in_blocks):
    content, options = (STREAMED | HELD_WHOLE)[case]()
    (file := tmp_path / "shops.csv").write_bytes(content)
    whole = open_panel(file, None, (), {"group": "shop"} | options, None)
    in_blocks()
    panel = open_panel(file, None, (), {"group": "shop"} | options, None)
    assert isinstance(panel, text.TextPanel) == (case in STREAMED)
    assert any("held whole" in note for note in panel.roles["notes"]) == (case in HELD_WHOLE)
    pd.testing.assert_index_equal(panel.keys, whole.keys)
    assert panel.digest() == whole.digest()  # so a folder that was begun with either can be carried on
    assert panel.roles | {"notes": []} == whole.roles | {"notes": []}
    for span in (range(3), range(7, 30), range(len(whole.keys) - 1, len(whole.keys))):
        assert fingerprint(panel.piece(span)()) == fingerprint(whole.piece(span)())


@pytest.mark.parametrize("fits_in_memory", [True, False])
@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("39,2020-02-20,n.d.,1", "'n.d.' at row 1102, column 'sales' is not a number"),
        ("0,2020-01-01,1,1", "duplicated for .?0.?, in row 2 and row 1102"),
        ("39,2020-02-31,1,1", "row 1102"),
        ("39,2020-02-20,1,1,surplus", "Row 1102 has more cells"),
    ],
)
def test_a_late_fault_is_named_by_its_row(row, message, fits_in_memory, tmp_path, in_blocks):
    (file := tmp_path / "shops.csv").write_bytes(
        csv(shops()[:1100]) + row.encode() + b"\n" + csv(shops()[1100:], header=False)
    )
    in_blocks()
    with pytest.raises(km.errors.DataError, match=f"shops.csv: .*{message}"):
        km.fit_many(km.Structural(), file, group="shop", max_unpacked=None if fits_in_memory else 1e-9)


def test_memory_does_not_grow_with_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(text_blocks, "BLOCK_BYTES", 50_000)
    monkeypatch.setattr(text, "_ROWS_AT_ONCE", 3000)

    def peak(series):
        (file := tmp_path / "shops.csv").write_bytes(csv(shops(series, np.arange(500))))
        tracemalloc.start()
        try:
            assert len(open_panel(file, None, (), {"group": "shop"}, None).keys) == series
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    _, few, many = peak(30), peak(30), peak(150)  # the first also imports
    assert many - few < 4 * (150 - 30) * 500  # a row takes 32 bytes in a table
