"""Whether a folder with a job's key was filled by the job's model.

The key holds the source of the user's own modules, but not what those import or read.
"""

from collections.abc import Iterable

import kalmanac as km
from kalmanac.base import ChangedModelError, holds_code
from kalmanac.errors import KalmanacError, StorageError
from kalmanac.models.base import Model
from kalmanac_experiments import console
from kalmanac_experiments.folder import SERIES, RunFolder
from kalmanac_experiments.jobs.inputs import read_inputs
from kalmanac_experiments.jobs.job import Job, versions
from kalmanac_experiments.jobs.many import fit_into, panel_of
from kalmanac_experiments.jobs.single import FIT, options_of_job, signature_of_job


def is_outdated(folder: RunFolder, job: Job, model: Model) -> bool:
    """Whether the folder holds a finished run of this job, whose code now computes other numbers.

    This is asked before any cluster starts. Unfinished work is checked by the fit that resumes it.
    """
    if not (holds_code(model) and folder.finished and folder.holds(job.key)):
        return False
    if job.settings.data.many:
        return not _series_hold(folder, job, model)
    return not _fit_holds(folder, job, model)


def note_other_releases(folders: Iterable[RunFolder]) -> None:
    """Say so if finished runs that are taken as they are come from another release, which may have been corrected."""
    ours = versions()["kalmanac"]
    if others := sorted({folder.ledger.tags.get("version.kalmanac", ours) for folder in folders} - {ours}):
        console.note(f"Those results are from Kalmanac {' and '.join(others)}; overwrite=true has {ours} compute them.")


def _fit_holds(folder: RunFolder, job: Job, model: Model) -> bool:
    settings, stored = job.settings, folder.signature
    if stored is not None:
        signature = signature_of_job(settings, model, read_inputs(settings, model))
        if not signature.matches(stored):
            return False
        if not (folder.path / FIT).exists():
            return True
    builder = getattr(model, "build", None)
    try:  # loading checks the code against the stored likelihood
        km.load(folder.path / FIT, build=builder if callable(builder) else None)
    except KalmanacError:
        return False
    return True


def _series_hold(folder: RunFolder, job: Job, model: Model) -> bool:
    """`fit_many` checks the stored series, and must find none left to fit. It needs none of the workers' GPUs."""

    def require_all(done: int, total: int) -> None:
        if done < total:
            raise ChangedModelError(folder.path / SERIES)

    panel, backend = panel_of(job.settings, model, None), options_of_job(job.settings).backend
    try:
        fit_into(folder, job.settings, model, panel, None, require_all, backend=backend)
    except StorageError:
        return False
    return True
