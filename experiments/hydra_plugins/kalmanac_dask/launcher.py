"""Hydra's sweeper expands the overrides; this launcher composes the jobs and runs them on Dask.

Hydra imports this module in every program of the environment, so it imports Kalmanac only when it launches.
Jobs are composed and resolved on the driver: workers get plain values and need none of Hydra's state.
"""

from collections.abc import Sequence

from hydra.core.config_store import ConfigStore
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class DaskLauncher(Launcher):
    """Runs a batch as one sweep. The task function turns a job's config into its settings."""

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self._loader = hydra_context.config_loader
        self._to_settings = task_function
        self._config = config

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        """Return each job's `Entry`. A failure is in the entry, since the sweeper would stop at a raised one."""
        from kalmanac_experiments.sweeps.sweep import run_sweep

        configs = [self._loader.load_sweep_config(self._config, list(job)) for job in job_overrides]
        entries = run_sweep([self._to_settings(config) for config in configs], job_overrides)
        return [
            JobReturn(overrides, config, status=JobStatus.COMPLETED, _return_value=entry)
            for overrides, config, entry in zip(job_overrides, configs, entries, strict=True)
        ]


ConfigStore.instance().store(
    group="hydra/launcher",
    name="kalmanac_dask",
    node={"_target_": f"{__name__}.{DaskLauncher.__name__}"},
    provider="kalmanac",
)
