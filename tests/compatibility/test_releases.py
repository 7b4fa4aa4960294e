"""What was written for a release, or stored by it, still works. The samples are that release's: never rewrite them."""

import json
import re
import shutil
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

import kalmanac as km
from kalmanac.estimation import nuts
from kalmanac_experiments import cli
from support.dense import assert_close
from support.first_release import Drift
from support.stored_work import CHECKPOINTS, COMMANDS, ENDINGS, MANY, NILE

SAMPLES = Path(__file__).parent / "samples" / "version-1"
MANUAL = dict(re.findall(r"^# (\w+)\n(.*?)(?=^# \w+\n|\Z)", (SAMPLES / "manual.md").read_text(), re.S | re.M))


@pytest.fixture
def workspace(tmp_path, monkeypatch):
    """The working folder that the calls of `support.stored_work` left behind. @HERE@ stands for its path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    with zipfile.ZipFile(SAMPLES / "workspace.zip") as archive:
        for name in archive.namelist():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(archive.read(name).replace(b"@HERE@", str(tmp_path).encode()))
    with closing(sqlite3.connect("mlflow.db")) as store:
        store.executescript(Path("mlflow.sql").read_text())
    return tmp_path


@pytest.fixture
def command(workspace, capsys):
    def run(*words):
        capsys.readouterr()
        code, printed = cli.execute(words), "".join(capsys.readouterr())
        assert code == 0, printed
        return printed

    return run


def again(name):
    return [*COMMANDS[name].split(), "fit.figures=false", f"output={name}"]


def run_id(folder):
    return json.loads(Path(folder, ".ledger.json").read_text())["run_id"]


@pytest.mark.parametrize("page", MANUAL)
def test_the_examples_of_the_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, namespace = re.findall(r"```python\n(.*?)```", MANUAL[page], re.S), {"__name__": "__main__"}
    for block in blocks:
        exec(compile(block, page, "exec"), namespace)
    assert blocks and namespace["km"] is km


def test_the_errors_keep_their_place_and_their_bases():
    from kalmanac.errors import BackendError, DataError, KalmanacError, KalmanacWarning, ModelError, StorageError

    assert all(issubclass(error, km.KalmanacError) for error in (BackendError, DataError, ModelError, StorageError))
    assert (KalmanacError, KalmanacWarning, DataError) == (km.KalmanacError, km.KalmanacWarning, km.errors.DataError)
    assert issubclass(DataError, ValueError) and issubclass(ModelError, ValueError)


@pytest.mark.parametrize("name", ENDINGS)
def test_a_saved_fit_keeps_its_status(name, workspace):
    (refit, converged), expected = ENDINGS[name], json.loads(Path("fits/expected.json").read_text())[name]
    fit = km.load(f"fits/{name}.kalmanac")
    fit.save("again")
    for copy in (fit, km.load("again")):
        assert (copy.status, copy.loglik, copy.converged) == (expected["status"], expected["loglik"], converged)
    assert list(fit.params.index) == list(refit().params.index)


def test_a_loaded_fit_that_was_appended_to_can_be_appended_to_again(workspace):
    fit = km.load("fits/appended.kalmanac")
    assert fit.append([800.0]).status == fit.status


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes(name, workspace):
    path, stages = Path(f"checkpoints/{name}.json"), set()
    resumed = CHECKPOINTS[name](checkpoint=path, progress=lambda stage, *_: stages.add(stage))
    assert "restarts" not in stages and not path.exists()
    assert resumed.converged and resumed.loglik == pytest.approx(CHECKPOINTS[name]().loglik, abs=1e-6)


def test_restarts_resume_from_a_checkpoint_without_a_checksum(tmp_path):
    path, stages = shutil.copy(SAMPLES.with_name("version-2") / "restarts-checkpoint.json", tmp_path), set()
    y = NILE.set_axis(pd.date_range("2020-01-01", periods=100, tz="dateutil/UTC"))
    fit = km.ARIMA((1, 0, 1)).fit(y, restarts=12, checkpoint=path, progress=lambda stage, *_: stages.add(stage))
    assert "restarts" not in stages and fit.converged and fit.loglik == pytest.approx(-637.0388, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The posterior has not converged")
def test_a_posterior_resumes_from_a_checkpoint_without_a_checksum(tmp_path, monkeypatch):
    path, lengths = shutil.copy(SAMPLES.with_name("version-2") / "posterior-checkpoint.json", tmp_path), []
    chain = nuts.chain
    monkeypatch.setattr(nuts, "chain", lambda *given: lengths.append(given[2]) or chain(*given))
    posterior = km.Structural().sample_posterior(NILE, draws=270, warmup=40, chains=2, checkpoint=path)
    assert lengths[:2] == [20, 20] and posterior.params.shape == (540, 2)  # the first 250 draws were in the file


@pytest.mark.parametrize("name", MANY)
def test_a_folder_of_many_fits_resumes(name, workspace):
    done = []
    resumed = MANY[name](output=f"fit_many/{name}", progress=lambda count, _: done.append(count))
    assert done == [2, 4, 6]
    kept = ["loglik", "converged", "status", "n_obs"]
    pd.testing.assert_frame_equal(resumed.table[kept], MANY[name]().table[kept], rtol=1e-5)


def test_finished_run_folders_are_recognised(command):
    assert re.search(r"already finished.*from Kalmanac 0\.1\.0", command(*again("single")), re.DOTALL)
    assert "already finished" in command(*again("many"))
    assert re.search(r"Skipping 2 of 2 jobs.*from Kalmanac 0\.1\.0", command(*again("sweep")), re.DOTALL)
    assert km.load("single/fit.kalmanac").loglik == json.loads(Path("single/result.json").read_text())["loglik"]


def test_an_interrupted_run_carries_on_in_its_tracked_run(command):
    before = run_id("interrupted")
    assert "Resuming from the checkpoint" in command(*again("interrupted"))
    result = json.loads(Path("interrupted/result.json").read_text())
    assert result["converged"] and result["run_id"] == before


@pytest.mark.parametrize("name", ["single", "many", "sweep"])
def test_tracked_runs_are_reproduced(name, command):
    assert re.search(r"result +match", command("reproduce", run_id(name)))


@pytest.mark.parametrize("name", ["single", "many"])
def test_a_new_run_is_ranked_beside_a_tracked_one(name, command):
    command(*again(name)[:-1], "output=new")
    old, new = (json.loads(Path(folder, "result.json").read_text()) for folder in (name, "new"))
    for key in ("comparison_key", "holdout_key"):
        assert new.get(key) == old.get(key)
    listing = command("runs")
    assert old["run_id"][:8] in listing and new["run_id"][:8] in listing


def test_a_fit_of_an_outside_model_opens_once_that_is_passed_in():
    with pytest.raises(km.KalmanacError, match=r"your own model \(Drift\(\)\).*model="):
        km.load(SAMPLES / "outside.kalmanac")
    fit = km.load(SAMPLES / "outside.kalmanac", model=Drift())
    assert fit.converged and fit.loglik == pytest.approx(Drift().loglik(NILE, fit.params), abs=1e-9)
    assert_close(fit.params, Drift().fit(NILE).params)
