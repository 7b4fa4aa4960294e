"""`kalmanac sweep`: run the jobs that Hydra's sweeper chooses."""

from argparse import Namespace
from contextlib import ExitStack, suppress

from kalmanac_experiments import console
from kalmanac_experiments.commands.submitting import submit
from kalmanac_experiments.config.arguments import parse_arguments
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.jobs.job import digest
from kalmanac_experiments.sweeps.plans import Plan, Planner
from kalmanac_experiments.sweeps.sweep import REPORT, Sweep
from kalmanac_experiments.sweeps.sweepers import Batch, Sweeper


class _Checked(Exception):
    """Ends a sweep that is to be submitted, once its first jobs and its folder have passed."""


def main(options: Namespace) -> int:
    request = parse_arguments(
        options.settings, sweep=True, config_dir=options.config_dir, config_name=options.config_name
    )
    with suppress(_Checked), Sweeper.of(request) as sweeper, ExitStack() as stack:
        batches = _Batches(sweeper, stack, only_checks=options.submit)
        sweeper.drive(batches.run)
    sweep = batches.sweep
    assert sweep is not None
    if options.submit:
        return submit(sweep.settings, options.command_line)
    folder, error = sweep.folder, sweep.folder.ledger.error
    console.show_facts({"Report": folder.path / REPORT, "Outputs": folder.path, "Run": sweep.recorder.describe(folder)})
    if error:
        console.note(f"Error: {error}", "red")
    return int(bool(error))


class _Batches:
    """The first batch says where the sweep is to run, so the folder and the cluster are opened with it."""

    def __init__(self, sweeper: Sweeper, stack: ExitStack, only_checks: bool) -> None:
        self.sweep: Sweep | None = None
        self._sweeper, self._stack, self._only_checks = sweeper, stack, only_checks
        self._planner, self._fixed_keys = Planner(sweeper.composer.settings), sweeper.fixed_keys

    def run(self, batch: Batch) -> list[float]:
        is_grid = self._sweeper.is_grid
        if is_grid and not batch:
            raise ConfigError("This sweep has no jobs: one of its ranges is empty.")
        if self.sweep is None and len(batch) > 1 and is_grid:
            console.note(f"Preparing {len(batch):,} combinations ...")
        by_combination = self._planner.plan(batch, self._fixed_keys)
        plans = [plan for files in by_combination for plan in files]
        if len(plans) > len(batch) and not is_grid:
            raise ConfigError("A search needs one data file, and data.path matches several.")
        self.sweep = self.sweep or self._open(plans)
        entries = self.sweep.run(plans)
        return [0.0] * len(batch) if is_grid else list(map(self._sweeper.value_of, entries))

    def _open(self, plans: list[Plan]) -> Sweep:
        sweeper, keys = self._sweeper, sorted({plan.job.key for plan in plans})
        name = (
            f"sweep-{digest(keys)}" if sweeper.is_grid else f"search-{digest([plans[0].job.key, sweeper.search_key])}"
        )
        self.sweep = self._stack.enter_context(Sweep.claiming(name, plans, self._planner, sweeper.trials))
        if self._only_checks:
            raise _Checked
        self._stack.enter_context(self.sweep.running())
        return self.sweep
