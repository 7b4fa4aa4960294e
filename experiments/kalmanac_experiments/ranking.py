"""Order runs, setting side by side only those whose scores can be compared."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rich.table import Table

from kalmanac_experiments import console


@dataclass(frozen=True)
class Entry:
    """A run as it stands in a ranking. `result` has the keys of `result.json`."""

    name: str
    state: str
    run_id: str | None
    result: Mapping[str, Any] = field(default_factory=dict)
    error: str | None = None
    rank: int | None = None
    behind: float | None = None

    @property
    def remark(self) -> str:
        if self.state != "finished":
            return f"{self.state}: {self.error}" if self.error else self.state
        return "converged" if self.result.get("converged") else f"not converged: {self.result.get('status')}"


@dataclass(frozen=True)
class Criterion:
    """A score, and the key of the result that is equal among runs on which it can be compared."""

    title: str
    score: str
    sign: int  # 1 if lower is better
    comparable_by: str
    columns: Mapping[str, str]


_HOLDOUT = Criterion(
    "Ranked by log score on the held-out steps (higher is better)",
    "holdout_log_score",
    -1,
    "holdout_key",
    {"holdout_rmse": "RMSE", "holdout_coverage": "coverage", "holdout_log_score": "log score"},
)
_AICC = Criterion(
    "Ranked by AICc (lower is better)",
    "aicc",
    1,
    "comparison_key",
    {"n_params": "parameters", "loglik": "log-likelihood", "aicc": "AICc"},
)


@dataclass(frozen=True)
class Ranking:
    """Comparable runs, best first; or, with no criterion, the runs that have no score."""

    title: str
    criterion: Criterion | None
    entries: list[Entry]

    @property
    def headings(self) -> list[str]:
        scores = [*self.criterion.columns.values(), "behind"] if self.criterion else []
        return ["", "run", *scores, "ID", "status"]

    def cells(self, entry: Entry) -> list[str]:
        """An entry's row, as text."""
        scores = [*map(entry.result.get, self.criterion.columns), entry.behind] if self.criterion else []
        return [str(entry.rank or ""), entry.name, *map(_number, scores), (entry.run_id or "")[:8], entry.remark]

    def __rich__(self) -> Table:
        table = Table(box=None, pad_edge=False)
        for heading in self.headings:
            if heading in ("run", "status"):
                table.add_column(heading, overflow="fold")
            else:
                table.add_column(heading, justify="left" if heading == "ID" else "right", no_wrap=True)
        for entry in self.entries:
            style = "red" if entry.state == "failed" else "green" if entry.rank == 1 else ""
            table.add_row(*map(console.plain, self.cells(entry)), style=style)
        return table


def rank(entries: Iterable[Entry]) -> list[Ranking]:
    """One ranking for each set of comparable runs, then the runs with no score."""
    groups: dict[tuple[str, str], list[Entry]] = defaultdict(list)
    criteria = {criterion.score: criterion for criterion in (_HOLDOUT, _AICC)}
    unranked = []
    for entry in entries:
        criterion = _HOLDOUT if entry.result.get("holdout_key") else _AICC
        key = entry.result.get(criterion.comparable_by)
        if entry.state == "finished" and key and entry.result.get(criterion.score) is not None:
            groups[criterion.score, key].append(entry)
        else:
            unranked.append(entry)
    rankings = []
    for number, ((score, _), members) in enumerate(groups.items(), start=1):
        part = f"Group {number} of {len(groups)}. " if len(groups) > 1 else ""
        rankings.append(Ranking(part + criteria[score].title, criteria[score], _order(members, criteria[score])))
    return rankings + ([Ranking("Not ranked", None, unranked)] if unranked else [])


def caveat(rankings: list[Ranking]) -> str | None:
    """Why there are several groups, if there are."""
    if sum(ranking.criterion is not None for ranking in rankings) < 2:
        return None
    return (
        "The groups differ in their data or in the kind of likelihood, so their scores cannot be compared. "
        "fit.holdout=STEPS ranks any models of the same data, in the same units, by their forecasts."
    )


def show_rankings(rankings: list[Ranking]) -> None:
    """Print the tables."""
    for ranking in rankings:
        console.show(console.plain(ranking.title, "bold"))
        console.show(ranking)
        console.show()
    if text := caveat(rankings):
        console.show(text)


def _order(members: list[Entry], criterion: Criterion) -> list[Entry]:
    """Fits that did not converge come last: an unbounded likelihood must not win."""

    def loss(entry: Entry) -> float:
        return criterion.sign * entry.result[criterion.score]

    ordered = sorted(members, key=lambda entry: (not entry.result.get("converged"), loss(entry)))
    return [
        replace(entry, rank=place, behind=loss(entry) - loss(ordered[0]))
        for place, entry in enumerate(ordered, start=1)
    ]


def _number(value: float | None) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return str(value)
    return f"{value:.3f}" if value == 0 or 1e-2 <= abs(value) < 1e9 else f"{value:.2e}"
