import os
import shutil
import subprocess
import sys
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from kalmanac.readers.bundled import dataset_path
from kalmanac_experiments.tracking.store import Store
from support.processes import LOOPBACK, PATIENCE, free_port, is_listening, started, wait_until

NILE = ("data=nile", "model=structural")
PASSWORD = "hunter2secret"


def leaks(*endings):
    """Whatever holds the password, of these commands' output and of the files in the working folder."""
    files = [path for path in Path().rglob("*") if path.is_file() and PASSWORD.encode() in path.read_bytes()]
    return files + [ending for ending in endings if PASSWORD in ending.out + ending.err]


def test_a_server_that_is_down_loses_nothing_and_learns_it_later(kalmanac, tracked, result, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    port = free_port()
    store = f"tracking.uri=http://ada:{PASSWORD}@{LOOPBACK}:{port}"
    endings = [kalmanac("sweep", *NILE, "fit.seed=1,2", store, "output=out")]
    assert endings[0].err.count("kalmanac log out") == 1
    jobs = list(Path("out/jobs").iterdir())
    assert [(result(job)["converged"], result(job)["run_id"]) for job in jobs] == [(True, None)] * 2
    endings.append(kalmanac("log", "out", store, code=1))

    # `kalmanac ui` becomes a real `mlflow server` on this folder's store.
    with started("kalmanac_experiments", "ui", "--port", port) as server:
        wait_until(lambda: is_listening(port), server)
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://{LOOPBACK}:{port}") as page:
            assert b"MLflow" in page.read()
        endings += [kalmanac("log", "out", store), kalmanac("log", "out", store), kalmanac("runs", store)]
        monkeypatch.setenv("MLFLOW_TRACKING_URI", store.partition("=")[2])
        endings.append(kalmanac("run", *NILE, "output=live"))
        endings.append(kalmanac("reproduce", result("live")["run_id"]))
    parent, *children, live = tracked()
    assert {run.info.run_id for run in children} == {result(job)["run_id"] for job in jobs}
    assert {run.data.tags["mlflow.parentRunId"] for run in children} == {parent.info.run_id}
    assert {run.info.status for run in (parent, *children, live)} == {"FINISHED"}
    assert leaks(*endings) == []


@pytest.mark.parametrize(
    "uri", [f"postgresql://ada:{PASSWORD}@{LOOPBACK}:1/db", f"odd://ada:{PASSWORD}@{LOOPBACK}", "sqlite:///text.db"]
)
def test_a_store_that_cannot_be_used_costs_only_a_warning(kalmanac, result, uri):
    Path("text.db").write_text("This is no database.")
    ending = kalmanac("run", *NILE, f"tracking.uri={uri}", "output=out")
    assert "Cannot use the tracking store" in ending.err
    assert result("out")["converged"]
    assert leaks(ending) == []


def test_two_commands_started_together_on_a_new_store_both_succeed(here):
    folder = here / "new? 100%20 é"
    folder.mkdir()
    command = "kalmanac_experiments", "run", *NILE, "fit.figures=false"
    with started(*command, cwd=folder, capture=True) as one, started(*command, cwd=folder, capture=True) as other:
        for process in (one, other):
            assert process.wait(PATIENCE) == 0, process.stdout.read()
    shutil.copy(folder / "mlflow.db", "copy.db")
    runs = Store.named("copy.db").connect(create=False).search_runs(["1"])
    assert [run.info.status for run in runs] == ["FINISHED"] * 2
    assert len(list(folder.glob("outputs/*/result.json"))) == 2
    assert {path.name for path in folder.iterdir()} == {"mlflow.db", "mlruns", "outputs"}


def test_telemetry_is_off_outside_ci_too(here):
    code = (
        "from kalmanac_experiments.tracking.store import Store; Store.named(None).connect(create=False);"
        "from mlflow.telemetry import get_telemetry_client; print(get_telemetry_client())"
    )
    bare = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
    assert subprocess.check_output([sys.executable, "-c", code], env=bare, text=True).strip() == "None"


def test_a_deleted_experiment_does_not_block_its_name(kalmanac, tracked):
    tracked.client.delete_experiment(tracked.client.create_experiment("kalmanac"))
    kalmanac("run", *NILE)
    [run] = tracked()
    assert tracked.client.get_experiment(run.info.experiment_id).name == "kalmanac-2"


def test_runs_are_ranked_only_among_their_like(kalmanac):
    kalmanac("run", "data=nile", "model=arima", "model.order=[1,0,1]", "tracking.name=better")
    kalmanac("run", "data=nile", "model=arima", "tracking.name=worse")
    kalmanac("run", *NILE, "tracking.name=diffuse")
    groups = kalmanac("runs").out.split("Group ")[1:]
    assert len(groups) == 2
    assert "diffuse" in groups[0]
    assert groups[1].rindex("better") < groups[1].index("worse")


def test_reproduce_tells_what_matches(kalmanac, tracked, result):
    def verdicts(*arguments, code=0):
        lines = kalmanac("reproduce", *arguments, code=code).out.splitlines()[1:]
        return [line.split()[1] for line in lines]

    shutil.copy(dataset_path("nile"), "flow.csv")
    kalmanac("run", "data.path=flow.csv", "model=arima", "fit.restarts=2", "fit.seed=5", "output=out")
    run_id = result("out")["run_id"]
    shutil.rmtree("out")
    assert verdicts(run_id[:8]) == ["match", "match", "match"]
    tracked.client.set_tag(run_id, "version.numpy", "1.0")
    Path("flow.csv").rename("moved.csv")
    assert verdicts(run_id, "data.path=moved.csv") == ["match", "DIFFERENT", "match"]
    Path("flow.csv").write_text(Path("moved.csv").read_text().replace("1120", "1220"))
    assert verdicts(run_id, code=1) == ["DIFFERENT"] * 3
    assert "No run has" in kalmanac("reproduce", "zzz", code=1).err
    assert len(tracked()) == 1


def test_commands_that_read_make_no_store(kalmanac):
    for command in ("runs", "ui"):
        assert "There is no store" in kalmanac(command, "tracking.uri=sqlite:///absent.db", code=1).err
    assert not Path("absent.db").exists()


def test_runs_are_named_by_what_is_not_the_default(kalmanac, tracked):
    kalmanac("run", *NILE)
    kalmanac("run", "data=nile", "model=arima", "model.order=[1,0,1]", "data.transform=log", "fit.seed=3")
    names = ["structural on nile", "arima on nile: model.order=[1,0,1], data.transform=log, fit.seed=3"]
    assert [run.info.run_name for run in tracked()] == names


def test_searches_follow_the_pages_of_the_store(kalmanac, tracked, monkeypatch):
    kalmanac("sweep", *NILE, "fit.seed=range(8)")
    parent, *jobs = tracked()
    for number in range(7):
        tracked.client.create_experiment(f"a colleague's {number}")
    monkeypatch.setattr("kalmanac_experiments.tracking.store._PAGE", 3)
    monkeypatch.setattr("kalmanac_experiments.tracking.history._MOST_EXPERIMENTS", 2)
    for listing in (
        kalmanac("runs", "tracking.experiment=kalmanac"),
        kalmanac("runs", "--sweep", parent.info.run_id[:6]),
    ):
        assert all(job.info.run_id[:8] in listing.out for job in jobs)
    latest = kalmanac("runs", "--limit", 4).out
    assert latest.count("fit.seed=") == 4 and f"Sweep {parent.info.run_id[:8]} (finished)" in latest


def test_jobs_that_are_logged_only_when_they_end_lack_nothing(kalmanac, tracked, monkeypatch):
    monkeypatch.setattr("kalmanac_experiments.sweeps.sweep.Sweep._is_rushed", True)
    kalmanac("sweep", *NILE, "fit.seed=1,2", "output=out")
    for run in tracked()[1:]:
        folder = Path(run.data.tags["folder"])
        logged = Path(tracked.client.download_artifacts(run.info.run_id, "result.json")).read_text()
        assert run.info.run_id in logged and logged == (folder / "result.json").read_text()
        assert (run.info.status, run.data.params["model.kind"], "aicc" in run.data.metrics) == (
            "FINISHED",
            "structural",
            True,
        )


def test_a_new_store_is_closed_before_it_is_renamed_and_may_be_on_another_drive(here, monkeypatch):
    def as_on_windows(draft, target):
        assert str(draft) not in {file.path for file in psutil.Process().open_files()}
        os.replace(draft, target)

    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(
        "kalmanac_experiments.tracking.store.os",
        SimpleNamespace(environ=os.environ, path=SimpleNamespace(relpath=across_drives)),
    )
    assert Store.named("new.db").connect(create=True).search_experiments()
