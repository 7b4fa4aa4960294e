"""Whatever is wrong with a file or an option, the reader gives a table or a message of its own."""

import contextlib
import random
import re

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import kalmanac as km
from kalmanac.errors import DataError, KalmanacError
from support.tables import CLEAN, read_at, read_text

SAMPLES = [
    (CLEAN, {}),
    (
        "unit,geo\\time\t2018 \t2019 \t2020 \nNR,AA\t51 b\t52 \t: c\nPC,AA\t1.5 \t2.5 e\t3.5 \n",
        {"group": ["unit", "geo"]},
    ),
    ("# gauge\nsite_no\tdatetime\tflow\n15s\t20d\t14n\n01\t2020-01-01\t5\n01\t2020-01-02\t6\n01\t2020-01-03\t4\n", {}),
    ("Title,Prices\nRelease date,01-02-2020\n2010,1\n2010 Q1,2\n2010 Q2,3\n2010 Q3,4\n2010 Q4,5\n", {}),
    ("Year,Q1,Q2,Q3,Q4\n2019,1,2,3,4\n2020,5,6(P),***,-99.9\n\nSource: a survey\n", {}),
    ("shop,item,date,y\na,x,2020-01,1\na,y,2020-01,2\na,x,2020-02,3\na,y,2020-02,4\n", {"step": "continuous"}),
]
PIECES = [*',;\t\n"#: -\x00²', "", "NA", "***", " p", "1e999", "9" * 25, "0000", "9999-12-31", "25:00", "year", "value"]


@pytest.mark.parametrize("seed", range(len(SAMPLES)))
def test_a_mutated_file_gives_a_table_or_a_message(tmp_path, seed):
    rng, (content, options) = random.Random(seed), SAMPLES[seed]
    read_text(tmp_path, content, **options)
    for _ in range(40):
        cells = re.split(r"([,\t\n])", content)
        for position in rng.sample(range(len(cells)), 2):
            cells[position] = rng.choice(PIECES)
        with contextlib.suppress(KalmanacError):
            read_text(tmp_path, "".join(cells), **options)


@pytest.mark.parametrize("option", ["separator", "encoding", "date_format"])
def test_an_option_that_is_text_refuses_a_number(tmp_path, option):
    with pytest.raises(DataError, match=f"data.{option}.* is text"):
        read_text(tmp_path, CLEAN, **{option: 5})


@pytest.mark.parametrize(
    ("step", "message"), [(1e300, "does not suit"), (float("inf"), "does not suit"), (1e-300, "too far apart")]
)
def test_a_step_that_cannot_be_counted(tmp_path, step, message):
    with pytest.raises(DataError, match=message):
        read_text(tmp_path, CLEAN, step=step)


@pytest.mark.parametrize("step", ["0min", "0.0001ms", "1.2.3.h", "99999999999D"])
def test_a_duration_that_is_no_step(tmp_path, step):
    with pytest.raises(DataError, match="does not suit"):
        read_at(tmp_path, ["2020-01-01 08:00", "2020-01-01 09:00"], step=step)


@pytest.mark.parametrize(
    ("times", "message"),
    [([0, 1e-300, 1e9, 2e9], "row 3.*too close"), (["20000001-01-01", "2000-02-30"], "Cannot read '20000001-01-01'")],
)
def test_times_whose_steps_cannot_be_counted(tmp_path, times, message):
    with pytest.raises(DataError, match=message):
        read_at(tmp_path, times)


def test_milliseconds_are_not_taken_for_unix_seconds(tmp_path):
    with pytest.raises(DataError, match=r"'1600000000000' at row 2.*does not fit"):
        read_at(tmp_path, [1_600_000_000_000, 1_600_000_060_000], date_format="unix")


def test_stamps_in_nanoseconds_that_are_centuries_apart(tmp_path):
    stamps = ["1677-09-22 00:00:01.000000001", "1677-09-22 00:00:02.000000001", "2262-01-06 00:00:00.000000001"]
    rows = "".join(f"a,{stamp},1\n" for stamp in stamps)
    with pytest.raises(DataError, match="counts nanoseconds"):
        read_text(tmp_path, f"id,date,y\n{rows}", group="id")


def test_a_key_that_is_named_like_a_part_of_the_date(tmp_path):
    table = read_text(tmp_path, "quarter,yr,Q1,Q2,Q3,Q4\nnorth,2020,1,2,3,4\n", group="quarter")
    assert table["quarter"].tolist() == ["north"] * 4
    assert table["time"].tolist() == pd.period_range("2020Q1", periods=4, freq="Q").tolist()


def test_parquet_with_damaged_notes_of_pandas(tmp_path):
    table = pa.table({"id": [1, 1], "t": [1, 2], "y": [1.0, 2.0]}).replace_schema_metadata({"pandas": "{cut"})
    pq.write_table(table, tmp_path / "a.parquet")
    with pytest.raises(DataError, match="as Parquet"):
        km.fit_many(km.Structural(), tmp_path / "a.parquet", group="id")


def test_parquet_without_rows_or_types(tmp_path):
    pq.write_table(pa.table({name: pa.nulls(0) for name in ("id", "t", "y")}), tmp_path / "a.parquet")
    with pytest.raises(DataError):
        km.fit_many(km.Structural(), tmp_path / "a.parquet", group="id")
