"""Order runs, setting side by side only those whose scores can be compared."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from kalmanac.inference.scores import error_of_mean

LOSSES = {"cv_crps": "cv_losses", "cv_scaled_crps": "cv_scaled_losses"}
"""For each score whose differences have a standard error, the key of a result that holds the losses behind it."""

_MOST_RANKINGS = 12


@dataclass(frozen=True)
class Entry:
    """A run as it stands in a ranking. `result` has the keys of `result.json`."""

    name: str
    state: str
    run_id: str | None
    result: Mapping[str, Any] = field(default_factory=dict)
    error: str | None = None
    data: str = ""  # in a sweep, the file or data set; each is ranked apart
    folder: Path | None = None
    rank: int | None = None
    behind: float | None = None
    behind_se: float | None = None  # under cross-validation

    @property
    def remark(self) -> str:
        if self.state != "finished":
            return f"{self.state}: {self.error}" if self.error else self.state
        status = str(self.result.get("status"))
        return status if self.result.get("converged") or "not converged" in status else f"not converged: {status}"

    @property
    def warnings(self) -> list[str]:
        return self.result.get("warnings", [])

    @property
    def needs_care(self) -> bool:
        """Whether there is more to say than that it converged."""
        return bool(self.warnings) or not self.result.get("converged") or self.result.get("outcome") == "on_boundary"

    @property
    def name_within_data(self) -> str:
        """The name without the part that says which data."""
        rest = f", {self.name}, "
        for key in ("data.path", "data.dataset", "data"):
            rest = rest.replace(f", {key}={self.data}, ", ", ")
        return rest[2:-2] or self.name

    @property
    def has_several_series(self) -> bool:
        """Whether its cross-validated scores are means over a panel, or over the series of one fit."""
        return "n_series" in self.result or self.result.get("cv_n_series", 1) > 1

    @property
    def criterion(self) -> "Criterion":
        """The score that it is ranked by. A mean over several series is scaled, so that their units do not decide."""
        if self.result.get("cv_key"):
            return _SCALED if self.has_several_series and self.result.get(_SCALED.score) is not None else _VALIDATION
        return _HOLDOUT if self.result.get("holdout_key") else _AICC

    @property
    def loss(self) -> float | None:
        """The score with the sign that makes lower better, if there is one."""
        return self.loss_by(self.criterion)

    def loss_by(self, criterion: "Criterion") -> float | None:
        """The same for any criterion."""
        score = self.result.get(criterion.score) if self.state == "finished" else None
        return None if score is None or not self.comparable_by else criterion.sign * score

    @property
    def comparable_by(self) -> str | None:
        """Equal among runs whose losses can be compared."""
        return self.result.get(self.criterion.comparable_by)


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
    {"holdout_rmse": "RMSE", "holdout_mase": "MASE", "holdout_coverage": "coverage", "holdout_log_score": "log score"},
)
_VALIDATION = Criterion(
    "Ranked by the CRPS of cross-validation (lower is better)",
    "cv_crps",
    1,
    "cv_key",
    {"cv_rmse": "RMSE", "cv_coverage": "coverage", "cv_crps": "CRPS"},
)
_SCALED = Criterion(
    "Ranked by the scaled CRPS of cross-validation (lower is better)",
    "cv_scaled_crps",
    1,
    "cv_key",
    {"cv_mase": "MASE", "cv_coverage": "coverage", "cv_scaled_crps": "scaled CRPS"},
)
_AICC = Criterion(
    "Ranked by AICc (lower is better)",
    "aicc",
    1,
    "comparison_key",
    {"n_params": "params", "loglik": "loglik", "aicc": "AICc"},
)


@dataclass(frozen=True)
class Ranking:
    """Comparable runs, best first; or, with no criterion, the runs that have no score."""

    title: str
    criterion: Criterion | None
    entries: list[Entry]
    data: str = ""  # what the title says of the data, and the names need not

    @cached_property
    def headings(self) -> list[str]:
        """Of the columns between the name and the status."""
        scores = [*self.criterion.columns.values(), "behind"] if self.criterion else []
        scores += ["se"] * (self.criterion in (_VALIDATION, _SCALED))
        return [*scores, "ID"] if any(entry.run_id for entry in self.entries) else scores

    def cells(self, entry: Entry) -> list[str]:
        """An entry's text under the `headings`."""
        has_units = self.criterion is _VALIDATION  # so that no distance is small enough to be mere rounding
        behind = entry.behind if has_units else entry.behind and round(entry.behind, 5)
        scores = [*map(entry.result.get, self.criterion.columns), behind] if self.criterion else []
        scores += [entry.behind_se] * (self.criterion in (_VALIDATION, _SCALED))
        return [*map(_number, scores), (entry.run_id or "")[:8]][: len(self.headings)]

    def name(self, entry: Entry) -> str:
        """What an entry is called here."""
        return entry.name_within_data if self.data else entry.name


def rank(entries: Iterable[Entry]) -> list[Ranking]:
    """One ranking for each set of comparable runs, then the runs with no score."""
    by_data: dict[str, dict[Any, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    unranked = []
    for entry in entries:
        if entry.loss is None:
            unranked.append(entry)
        else:
            by_data[entry.data][entry.criterion.score, entry.comparable_by].append(entry)
    rankings = []
    for data, groups in by_data.items():
        named = data if len(by_data) > 1 else ""
        for number, members in enumerate(groups.values(), start=1):
            parts = [f"{named}: "] * bool(named) + [f"Group {number} of {len(groups)}. "] * (len(groups) > 1)
            criterion = members[0].criterion
            rankings.append(Ranking("".join([*parts, criterion.title]), criterion, _order(members), named))
    return rankings + ([Ranking("Not ranked", None, unranked)] if unranked else [])


def remarks_on(rankings: list[Ranking]) -> list[str]:
    """Why there are several rankings, if there are, and what they have in common."""
    ranked = [ranking for ranking in rankings if ranking.criterion]
    groups = Counter(ranking.data for ranking in ranked)
    remarks = []
    if len(groups) > 1:
        remarks.append(f"Each of the {len(groups):,} data sets is ranked apart: their scores cannot be compared.")
        contests = [ranking for ranking in ranked if groups[ranking.data] == 1 and len(ranking.entries) > 1]
        winners = (ranking.entries[0] for ranking in contests)
        wins = Counter(entry.name_within_data for entry in winners if entry.result.get("converged"))
        remarks += [f"Best in {count:,} of {len(contests):,}: {name}" for name, count in wins.most_common(5)]
    if max(groups.values(), default=0) > 1:
        remarks.append(
            "The groups differ in their data, in the values that they score or in the kind of likelihood, so their "
            "scores cannot be compared. fit.holdout=STEPS ranks any models of the same data, in the same units, by "
            "their forecasts."
        )
    scaled_keys = {ranking.entries[0].comparable_by for ranking in ranked if ranking.criterion is _SCALED}
    unscaled = (ranking.entries[0] for ranking in ranked if ranking.criterion is _VALIDATION)
    if any(entry.has_several_series or entry.comparable_by in scaled_keys for entry in unscaled):
        remarks.append(
            "Some runs of several series have no scaled CRPS, so their ranking depends on the units of each series. "
            "If an earlier release stored them, overwrite=true scores them again."
        )
    return remarks


def in_brief(rankings: list[Ranking]) -> list[Ranking]:
    """Rankings that are too many to read, as the winners of each criterion and then the runs with no score."""
    if len(rankings) <= _MOST_RANKINGS:
        return rankings
    winners: dict[str, list[Entry]] = defaultdict(list)
    for ranking in rankings:
        if ranking.criterion:
            winners[ranking.criterion.score].append(replace(ranking.entries[0], rank=None, behind=None))
    brief = [
        Ranking(f"The best of each of {len(best):,} rankings", best[0].criterion, best) for best in winners.values()
    ]
    return brief + [ranking for ranking in rankings if not ranking.criterion]


def _order(members: list[Entry]) -> list[Entry]:
    """Fits that did not converge come last: an unbounded likelihood must not win."""
    ordered = sorted(members, key=lambda entry: (not entry.result.get("converged"), entry.loss))
    losses = [entry.loss or 0.0 for entry in ordered]
    return [
        replace(entry, rank=place + 1, behind=losses[place] - losses[0], behind_se=_error(entry, ordered[0]))
        for place, entry in enumerate(ordered)
    ]


def _error(entry: Entry, best: Entry) -> float | None:
    own, others = (each.result.get(LOSSES.get(entry.criterion.score, "")) for each in (entry, best))
    if entry is best or not (own and others):
        return None
    error = error_of_mean(np.subtract(own["values"], others["values"]), own["lags"])
    return error if np.isfinite(error) else None


def _number(value: float | None) -> str:
    if value is None:
        return ""
    if isinstance(value, int):
        return str(value)
    return f"{value:.3f}" if value == 0 or 1e-2 <= abs(value) < 1e9 else f"{value:.2e}"
