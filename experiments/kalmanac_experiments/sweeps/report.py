"""A sweep's ranking as a table, and as one HTML file that needs nothing beside it."""

import base64
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from kalmanac_experiments.folder import RunFolder
from kalmanac_experiments.jobs.job import versions
from kalmanac_experiments.ranking import Ranking, caveat

# Figures are embedded for this many jobs of each ranking, which keeps the file fit to mail.
_ILLUSTRATED = 10


def ranking_table(rankings: list[Ranking], folders: Mapping[str, RunFolder]) -> pd.DataFrame:
    """A row for each job, with every number of its result."""
    rows = [
        {"group": group if ranking.criterion else None, "rank": entry.rank, "job": entry.name}
        | {key: value for key, value in entry.result.items() if isinstance(value, int | float)}
        | {"behind": entry.behind, "status": entry.remark, "run_id": entry.run_id}
        | {"folder": folders[entry.name].path.name}
        for group, ranking in enumerate(rankings, start=1)
        for entry in ranking.entries
    ]
    return pd.DataFrame(rows).convert_dtypes()


def render_report(title: str, rankings: list[Ranking], folders: Mapping[str, RunFolder]) -> str:
    """The HTML report. `folders` has each job's folder under its name."""
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined)
    best = (entry for ranking in rankings for entry in ranking.entries[:_ILLUSTRATED])
    figures = {entry.name: _figures(folders[entry.name]) for entry in best}
    return templates.get_template("report.html").render(
        title=title,
        rankings=rankings,
        caveat=caveat(rankings),
        figures=figures,
        folders={name: folder.path.name for name, folder in folders.items()},
        versions=versions(),
    )


def _figures(folder: RunFolder) -> dict[str, str]:
    paths = [folder.path / name for name in folder.ledger.files if name.endswith(".png")]
    return {path.stem: base64.b64encode(path.read_bytes()).decode() for path in paths if path.is_file()}
