"""The command on files as statistical offices publish them."""

from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

import kalmanac as km


def test_years_as_columns_with_flags_and_two_keys(kalmanac):
    values = np.random.default_rng(0).normal(50, 5, (3, 12)).round(1)
    keys = [("final", "AA"), ("final", "BB"), ("draft", "AA")]
    lines = ["\t".join(["status,geo\\time", *map(str, range(2000, 2012))])]
    lines += ["\t".join([",".join(key), *map(str, row)]) + "V" for key, row in zip(keys, values, strict=True)]
    Path("people.tsv").write_text("\n".join(lines))
    kalmanac("run", "data.path=people.tsv", "data.group=[status,geo]", "data.flags=V", "model=structural", "output=out")
    written = pd.read_csv("out/series.csv", index_col=["status_", "geo"])
    assert written.index.tolist() == keys
    assert_allclose(written["loglik"], km.fit_many(km.Structural(), values[:, :, None]).table["loglik"], rtol=1e-6)
