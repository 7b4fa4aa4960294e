"""A real driver is stopped while a job waits at the file `hold`, and started again."""

import itertools
import os
import signal
import sys
import threading
from contextlib import contextmanager
from pathlib import Path

import pytest
from sqlalchemy import Engine, event

import kalmanac as km
from kalmanac_experiments import cli
from support.processes import PATIENCE, started, wait_until


@contextmanager
def held(*arguments):
    Path("hold").touch()
    with started("kalmanac_experiments", *arguments, "fit.figures=false", capture=True) as driver:
        wait_until(Path("waiting").exists, driver)
        yield driver
    Path("hold").unlink()


def stamps(pattern):
    return {path: path.stat().st_mtime_ns for path in Path("out").rglob(pattern)}


def test_a_killed_sweep_loses_and_repeats_no_finished_job(kalmanac, tracked, custom):
    sweep = "sweep", *custom, "model.build=mine:level,mine:held,mine:again", "cluster.workers=1", "output=out"
    with held(*sweep) as driver:
        wait_until(lambda: stamps("result.json"), driver)
    finished = stamps("result.json")
    assert len(finished) == 1
    assert "RUNNING" in {run.info.status for run in tracked()}
    assert "Skipping 1 of 3" in kalmanac(*sweep).err
    assert len(stamps("result.json")) == 3
    assert finished.items() <= stamps("result.json").items()
    assert [run.info.status for run in tracked()] == ["FINISHED"] * 4
    assert all("loglik" in run.data.metrics for run in tracked()[1:])


def test_a_killed_fit_resumes_from_its_checkpoint_in_the_same_run(kalmanac, tracked, custom, result):
    run = "run", *custom, "model.build=mine:held", "output=out"
    with held(*run):
        pass
    assert "Resuming from the checkpoint" in kalmanac(*run).err
    assert result("out")["loglik"] == pytest.approx(km.Structural().fit(km.dataset("nile")).loglik, abs=1e-6)
    assert [run.info.status for run in tracked()] == ["FINISHED"]
    assert not Path("out/checkpoint.json").exists()


def test_a_killed_run_of_many_series_keeps_its_chunks(kalmanac, tracked, custom, result):
    nile = km.dataset("nile")["flow"]
    nile.to_frame().assign(a=nile / 100, b=nile / 200)[["a", "b", "flow"]].to_csv("three.csv")
    many = "data.path=three.csv", "data.separate=true", "cluster.workers=1", "output=out"
    run = "run", *custom, "model.build=mine:held", *many
    with held(*run, "fit.chunk_size=1") as driver:
        wait_until(lambda: len(stamps("part-*.parquet")) == 2, driver)
    parts = stamps("part-*.parquet")
    assert "Resuming: 2 of them are done" in kalmanac(*run).err
    assert parts.items() < stamps("part-*.parquet").items()
    assert result("out")["n_converged"] == 3
    assert [run.info.status for run in tracked()] == ["FINISHED"]


@pytest.mark.parametrize("cluster", ["threads", "local"])
def test_ctrl_c_stops_cleanly(tracked, custom, cluster):
    sweep = "sweep", *custom, "model.build=mine:held", "fit.seed=1,2", f"cluster={cluster}", "cluster.workers=1"
    with held(*sweep) as driver:
        wait_until(lambda: len(tracked()) == 3, driver)
        os.killpg(driver.pid, signal.SIGINT)
        said = driver.communicate(timeout=PATIENCE)[0]  # returns once the workers have gone too
    assert driver.returncode == 130
    assert said.splitlines()[-1].startswith("Stopped.")
    assert "Traceback" not in said
    assert [run.info.status for run in tracked()] == ["KILLED"] * 3


@pytest.mark.parametrize("commit", [1, 2, 3, 5, 8, 13, 21, 34])
def test_ctrl_c_inside_a_transaction_leaves_no_lock_and_no_running_run(here, tracked, monkeypatch, commit):
    """It is pressed again at every later transaction, as impatient people do."""
    commits = itertools.count(1)

    def press(_):
        if next(commits) >= commit and threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(cli, "_leave_interrupted", lambda _: sys.exit(130))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    event.listen(Engine, "commit", press)
    try:
        with pytest.raises(SystemExit, match="130"):
            cli.execute(["sweep", "data=nile", "model=structural", "fit.seed=range(6)", "fit.figures=false"])
    finally:
        event.remove(Engine, "commit", press)
        signal.signal(signal.SIGINT, previous)
    assert not Path("mlflow.db-journal").exists()
    assert tracked()[0].info.status == "KILLED"
    assert {run.info.status for run in tracked()} <= {"KILLED", "FINISHED"}
