import json
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from kalmanac_experiments import cli
from kalmanac_experiments.tracking.store import Store

BUILDER = '''
import pathlib, time
import kalmanac as km

def level(params):
    return km.StateSpace(transition=[[1.0]], state_cov=[[params["q"]]], design=[[1.0]], obs_cov=[[params["r"]]])

def held(params):
    """Once the search is under way, waits for as long as there is a file `hold`."""
    while pathlib.Path("hold").exists() and params["r"] > 100:
        pathlib.Path("waiting").touch()
        time.sleep(0.05)
    return level(params)

def again(params):
    return level(params)

def broken(params):
    raise SystemExit("no such luck")
'''


class Ending(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(scope="session")
def empty_store(tmp_path_factory):
    file = tmp_path_factory.mktemp("store") / "mlflow.db"
    Store.named(str(file)).connect(create=True)
    return file


@pytest.fixture
def here(tmp_path, monkeypatch, empty_store):
    """An empty working folder but for a store, which would take seconds to make."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.delenv("KALMANAC_DEBUG", raising=False)
    monkeypatch.delenv("COLUMNS", raising=False)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(empty_store, "mlflow.db")
    return tmp_path


@pytest.fixture
def kalmanac(here, capsys):
    """Run a command line in this process. Figures are slow, so they are drawn only on request."""

    def run(command, *arguments, code=0, figures=False):
        plain = ["fit.figures=false"] * (command in ("run", "sweep") and not figures)
        capsys.readouterr()
        ending = Ending(cli.execute([command, *plain, *map(str, arguments)]), *capsys.readouterr())
        assert ending.code == code, ending.err
        assert "Traceback" not in ending.err
        return ending

    return run


@pytest.fixture
def tracked(here):
    """Gives the runs in the working folder's store, oldest first; `tracked.client` is its client."""

    def runs():
        experiments = [experiment.experiment_id for experiment in runs.client.search_experiments()]
        return runs.client.search_runs(experiments, order_by=["start_time ASC"])

    runs.client = Store.named(None).connect(create=False)
    return runs


@pytest.fixture
def result():
    return lambda folder: json.loads(Path(folder, "result.json").read_text())


@pytest.fixture
def custom(here):
    """The settings of a model whose builder lies in the working folder."""
    (here / "mine.py").write_text(BUILDER)
    params = "{q:{start:1,constraint:positive},r:{start:1,constraint:positive}}"
    yield ["data=nile", "model=custom", f"model.params={params}"]
    sys.modules.pop("mine", None)


@pytest.fixture
def shops(here):
    """The settings of a long table of 12 series of unequal lengths."""
    rng = np.random.default_rng(0)
    tables = [
        pd.DataFrame({"shop": f"s{i}", "week": range(steps), "sales": rng.normal(size=steps).cumsum()})
        for i, steps in enumerate(range(30, 42))
    ]
    table = pd.concat(tables)
    table.assign(sales=table["sales"] + rng.normal(size=len(table))).to_csv("shops.csv", index=False)
    return ["data.path=shops.csv", "data.group=shop", "model=structural"]
