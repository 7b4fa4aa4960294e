"""Hydra's sweeper chooses the jobs: all at once for a grid, or in batches that learn from the scores so far."""

import logging
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import OmegaConf, open_dict

from kalmanac_experiments import console
from kalmanac_experiments.config.arguments import Request, quote
from kalmanac_experiments.config.composer import Composer
from kalmanac_experiments.config.composition import hydra_session
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.jobs.job import digest
from kalmanac_experiments.rankings.ordering import Entry
from kalmanac_experiments.sweeps.nested import before_any_refit
from kalmanac_experiments.sweeps.plans import key_of

Batch = Sequence[Sequence[str]]
"""The overrides of each of some jobs."""


class Sweeper:
    """The sweeper of a composed config, set up so that the same command chooses the same jobs."""

    def __init__(self, hydra: Any, config: Any, request: Request) -> None:
        self._loader, self._config, self._options = hydra.config_loader, config, config.hydra.sweeper
        self._arguments = list(config.hydra.overrides.task)
        # To Hydra, `key` in a file and `++key` on the command line are two keys, and it would sweep both.
        typed, params = set(map(key_of, self._arguments)), self._options.get("params") or {}
        for key in [key for key in params if key_of(key) in typed]:
            with open_dict(params):  # type: ignore[arg-type]
                del params[key]
        self.composer = Composer(self._loader, config, request)
        self.is_grid = self._options["_target_"].endswith(".BasicSweeper")
        self._first_scored: Entry | None = None
        if self.is_grid:
            self._options["_target_"] = "hydra_plugins.kalmanac_dask.sweeper.GridSweeper"
            self._options.max_batch_size = None
        elif self._options["_target_"].endswith(".OptunaSweeper"):
            self._set_up_optuna()
        else:
            raise ConfigError("Kalmanac runs Hydra's basic sweeper, and hydra/sweeper=optuna.")

    @classmethod
    @contextmanager
    def of(cls, request: Request) -> Iterator["Sweeper"]:
        """For the length of a block."""
        # A sweeper insists on a folder for a copy of its config; the sweep's own folder gets better.
        with hydra_session(request) as config_name, tempfile.TemporaryDirectory() as scratch:
            hydra: Any = GlobalHydra.instance().hydra
            overrides = [each for each in request.overrides if key_of(each) != "hydra/launcher"]
            overrides += ["hydra/launcher=kalmanac_dask", f"hydra.sweep.dir={quote(scratch)}"]
            yield cls(hydra, hydra.compose_config(config_name, overrides, RunMode.MULTIRUN), request)

    @property
    def trials(self) -> int | None:
        """How many jobs a search tries; None for a grid."""
        return None if self.is_grid else int(self._options.n_trials)

    @property
    def fixed_keys(self) -> set[str] | None:
        """The keys that a search leaves alone; None for a grid."""
        return None if self.is_grid else {key for key, (_, varies) in self._space().items() if not varies}

    @property
    def search_key(self) -> str:
        """Equal for searches of one space by one sampler, however many trials they make."""
        ranges = sorted(override for override, varies in self._space().values() if varies)
        return digest([ranges, OmegaConf.to_container(self._options.sampler), self._options.custom_search_space])

    def drive(self, run_batch: Callable[[Batch], Sequence[float]]) -> None:
        """Hand each batch to the launcher, which hands it to `run_batch`."""
        callbacks, name = Callbacks(self._config), self._config.hydra.job.config_name
        callbacks.on_multirun_start(config=self._config, config_name=name)
        context = HydraContext(self._loader, callbacks)
        sweeper = Plugins.instance().instantiate_sweeper(
            config=self._config, hydra_context=context, task_function=run_batch
        )
        sweeper.sweep(self._arguments)
        callbacks.on_multirun_end(config=self._config, config_name=name)

    def value_of(self, entry: Entry) -> float:
        """What a search is told of a job. One without a converged score counts as the worst."""
        entry = replace(entry, result=before_any_refit(entry.result))
        loss = math.inf
        if entry.loss is not None and entry.result["converged"]:
            first = self._first_scored = self._first_scored or entry
            # Trials that an earlier release stored may lack a later score, so the first one decides.
            if (own := entry.loss_by(first.criterion)) is None or entry.comparable_by != first.comparable_by:
                raise ConfigError(
                    f"A search needs one score for all trials, and those of ({first.name}) and ({entry.name}) cannot "
                    "be compared: they differ in their data or in the kind of likelihood. Search one data set, and "
                    "add fit.holdout=STEPS to score any models by their forecasts."
                )
            loss = own
        return -loss if "maximize" in str(self._options.direction) else loss

    def _space(self) -> dict[str, tuple[str, bool]]:
        """By key, the override that counts and whether it has several values."""
        lines = [*(f"{key}={value}" for key, value in (self._options.params or {}).items()), *self._arguments]
        parsed = OverridesParser.create().parse_overrides(lines)
        return {key_of(line): (line, each.is_sweep_override()) for line, each in zip(lines, parsed, strict=True)}

    def _set_up_optuna(self) -> None:
        """With a seed, a search that is run again proposes the same trials, and finds them finished in its folder."""
        options = self._options
        if OmegaConf.is_list(options.direction):
            raise ConfigError("A search has one score, so hydra.sweeper.direction cannot be a list.")
        if options.n_trials < 1 or options.n_jobs < 1:
            raise ConfigError("hydra.sweeper.n_trials and hydra.sweeper.n_jobs must be at least 1.")
        if not (options.custom_search_space or any(varies for _, varies in self._space().values())):
            raise ConfigError("There is nothing to search. Give a key a range, as in 'model.trends=range(1,5)'.")
        if options.sampler.get("seed", 0) is None:
            options.sampler.seed = 0
        if options.storage is not None:
            console.warn(
                f"hydra.sweeper.storage has no effect: Optuna {version('optuna')} cannot use it with SQLAlchemy 2. "
                "The sweep's folder keeps the trials, and the same command carries on from them."
            )
            options.storage = None
        import optuna

        optuna.logging.set_verbosity(logging.ERROR)
