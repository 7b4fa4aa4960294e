"""What is far beyond real use is refused by name, before the work starts."""

import bz2
import gzip
import lzma
import subprocess
import sys
import zipfile

import h5netcdf
import numpy as np
import openpyxl
import pandas as pd
import pytest

import kalmanac as km
from kalmanac.errors import DataError, ModelError
from support.tables import read_at, read_text

TABLE = pd.DataFrame({"y": np.ones(5000)}, pd.Index(np.arange(5000), name="time"))


def write_zip(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data.csv", TABLE.to_csv())


WRITERS = {
    "gz": lambda path: path.write_bytes(gzip.compress(TABLE.to_csv().encode())),
    "bz2": lambda path: path.write_bytes(bz2.compress(TABLE.to_csv().encode())),
    "xz": lambda path: path.write_bytes(lzma.compress(TABLE.to_csv().encode())),
    "zip": write_zip,
    "xlsx": TABLE.to_excel,
    "parquet": TABLE.to_parquet,
    "nc": lambda path: TABLE.to_xarray().to_netcdf(path, engine="h5netcdf"),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_the_unpacked_size_has_a_limit_that_can_be_set(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"big.{suffix}")
    with pytest.raises(DataError, match=rf"big\.{suffix}.*data\.max_unpacked"):
        km.read_table(path, max_unpacked=2e-5)
    assert len(km.read_table(path, max_unpacked=0.01)) == 5000


def test_a_netcdf_file_that_declares_more_than_it_stores(tmp_path):
    with h5netcdf.File(path := tmp_path / "hollow.nc", "w") as file:
        file.dimensions = {"time": 10**11}
        for name in ("time", "y"):
            file.create_variable(name, ("time",), "f8", chunks=(1000,))
    with pytest.raises(DataError, match="max_unpacked"):
        km.read_table(path)


def test_a_workbook_with_a_cell_in_a_far_corner(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(path := tmp_path / "corner.xlsx")
    with pytest.raises(DataError, match="max_unpacked"):
        km.read_table(path)


def test_too_many_columns(tmp_path):
    with pytest.raises(DataError, match="300,001 columns or series, and the limit is 200,000"):
        read_text(tmp_path, ("1," * 300_000 + "1\n") * 2)


def test_too_many_steps(tmp_path):
    with pytest.raises(DataError, match=r"row 5.*limit is 50,000,000.*data\.step"):
        read_at(tmp_path, [1, 2, 3, 50_000_009], "time", allow_gaps=True)


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("restarts", lambda y: km.Structural().fit(y, restarts=10**9)),
        ("draws", lambda y: km.Structural(family="poisson").fit(y, draws=10**9)),
        ("steps", lambda y: km.Structural().fit(y).forecast(10**7)),
        ("replicates", lambda y: km.Structural().fit(y).bootstrap(10**9)),
        ("holdout", lambda y: km.fit_many(km.Structural(), [y], holdout=10**9)),
        ("forecast", lambda y: km.fit_many(km.Structural(), [y], forecast=10**9)),
    ],
)
def test_huge_counts(name, call):
    with pytest.raises(ModelError, match=f"{name} may be at most"):
        call(np.random.default_rng(0).poisson(9, 30))


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these caps")
@pytest.mark.parametrize("cap", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_memory_limit_honours_ulimit(cap):
    program = (
        "import resource, psutil; from kalmanac.base import memory_limit;"
        f"mapped = psutil.Process().memory_info().{'vms' if cap == 'RLIMIT_AS' else 'data'};"
        f"resource.setrlimit(resource.{cap}, (mapped + 10**8, mapped + 10**8));"
        "assert 0 < memory_limit() <= 10**8"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
