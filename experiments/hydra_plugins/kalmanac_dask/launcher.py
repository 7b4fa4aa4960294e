"""The launcher behind `kalmanac sweep`, which takes a sweeper's batch as a whole.

Hydra imports this module in every program of the environment, so it does not import Kalmanac.
"""

from collections.abc import Sequence

from hydra.core.config_store import ConfigStore
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig


class DaskLauncher(Launcher):
    """The task function gets the overrides of a batch, runs the jobs on Dask, and returns a score for each."""

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        self._run_batch = task_function

    def launch(self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> Sequence[JobReturn]:
        """A failed job has a score too, since the sweeper would stop at a raised failure."""
        return [
            JobReturn(overrides, status=JobStatus.COMPLETED, _return_value=score)
            for overrides, score in zip(job_overrides, self._run_batch(job_overrides), strict=True)
        ]


ConfigStore.instance().store(
    group="hydra/launcher",
    name="kalmanac_dask",
    node={"_target_": f"{__name__}.{DaskLauncher.__name__}"},
    provider="kalmanac",
)
