"""From the overrides of a sweep's jobs to their names, models and keys."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from kalmanac.base import ClusterLost
from kalmanac.models.base import Model
from kalmanac_experiments import console
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.config.typed_names import without_marks
from kalmanac_experiments.config.unused import unused_keys
from kalmanac_experiments.errors import ConfigError, cause_of
from kalmanac_experiments.jobs.inputs import Inputs, hash_code, hash_data, matching_files, model_of, read_inputs
from kalmanac_experiments.jobs.job import Job

Made = TypeVar("Made")


@dataclass(frozen=True)
class Plan:
    """A job with its model, or with the reason why it cannot start."""

    job: Job
    model_or_refusal: Model | Exception
    varied: tuple[str, ...]  # the keys in its name

    @property
    def can_start(self) -> bool:
        return not isinstance(self.model_or_refusal, Exception)

    @property
    def model(self) -> Model:
        if isinstance(self.model_or_refusal, Exception):
            raise self.model_or_refusal
        return self.model_or_refusal


class Planner:
    """Jobs share their models and their data, so each of those is built, hashed or read once."""

    def __init__(self, compose: Callable[[Sequence[str]], Settings]) -> None:
        self._compose = compose
        self._models: dict[str, tuple[Model, str]] = {}
        self._hashes: dict[str, str] = {}
        self._last_read: tuple[str, Inputs] | None = None
        self._first: Settings | None = None

    def plan(self, batch: Sequence[Sequence[str]], fixed_keys: Collection[str] | None) -> list[list[Plan]]:
        """The jobs of each list of overrides: one, or one for each file that a pattern matches.

        A job is named by its overrides but for those of `fixed_keys`, or by default those that all jobs share.
        """
        shared = set.intersection(*map(set, batch))
        plans = []
        for overrides in batch:
            settings = self._compose(overrides)
            self._require_one_place(settings)
            is_fixed = [each in shared if fixed_keys is None else key_of(each) in fixed_keys for each in overrides]
            label = dict(_as_typed(each) for each, fixed in zip(overrides, is_fixed, strict=True) if not fixed)
            files = matching_files(settings.data)
            if files is None:
                plans.append([self._plan(settings, label)])
            else:
                each_file = (replace(settings.data, path=str(Path(file).absolute())) for file in files)
                plans.append(
                    [self._plan(replace(settings, data=data), {"data.path": ""} | label) for data in each_file]
                )
        return plans

    def inputs(self, plan: Plan) -> Inputs:
        """The tables of a single fit. Only the latest are kept."""
        needs = what_it_reads(plan)
        if self._last_read is None or self._last_read[0] != needs:
            self._last_read = needs, read_inputs(plan.job.settings, plan.model)
        return self._last_read[1]

    def _require_one_place(self, settings: Settings) -> None:
        first = self._first = self._first or settings
        for key in ("cluster", "tracking", "output"):
            if getattr(settings, key) != getattr(first, key):
                raise ConfigError(
                    f"All jobs of a sweep share one {key}: it cannot be swept, nor refer to a key that is."
                )

    def _plan(self, settings: Settings, label: dict[str, str]) -> Plan:
        data = settings.data
        label = {key: data.source if key == "data.path" else text for key, text in label.items()}
        name = ", ".join(f"{key}={text}" for key, text in label.items())
        try:
            if (options := repr([settings.model, settings.plugins])) not in self._models:
                self._models[options] = (model := model_of(settings)), hash_code(model)
            if (source := repr([data.path, data.dataset, data.simulate])) not in self._hashes:
                self._hashes[source] = hash_data(data)
        except Exception as error:
            return Plan(Job(settings, "", label=name), error, tuple(label))
        model, code_hash = self._models[options]
        return Plan(Job(settings, self._hashes[source], code_hash, name), model, tuple(label))


def what_it_reads(plan: Plan) -> str:
    """Equal for jobs that have the same tables."""
    if not plan.can_start:
        return ""
    settings, model = plan.job.settings, plan.model
    return repr([settings.data, settings.fit.holdout, settings.fit.forecast, type(model), model.reader_options])


def check_plans(plans: list[Plan]) -> None:
    """If no job at all can start, the fault is the command's. A key that serves no job is worth a warning."""
    usable = [plan for plan in plans if plan.can_start] or plans
    unused = unused_keys(usable[0].job.settings, usable[0].model)
    for plan in usable:
        if not unused:
            return
        unused = [warning for warning in unused_keys(plan.job.settings, plan.model) if warning in unused]
    for warning in unused:
        console.warn(warning)


def attempt(work: Callable[[], Made]) -> Made | str:
    """The work's result, or the cause of its failure: one job must not stop the others."""
    try:
        return work()
    except ClusterLost:
        raise
    except (Exception, SystemExit) as error:
        return cause_of(error)


def key_of(override: str) -> str:
    """The key that an override sets."""
    return override.partition("=")[0].lstrip("+")


def _as_typed(override: str) -> tuple[str, Any]:
    return key_of(override), without_marks(override).partition("=")[2].replace("\\", "").replace("'", "")
