import pandas as pd
import pytest

from kalmanac.errors import DataError
from kalmanac.readers.bundled import dataset, dataset_path


@pytest.mark.parametrize(
    ("name", "shape", "first"),
    [("nile", (100, 1), 1871), ("sunspots", (309, 1), 1700), ("us_macro", (202, 6), pd.Period("1959Q2"))],
)
def test_each_set_is_complete_and_credited(name, shape, first):
    table = dataset(name)
    assert (table.shape, table.index[0], table.attrs["notes"]) == (shape, first, [])
    assert table.notna().all(axis=None)
    assert f"{name}.csv" in dataset_path(name).with_name("CREDITS.md").read_text()


def test_the_nile_has_its_published_mean():
    assert dataset("nile")["flow"].mean() == pytest.approx(919.35)


def test_an_unknown_name_lists_the_choices():
    with pytest.raises(DataError, match="nile, sunspots, us_macro"):
        dataset("../nile")
