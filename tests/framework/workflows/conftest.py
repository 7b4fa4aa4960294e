import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def ragged():
    """Local levels of unequal lengths, with gaps, on years that start at different times."""
    rng = np.random.default_rng(5)
    panel = {}
    for number in range(24):
        steps, first = rng.integers(25, 60), rng.integers(1950, 1960)
        y = 10 + rng.normal(size=steps).cumsum() + rng.normal(size=steps)
        y[1:-1][rng.random(steps - 2) < 0.1] = np.nan
        panel[f"shop {number}"] = pd.Series(y, pd.RangeIndex(first, first + steps, name="year"), name="sales")
    return panel


@pytest.fixture(scope="session")
def long(ragged):
    """The same as a long table in the order of time, in which a gap is an absent row."""
    table = pd.concat(ragged, names=["shop"]).dropna().reset_index()
    return table.sort_values("year", kind="stable", ignore_index=True)
