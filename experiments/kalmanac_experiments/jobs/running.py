"""Run one job from its settings to its folder and its record."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from kalmanac.base import run_tasks
from kalmanac.errors import StorageError
from kalmanac.models.base import Model
from kalmanac_experiments import console
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.config.unused import unused_keys
from kalmanac_experiments.folder import CHECKPOINT, RunFolder, claimed
from kalmanac_experiments.jobs.inputs import Inputs, describe, hash_data, job_of, model_of, read_inputs
from kalmanac_experiments.jobs.many import fit_panel
from kalmanac_experiments.jobs.reuse import is_outdated
from kalmanac_experiments.jobs.single import SUMMARY, Product, fit_single, has_tasks
from kalmanac_experiments.tracking.recorder import Recorder


@dataclass(frozen=True)
class FinishedRun:
    """A finished job."""

    folder: RunFolder
    summary: Any
    logged_as: str | None


def run_job(settings: Settings) -> FinishedRun:
    """Do what is left of the job. All that can be refused cheaply is refused before anything is written."""
    model, recorder = model_of(settings), Recorder(settings.tracking)
    for warning in unused_keys(settings, model):
        console.warn(warning)
    inputs = None if settings.data.many else read_inputs(settings, model)
    if inputs is not None:
        for line in describe(inputs.fitted.attrs, settings.data, model):
            console.note(line)
    with settings.cluster.open() as client:
        job = job_of(settings, model, hash_data(settings.data, client))

        def is_free(folder: RunFolder) -> bool:
            """A single fit gets a new folder each time, and many series one for each model."""
            return not (is_outdated(folder, job, model, client) if settings.data.many else folder.finished)

        with claimed(settings.output, job.folder_name(), is_free=is_free) as path:
            folder = RunFolder(path)
            if folder.finished and folder.holds(job.key) and not settings.overwrite:
                if settings.output is not None and is_outdated(folder, job, model, client):
                    raise StorageError(
                        f"{path} holds the results of another model: your code, or something that it uses, now "
                        "computes other numbers. Choose another output=, or add overwrite=true to replace them."
                    )
                console.note("This run has already finished; overwrite=true runs it again.")
                recorder.record(folder)
                summary = (path / SUMMARY).read_text(encoding="utf-8")
            else:
                folder.begin(job.ledger(), settings.to_dict(), settings.overwrite)
                with recorder.following(folder):
                    if inputs is None:
                        product = fit_panel(job, model, folder, client)
                    else:
                        product = _fit_one(settings, model, inputs, folder, client)
                    deliver(product, folder, settings.overwrite)
                summary = product.summary
    return FinishedRun(folder, summary, recorder.describe(folder))


def deliver(product: Product, folder: RunFolder, overwrite: bool) -> None:
    """Write a job's files, and last of all its result."""
    folder.write(product.files, overwrite)
    folder.finish(product.result)


def _fit_one(settings: Settings, model: Model, inputs: Inputs, folder: RunFolder, client: Any) -> Product:
    """The driver leads a fit that has tasks of its own. Any other goes whole to the cluster, if there is one."""
    folder.reserve(CHECKPOINT, overwrite=settings.overwrite)
    checkpoint = folder.path / CHECKPOINT
    if checkpoint.exists():
        console.note("Resuming from the checkpoint.")
    with console.progress(f"Fitting {model!r}") as update:
        if client is not None and not has_tasks(settings, model, inputs):
            [(_, product)] = run_tasks(partial(fit_single, settings, model, inputs), [checkpoint], client)
            return product

        def progress(stage: str, iteration: int, loglik: float) -> None:
            update(f"{stage} {iteration}, log-likelihood {loglik:.3f}")

        return fit_single(settings, model, inputs, checkpoint, client, progress)
