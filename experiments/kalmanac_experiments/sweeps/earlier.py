"""The jobs that other commands have left in a sweep's folder. A sweep adds to their ranking, or is refused."""

from collections.abc import Sequence
from dataclasses import replace

from kalmanac.errors import StorageError
from kalmanac_experiments.config.differences import among
from kalmanac_experiments.config.settings import Settings
from kalmanac_experiments.folder import RunFolder
from kalmanac_experiments.jobs.job import Job, digest
from kalmanac_experiments.rankings.ordering import Entry


def require_related(folder: RunFolder, jobs: Sequence[Job]) -> None:
    """Refuse a folder whose jobs have no data in common with these, by content or by place."""
    theirs = [job for job in folder.jobs if job.ledger.state != "failed"]
    hashes, places = {job.data_hash for job in jobs}, {_place(job.settings) for job in jobs}
    if not theirs or any(job.ledger.tags.get("data_hash") in hashes for job in theirs):
        return
    if not any(_place(Settings.from_dict(job.config)) in places for job in theirs if job.finished):
        raise StorageError(
            f"{folder.path} holds a sweep of other data ({folder.ledger.name}). "
            "Choose another output=, or add overwrite=true to replace it."
        )


def entry_of(folder: RunFolder, name: str, settings: Settings) -> Entry:
    """A job as it stands in the ranking."""
    ledger, result = folder.ledger, folder.result if folder.finished else {}
    return Entry(name, ledger.state, ledger.run_id, result, ledger.error, settings.data.source, folder.path)


def with_earlier(sweep: RunFolder, own: Sequence[tuple[Job, RunFolder]]) -> list[Entry]:
    """The entries of this command's jobs, and of the finished ones that it has not fitted anew.

    Names from different commands say too little beside each other, so all are then made from the configs.
    """
    entries = [entry_of(folder, job.name, job.settings) for job, folder in own]
    ours = {folder.path for _, folder in own}
    others = [folder for folder in sweep.jobs if folder.path not in ours and folder.finished]
    if not others:
        return entries
    refitted = {_recipe(job.settings) for job, _ in own}
    latest = {}
    for folder in sorted(others, key=lambda folder: folder.path.stat().st_mtime):
        settings = Settings.from_dict(folder.config)
        latest[_recipe(settings)] = folder, settings
    kept = [each for recipe, each in latest.items() if recipe not in refitted]
    if not kept:
        return entries
    jobs = [job for job, _ in own]
    entries += [_marked_if_stale(entry_of(folder, "", settings), folder, settings, jobs) for folder, settings in kept]
    names = among([*(job.settings for job in jobs), *(settings for _, settings in kept)])
    return [replace(entry, name=", ".join(name) or entry.name) for entry, name in zip(entries, names, strict=True)]


def _marked_if_stale(entry: Entry, folder: RunFolder, settings: Settings, jobs: list[Job]) -> Entry:
    tags, warnings = folder.ledger.tags, list(entry.warnings)
    hashes = {job.data_hash for job in jobs if job.settings.data.path == settings.data.path is not None}
    if hashes and tags["data_hash"] not in hashes:
        warnings.append(f"It was fitted before {entry.data} changed.")
    if "code_hash" in tags:
        warnings.append("It was fitted by an earlier command, with your code as it was then.")
    return replace(entry, result={**entry.result, "warnings": warnings})


def _place(settings: Settings) -> str:
    """Simulated data have no place: other data are another recipe."""
    data = settings.data
    return digest(data.simulation) if data.simulation else str(data.path or data.dataset)


def _recipe(settings: Settings) -> str:
    """Equal for a job and its repeat after an edit to the data or the code. Figures do not make it another."""
    defining = settings.defining()
    defining["fit"].pop("figures")
    return digest(defining)
