"""`--submit`: hand the command itself to Slurm, so that the user can log out."""

import os
from collections.abc import Sequence

from kalmanac_experiments import console
from kalmanac_experiments.clusters.slurm import Slurm
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.errors import ConfigError


def submit(settings: Settings, command_line: Sequence[str]) -> int:
    """Submit the command line, which has been checked and has lost the flag."""
    if not isinstance(settings.cluster, Slurm):
        raise ConfigError("--submit hands the command to Slurm, and so needs cluster=slurm.")
    # Slurm keeps a job's script, so the URI goes by the environment: it may hold a password.
    arguments = [word for word in command_line if not word.lstrip("+").startswith("tracking.uri=")]
    store = {"MLFLOW_TRACKING_URI": settings.tracking.uri} if settings.tracking.uri else {}
    job, log = settings.cluster.submit_driver(arguments, dict(os.environ) | store)
    console.show(f"Submitted as Slurm job {job.number}. You may log out.")
    progress = "`kalmanac runs`, once the job has started" if settings.tracking.enabled else None
    console.show_facts({"Log": log, "Progress": progress, "To stop it": f"scancel {job.number}"})
    return 0
