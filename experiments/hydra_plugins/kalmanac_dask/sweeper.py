"""Hydra's basic sweeper, for grids of thousands of jobs."""

from collections.abc import Sequence

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper


class GridSweeper(BasicSweeper):
    """Leaves the composing of the jobs to the launcher, which does it for all before it starts any."""

    def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
        """Hydra's own check would compose each job afresh, at a tenth of a second each."""
