"""Run one job from its settings to its folder and its record."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from kalmanac.base import run_tasks
from kalmanac.errors import StorageError
from kalmanac.models.base import Model
from kalmanac_experiments import console
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.config.unused import unused_keys
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.folder import CHECKPOINT, RunFolder, claimed
from kalmanac_experiments.jobs.inputs import (
    Inputs,
    describe,
    hash_code,
    hash_data,
    matching_files,
    model_of,
    read_inputs,
)
from kalmanac_experiments.jobs.job import Job
from kalmanac_experiments.jobs.many import fit_panel
from kalmanac_experiments.jobs.reuse import is_outdated, note_other_releases
from kalmanac_experiments.jobs.single import SUMMARY, Product, fit_single, has_tasks
from kalmanac_experiments.jobs.starting import started
from kalmanac_experiments.tracking.recorder import Recorder


@dataclass(frozen=True)
class FinishedRun:
    """A finished job."""

    folder: RunFolder
    summary: Any
    logged_as: str | None


def run_job(settings: Settings) -> FinishedRun:
    """Do what is left of the job."""
    recorder = Recorder(settings.tracking)
    with prepared(settings) as (job, model, inputs, folder):
        if folder.finished and not settings.overwrite:
            console.note("This run has already finished; overwrite=true runs it again.")
            note_other_releases([folder])
            recorder.record(folder)
            summary = (folder.path / SUMMARY).read_text(encoding="utf-8")
        else:
            with started(folder, job.ledger(), settings.to_dict(), settings.overwrite, settings.cluster, recorder) as (
                client,
                update,
            ):
                if inputs is None:
                    product = fit_panel(job, model, folder, client, update)
                else:
                    product = _fit_one(settings, model, inputs, folder, client, update)
                folder.finish(product.result, product.files, settings.overwrite)
            summary = product.summary
    return FinishedRun(folder, summary, recorder.describe(folder))


@contextmanager
def prepared(settings: Settings) -> Iterator[tuple[Job, Model, Inputs | None, RunFolder]]:
    """Hold the job's folder. All that can be refused cheaply is refused here, before a cluster starts."""
    if (files := matching_files(settings.data)) is not None:
        raise ConfigError(
            f"{settings.data.source} matches {len(files):,} file(s). `kalmanac sweep` or --multirun fits each of them."
        )
    model = model_of(settings)
    for warning in unused_keys(settings, model):
        console.warn(warning)
    inputs = None if settings.data.many else read_inputs(settings, model)
    if inputs is not None:
        for line in describe(inputs.fitted.attrs, settings.data, model):
            console.note(line)
    job = Job(settings, hash_data(settings.data), hash_code(model))

    def is_free(folder: RunFolder) -> bool:
        """A single fit gets a new folder each time, and many series one for each model."""
        return not (is_outdated(folder, job, model) if settings.data.many else folder.finished)

    with claimed(settings.output, job.folder_name(), is_free=is_free) as folder:
        folder.require_free(job.key, settings.overwrite)
        if settings.output is not None and not settings.overwrite and is_outdated(folder, job, model):
            raise StorageError(
                f"{folder.path} holds the results of another model: your code, or something that it uses, now "
                "computes other numbers. Choose another output=, or add overwrite=true to replace them."
            )
        yield job, model, inputs, folder


def _fit_one(
    settings: Settings, model: Model, inputs: Inputs, folder: RunFolder, client: Any, update: console.Update
) -> Product:
    """The driver leads a fit that has tasks of its own. Any other goes whole to the cluster, if there is one."""
    checkpoint = folder.path / CHECKPOINT
    if checkpoint.exists():
        console.note("Resuming from the checkpoint.")
    console.note(f"Fitting {model!r} ...")
    update("Fitting")
    if client is not None and not has_tasks(settings, model, inputs):
        [(_, product)] = run_tasks(partial(fit_single, settings, model, inputs), [checkpoint], client)
        return product

    def progress(stage: str, iteration: int, loglik: float) -> None:
        update(f"{stage} {iteration}, log-likelihood {loglik:.3f}")

    return fit_single(settings, model, inputs, checkpoint, client, progress)
