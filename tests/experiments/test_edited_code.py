"""An edit to a module that the builder imports is an edit to the model."""

import sys
from importlib import import_module
from pathlib import Path

import pytest

BUILDER = """
import kalmanac as km
import knobs

def build(p):
    return km.StateSpace(transition=knobs.PHI, state_cov=p["q"], design=1.0, obs_cov=1.0)
"""
MODEL = ["model=custom", "model.build=knobbed:build", "model.params={q:{start:1,constraint:positive}}"]


@pytest.fixture
def knobs(here):
    (here / "knobbed.py").write_text(BUILDER)
    (here / "knobs.py").write_text("PHI = 0.9")
    sys.path.append(str(here))
    yield import_module("knobs")
    del sys.modules["knobs"], sys.modules["knobbed"]


@pytest.fixture(params=["single", "many", "pooled"])
def job(request, shops):
    data = {"single": ["data=nile"], "many": shops[:2], "pooled": [*shops[:2], "fit.pooled=true"]}[request.param]
    return [*data, *MODEL, "tracking=none"]


def test_a_finished_folder_is_refused_and_kept(kalmanac, knobs, job, result):
    kalmanac("run", *job, "output=out")
    before, knobs.PHI = result("out"), 0.5
    assert "another model" in kalmanac("run", *job, "output=out", code=1).err
    knobs.PHI = 0.9
    assert "already finished" in kalmanac("run", *job, "output=out").err and result("out") == before
    knobs.PHI = 0.5
    kalmanac("run", *job, "output=out", "overwrite=true")
    assert result("out")["loglik"] != before["loglik"]


def test_a_sweep_fits_again_beside_the_old_jobs(kalmanac, knobs, job, result):
    sweep = ["sweep", *job, "fit.seed=0,1", "output=out"]
    kalmanac(*sweep)
    first, knobs.PHI = Path("out/ranking.csv").read_text(), 0.5
    assert "is fitted again" in kalmanac(*sweep).err
    assert Path("out/ranking.csv").read_text() != first and "Skipping 2 of 2" in kalmanac(*sweep).err
    knobs.PHI = 0.9
    assert "Skipping 2 of 2" in kalmanac(*sweep).err and Path("out/ranking.csv").read_text() == first
    assert len(list(Path("out/jobs").iterdir())) == 4


def test_many_series_get_a_new_folder(kalmanac, knobs, shops):
    for knobs.PHI in (0.9, 0.5, 0.9):
        kalmanac("run", *shops[:2], *MODEL, "tracking=none")
    assert len(list(Path("outputs").iterdir())) == 2


def test_a_folder_without_a_signature_is_checked_by_its_fit(kalmanac, knobs):
    run = ["run", "data=nile", *MODEL, "tracking=none", "output=out"]
    kalmanac(*run)
    Path("out/signature.json").unlink()
    assert "already finished" in kalmanac(*run).err
    knobs.PHI = 0.5
    assert "another model" in kalmanac(*run, code=1).err


def test_a_reproduction_names_the_code(kalmanac, knobs, result):
    kalmanac("run", "data=nile", *MODEL, "output=out")
    assert "DIFFERENT" not in kalmanac("reproduce", result("out")["run_id"]).out
    knobs.PHI = 0.5
    assert "it computes other numbers" in kalmanac("reproduce", result("out")["run_id"], code=1).out
