"""The command carries on, and ranks its jobs together, on a node whose processor rounds a transform otherwise."""

import numpy as np
import pandas as pd
import pytest

from kalmanac.estimation import restarts
from kalmanac.readers import transforms

LOG_NILE = "data=nile", "data.transform=log", "tracking=none", "output=out"


@pytest.fixture
def move_to_another_node(monkeypatch):
    """From the call on, each logarithm that the reader takes is one unit of the last place higher."""

    class OtherNumPy:
        def __getattr__(self, name):
            return (lambda values: np.nextafter(np.log(values), np.inf)) if name == "log" else getattr(np, name)

    return lambda: monkeypatch.setattr(transforms, "np", OtherNumPy())


def test_an_interrupted_run_resumes(kalmanac, move_to_another_node, monkeypatch):
    words, search = ("run", *LOG_NILE, "model=structural", "fit.restarts=4"), restarts.search

    def lost_in_the_long_runs(objective, starts, monitor, short_run):
        if short_run is None:
            raise ConnectionError("the node is lost")
        return search(objective, starts, monitor, short_run)

    with monkeypatch.context() as patch:
        patch.setattr(restarts, "search", lost_in_the_long_runs)
        kalmanac(*words, code=1)
    move_to_another_node()
    assert "Resuming from the checkpoint" in kalmanac(*words).err


@pytest.mark.parametrize("score", ["fit.holdout=0", "fit.holdout=10", "fit.origins=3"])
def test_the_jobs_of_a_sweep_share_one_ranking(score, kalmanac, move_to_another_node):
    words = "sweep", *LOG_NILE, "model=arima", score, "cluster.workers=1"
    kalmanac(*words, "model.order=[1,0,0]")
    move_to_another_node()
    assert "cannot be compared" not in kalmanac(*words, "model.order=[1,0,0],[1,0,1]").out
    assert pd.read_csv("out/ranking.csv")["rank"].tolist() == [1, 2]


def test_other_transforms_and_other_likelihoods_stay_apart(kalmanac):
    words = "sweep", "data=nile", "data.transform=log,log1p", "model=arima,structural", "tracking=none"
    assert "Group 4 of 4" in kalmanac(*words).out
