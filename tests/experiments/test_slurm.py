"""Real workers and a real scheduler, under stand-ins for Slurm's commands."""

import os
import re
import signal
import subprocess
import threading
import time
from pathlib import Path

import psutil
import pytest

from kalmanac.base import run_tasks
from kalmanac_experiments.clusters import slurm_workers
from kalmanac_experiments.clusters.slurm import Slurm
from kalmanac_experiments.clusters.slurm_commands import seconds_in
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.config.composition import compose_settings
from kalmanac_experiments.errors import ClusterError
from support.processes import LOOPBACK, PATIENCE, started, wait_until
from support.slurm import mock_slurm

SMALL = "cluster=slurm", "cluster.jobs=1", "cluster.cores=1", "cluster.memory=4GB"


@pytest.fixture
def slurm(here, tmp_path_factory, monkeypatch):
    """The working folder has a name that a shell would split."""
    (work := here / "my project's 100%").mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", str(here / "mlflow.db"))
    monkeypatch.setattr(slurm_workers, "_SECONDS_BETWEEN_QUERIES", 0.2)
    monkeypatch.setattr(slurm_workers, "_SECONDS_BETWEEN_LOOKS", 0.05)
    with mock_slurm(tmp_path_factory.mktemp("slurm"), monkeypatch) as mock:
        yield mock


def cluster(*keys):
    return compose_settings(parse_arguments(["cluster=slurm", *(f"cluster.{key}" for key in keys)])).cluster


def test_the_job_script(here):
    keys = "cores=4", "memory=8GiB", "walltime=02:30:00", "queue=short", "account=lab", "directives=[--gres=gpu:1]"
    script = cluster("prologue=[module load cuda]", *keys).worker_script("tcp://head:1", None, "job1", here / "1 %.log")
    directives = set(re.findall(r"#SBATCH (.*)", script))
    assert directives >= {"--cpus-per-task=4", "--mem=8G", "-t 02:30:00", "-p short", "-A lab", "--gres=gpu:1"}
    assert f"--output='{here}/1 %%.log'" in directives
    for part in (
        "module load cuda\n",
        "export OPENBLAS_NUM_THREADS=1",
        "--nthreads 1",
        "--nworkers 4",
        "--lifetime $((8700 ",
    ):
        assert part in script
    subprocess.run(["bash", "-n"], input=script, text=True, check=True)


@pytest.mark.parametrize(
    ("walltime", "seconds"),
    [
        ("90", 5400),
        ("1:30", 90),
        ("01:00:30", 3630),
        ("2-3", 183600),
        ("1-0:30", 88200),
        ("0-0:0:5", 5),
        ("UNLIMITED", None),
    ],
)
def test_time_limits_are_read_as_slurm_reads_them(walltime, seconds):
    assert seconds_in(walltime) == seconds


def test_workers_retire_before_the_limit_that_counts():
    assert cluster("walltime=00:01:00").lifetime == 45
    assert cluster("directives=[--time=10]").lifetime == 540
    assert cluster("walltime=0").lifetime is None


def test_a_killed_job_is_replaced_and_runs_says_how_far_the_sweep_is(kalmanac, slurm, tracked, here):
    builder = (
        "import pathlib, time, kalmanac as km\n"
        "def build(p):\n"
        "    while pathlib.Path('hold').exists():\n"
        "        pathlib.Path('waiting').touch()\n"
        "        time.sleep(0.05)\n"
        "    return km.StateSpace(transition=1.0, state_cov=p['q'], design=1.0, obs_cov=15000.0)\n"
    )
    Path("patient.py").write_text(builder)
    Path("hold").touch()
    seen = {}

    def kill_the_job_at_work():
        try:
            wait_until(Path("waiting").exists)
            [job] = slurm.jobs
            listeners = (
                each for process in psutil.Process(job).children(recursive=True) for each in process.net_connections()
            )
            seen["hosts"] = {each.laddr.ip for each in listeners if each.status == "LISTEN"}
            wait_until(lambda: tracked()[0].data.tags.get("progress") == "0 of 2 jobs; 1 worker running, 0 queued")
            seen["progress"] = True
            slurm.kill_jobs()
        finally:
            Path("hold").unlink()

    killer = threading.Thread(target=kill_the_job_at_work)
    killer.start()
    model = "model=custom", "model.build=patient:build", "model.params={q:{start:1,constraint:positive}}"
    ending = kalmanac("sweep", "data=nile", *model, "fit.seed=0,1", *SMALL, "output=out")
    killer.join()
    assert seen == {"hosts": {LOOPBACK}, "progress": True}
    assert "another takes its place" in ending.err and "1 worker running, 0 queued" in ending.err
    assert len(list(Path("out").rglob("result.json"))) == len(slurm.jobs) == 2
    assert all("--tls-key" in script for script in slurm.jobs.values())
    assert wait_until(lambda: not subprocess.check_output("squeue"))
    assert not list(Path().glob(".*"))


def test_workers_that_keep_dying_stop_the_command_with_their_log(kalmanac, slurm, tracked):
    ending = kalmanac("run", "data=nile", *SMALL, "cluster.prologue=[echo no module named cuda; exit 3]", code=1)
    assert re.search(r"keep dying.*\.log, ends:\n +no module named cuda\n.*code 3", ending.err)
    assert len(slurm.jobs) == 3
    [run] = tracked()
    assert run.info.status == "FAILED" and "no module named cuda" in run.data.tags["error"]


def test_a_task_that_outlasts_every_walltime_stops_the_command(slurm, monkeypatch):
    monkeypatch.setattr(slurm_workers, "_MOST_FAILURES", 1)
    monkeypatch.setattr(Slurm, "lifetime", 2)
    with (
        cluster("jobs=1", "cores=1").open() as workers,
        pytest.raises(ClusterError, match="used up their walltime"),
        workers.explaining(),
    ):
        list(run_tasks(time.sleep, [600], workers.client))


def test_a_job_that_slurm_refuses_is_reported_and_costs_no_result(kalmanac, slurm):
    kalmanac("run", "data=nile", "output=out")
    slurm.refuse("invalid partition specified")
    ending = kalmanac("run", "cluster=slurm", "output=out", "overwrite=true", code=1)
    assert "Slurm refused the job: invalid partition" in ending.err
    assert Path("out/result.json").exists() and not list(Path().glob(".*"))


@pytest.mark.parametrize("command", [("run",), ("run", "--submit"), ("sweep", "fit.seed=1,2"), ("sweep", "--submit")])
def test_a_taken_folder_is_refused_before_any_job_is_submitted(kalmanac, slurm, command):
    kalmanac("run", "data=nile", "tracking=none", "output=out")
    assert "other settings" in kalmanac(*command, "data=sunspots", *SMALL, "output=out", code=1).err
    assert slurm.jobs == {}


def test_a_finished_sweep_submits_nothing(kalmanac, slurm):
    sweep = "sweep", "data=nile", "fit.seed=1,2", "tracking=none", "output=out"
    kalmanac(*sweep)
    assert "Skipping 2 of 2" in kalmanac(*sweep, *SMALL).err and slurm.jobs == {}


def test_the_driver_runs_as_a_job(kalmanac, slurm, tracked, here, monkeypatch):
    store = f"tracking.uri={here / 'mlflow.db'}"
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    shown = kalmanac(
        "run",
        "--multirun",
        "data=nile",
        "model=arima,structural",
        *SMALL,
        "cluster.directives=[--gres=gpu:1,--qos=long]",
        store,
        "output=é 1",
        "--sub",
    )
    assert "Submitted as Slurm job" in shown.out
    wait_until(lambda: [run.info.status for run in tracked()] == ["FINISHED"] * 3)
    driver, workers = slurm.jobs.values()
    assert "#SBATCH --qos=long" in driver and "#SBATCH --gres" not in driver and "#SBATCH --gres=gpu:1" in workers
    assert "mlflow.db" not in driver and "--time=24:00:00" in driver
    assert Path("é 1/ranking.csv").exists()
    assert "needs cluster=slurm" in kalmanac("run", "--submit", code=1).err


def test_ctrl_c_in_the_queue_cancels_the_jobs_and_is_no_success(slurm):
    with started(
        "kalmanac_experiments", "run", *SMALL, "cluster.prologue=[sleep 200]", "tracking=none", capture=True
    ) as driver:
        wait_until(lambda: list(Path("outputs").glob("*/config.yaml")), driver)
        os.killpg(driver.pid, signal.SIGINT)
        assert driver.wait(PATIENCE) == 130
    assert wait_until(lambda: not subprocess.check_output("squeue"))


@pytest.mark.parametrize(
    ("key", "message"), [("memory=2000", "with its unit"), ("walltime=1h", "a time such as"), ("jobs=0", "at least 1")]
)
def test_a_mistaken_size_is_refused(kalmanac, slurm, key, message):
    assert message in kalmanac("run", *SMALL, f"cluster.{key}", code=1).err and slurm.jobs == {}
