"""A sweep's ranking as a table, and as one HTML file that needs nothing beside it."""

import base64
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from kalmanac.workflows.comparison import best_for_each
from kalmanac_experiments.folder import RunFolder
from kalmanac_experiments.rankings.ordering import Entry, Ranking, in_brief, remarks_on

# These keep the report of any sweep quick to open, and fit to mail.
_MOST_ROWS_OF_A_RANKING = 200
_MOST_ROWS = 2000
_MOST_DESCRIBED = 100
_MOST_ILLUSTRATED = 12
_MOST_PARAMETERS = 200


class _Table(NamedTuple):
    ranking: Ranking
    entries: list[Entry]  # those that are shown
    is_folded: bool


def ranking_table(rankings: list[Ranking]) -> pd.DataFrame:
    """A row for each job, with every number of its result."""
    rows = [
        {"group": group if ranking.criterion else None, "rank": entry.rank, "job": entry.name}
        | {key: value for key, value in entry.result.items() if isinstance(value, int | float)}
        | {"behind": entry.behind}
        | ({"behind_se": entry.behind_se} if "cv_key" in entry.result else {})
        | {"status": entry.remark, "run_id": entry.run_id}
        | {"folder": entry.folder and entry.folder.name, "data": entry.data, "warnings": " ".join(entry.warnings)}
        for group, ranking in enumerate(rankings, start=1)
        for entry in ranking.entries
    ]
    return pd.DataFrame(rows).convert_dtypes()


def best_by_series(rankings: list[Ranking]) -> dict[str, pd.DataFrame]:
    """For each ranking of cross-validated jobs of many series: each series' score in each job, and the best job."""
    tables = []
    for ranking in (each for each in rankings if each.criterion and len(each.entries) > 1):
        score = ranking.entries[0].criterion.score
        if all({"cv_key", "n_series"} <= set(entry.result) and entry.folder for entry in ranking.entries):
            files = {entry.name: Path(str(entry.folder), "series.csv") for entry in ranking.entries}
            scores = {name: _column_by_series(file, score) for name, file in files.items()}
            tables.append(best_for_each(pd.DataFrame(scores).apply(pd.to_numeric, errors="coerce")))
    return {"best_by_series" + f"_{number + 1}" * bool(number): table for number, table in enumerate(tables)}


def _column_by_series(file: Path, name: str) -> pd.Series:
    """A column of a job's series.csv as text, by the keys of the series: all the columns before `loglik`."""
    table = pd.read_csv(file, dtype=str, keep_default_na=False)
    return table.set_index(list(table.columns[: table.columns.get_loc("loglik")]))[name]


def render_report(title: str, rankings: list[Ranking], versions: Mapping[str, str]) -> str:
    """The HTML report."""
    templates = Environment(loader=FileSystemLoader(Path(__file__).parent), autoescape=True, undefined=StrictUndefined)
    by_place = itertools.chain(*itertools.zip_longest(*(ranking.entries for ranking in rankings)))
    described = list(itertools.islice((entry for entry in by_place if entry and entry.result), _MOST_DESCRIBED))
    return templates.get_template("report.html").render(
        title=title,
        tables=_tables(rankings),
        jobs=sum(len(ranking.entries) for ranking in rankings),
        remarks=remarks_on(rankings),
        described=described,
        described_folders={entry.folder for entry in described},
        figures={entry.folder: _figures(entry.folder) for entry in described[:_MOST_ILLUSTRATED] if entry.folder},
        estimates=_first_estimates,
        versions=versions,
    )


def _tables(rankings: list[Ranking]) -> list[_Table]:
    """Where the rankings are many, their winners come first, and they themselves follow folded up."""
    brief = in_brief(rankings)
    tables = [_Table(ranking, _shown(ranking.entries, _MOST_ROWS_OF_A_RANKING), False) for ranking in brief]
    if brief is not rankings:
        ranked = [ranking for ranking in rankings if ranking.criterion][:_MOST_ROWS_OF_A_RANKING]
        most = _MOST_ROWS // (len(ranked) or 1) // 2
        tables += [_Table(ranking, _shown(ranking.entries, most), True) for ranking in ranked]
    return tables


def _shown(entries: list[Entry], most: int) -> list[Entry]:
    """The best, and as many of the others that need care."""
    return entries[:most] + [entry for entry in entries[most:] if entry.needs_care][:most]


def _first_estimates(result: Mapping[str, Any]) -> list[tuple[str, Any]]:
    return list(itertools.islice(result.get("params", {}).items(), _MOST_PARAMETERS))


def _figures(folder: Path) -> dict[str, str]:
    names = (name for name in RunFolder(folder).ledger.files if name.endswith(".png") and (folder / name).is_file())
    return {Path(name).stem: base64.b64encode((folder / name).read_bytes()).decode() for name in names}
