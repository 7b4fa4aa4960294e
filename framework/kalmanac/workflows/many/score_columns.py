"""The columns that `fit_many` adds for held-out steps and for cross-validation, and what they say went unscored."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kalmanac.workflows.many.forecasts import HOLDOUT_SCORES
from kalmanac.workflows.many.recipe import Recipe
from kalmanac.workflows.many.validation import VALIDATION_SCORES

_NUMBERS = {"holdout": HOLDOUT_SCORES, "cv": [*VALIDATION_SCORES, "cv_n_scored", "cv_n_unscored"]}
_TITLES = {"holdout": "held-out", "cv": "cross-validated"}


def score_columns(recipe: Recipe) -> list[str]:
    """The columns of scores that the table of this recipe has."""
    prefixes = ["holdout"] * bool(recipe.holdout) + ["cv"] * bool(recipe.validation)
    return [name for prefix in prefixes for name in (*_NUMBERS[prefix], f"{prefix}_status")]


def with_scores(table: pd.DataFrame, prefix: str, results: Mapping[int, dict[str, Any]]) -> pd.DataFrame:
    """A table of fits with the scores of each row, and a status made of its `caveats`. Other rows have no fit."""
    rows = [results.get(row, {"caveats": ["the series could not be fitted"]}) for row in table.index]
    scores = pd.DataFrame(rows, table.index).add_prefix(f"{prefix}_").reindex(columns=_NUMBERS[prefix]).astype(float)
    verdicts = ("not scored" if missing else "scored" for missing in scores[f"{prefix}_rmse"].isna())
    statuses = ["; ".join([verdict, *row["caveats"]]) for verdict, row in zip(verdicts, rows, strict=True)]
    return table.join(scores).assign(**{f"{prefix}_status": statuses})


def has_scales(table: pd.DataFrame, prefix: str) -> bool:
    """False if some series come from a folder that an earlier release filled, without scaled scores or a status."""
    return bool(table[f"{prefix}_status"].notna().all())


def unscored_series(table: pd.DataFrame) -> list[str]:
    """Sentences that count the series that lack a score or a part of one, and give the reason for the first."""
    sentences = []
    for prefix, title in _TITLES.items():
        if f"{prefix}_status" not in table:
            continue
        statuses = table[f"{prefix}_status"]
        has_none = table[f"{prefix}_rmse"].isna()
        has_no_scale = table[f"{prefix}_mase"].isna() & ~has_none
        kinds = {f"no {title} score": has_none, f"no {title} mase or scaled_crps": has_no_scale}
        kinds |= {"values that could not be predicted": table["cv_n_unscored"] > 0} if prefix == "cv" else {}
        for what, lacking in kinds.items():
            if len(reasons := statuses[lacking].dropna()):
                sentences.append(
                    f"{len(reasons):,} of {len(table):,} series have {what}. The column {prefix}_status "
                    f"says why; for {reasons.index.tolist()[0]!r}, {reasons.iloc[0].partition('; ')[2]}."
                )
    return sentences
