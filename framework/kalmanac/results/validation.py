"""Scores on values that a fit did not see: those of cross-validation, and of held-out data."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kalmanac.base import digest, sentence, stored, warn
from kalmanac.inference.naive import naive_error, naive_error_of_field
from kalmanac.inference.scores import SCORES, cell_losses, forecast_scores, summarise_cells, why_unscored
from kalmanac.plots.uncertainty import by_horizon
from kalmanac.results.saving import write_parts
from kalmanac.results.view import View
from kalmanac.spatial.records import Records

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@stored("CrossValidation")
@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """Predictions of values that each fit did not see, in the units of the data. It comes from `cross_validate`."""

    _model: str
    _cells: dict[str, Any]  # the columns of `predictions`
    _fits: dict[str, Any]  # those of `fits`

    @property
    def predictions(self) -> pd.DataFrame:
        """A row per value and fit: its `split`, `horizon`, `time`, `series`, `y`, prediction, scores and `scale`.

        A field has its coordinates in place of `series`. One that is named as another column, such as `y`, gains an
        underscore.
        """
        return pd.DataFrame(self._cells, copy=True)

    @property
    def fits(self) -> pd.DataFrame:
        """A row per split, which is the last time fitted or the fold: `converged`, `status` and the estimates."""
        return pd.DataFrame(self._fits, copy=True).set_index("split")

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row per horizon, or a row 0 for folds: `rmse`, `mae`, `crps`, `log_score`, and `coverage` at 95%.

        `mase` and `scaled_crps` have no units. They divide each value's absolute error and CRPS by its `scale`, the
        mean size of the changes in its series up to the origin.
        """
        groups = self.predictions.groupby("horizon")
        table = pd.DataFrame({horizon: summarise_cells(cells) for horizon, cells in groups}, list(SCORES)).T
        return table.rename_axis("horizon")

    @property
    def converged(self) -> bool:
        """Whether every fit did."""
        return bool(np.all(self._fits["converged"]))

    def plot(self) -> "Figure":
        """Draw each score by horizon.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return by_horizon(self.scores)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to one file, which `load` reads.

        Parameters
        ----------
        path : path-like
        """
        write_parts({"result": self}, path)

    def __repr__(self) -> str:
        return f"<Cross-validation of {self._model}>\n{self.scores}"


def held_out_scores(view: View, y: Any, covariates: Any, scaled: bool) -> dict[str, float]:
    """The `forecast_scores` of a fit on the data that follow it. A warning explains any that is NaN."""
    scale: np.ndarray | float | None = None
    if scaled:
        fitted = view.conditional.objective.model.observed.data
        scale = naive_error_of_field(fitted) if isinstance(fitted, Records) else naive_error(fitted.y)
    [scores] = forecast_scores(*view.held_out(y, covariates), scale=scale)
    if (reason := why_unscored(scores)) is not None:
        warn(sentence(reason))
    return scores


def losses_of(cells: pd.DataFrame, score: str) -> tuple[np.ndarray, int]:
    """Losses whose mean is the score's, for each origin or, of folds, each time; and the lags that overlap."""
    is_rolling, losses = bool(cells["horizon"].any()), cell_losses(cells, score)
    by_group = losses.groupby(cells["split" if is_rolling else "time"], sort=True).sum(min_count=1).dropna()
    return by_group.to_numpy() * len(by_group) / losses.count(), max(0, int(cells["horizon"].max()) - 1)


def count_series(cells: pd.DataFrame) -> int:
    """How many series some predictions are of, over all replicates. A field counts as one."""
    if not pd.api.types.is_string_dtype(cells.get("series")):  # a field's coordinate may have that name
        return 1
    return len(cells.filter(["member", "series"]).drop_duplicates())


def validation_key(checked: CrossValidation) -> str:
    """Equal for those that predicted the same values from the same splits."""
    cells = checked.predictions
    return digest(np.column_stack([pd.factorize(cells["split"])[0], cells["horizon"], cells["y"]]))


def shared_predictions(several: Sequence[CrossValidation]) -> list[pd.DataFrame] | None:
    """Those of the values that all could predict; None if they are of other data or other splits."""
    tables = [each.predictions for each in several]
    if len({validation_key(each) for each in several}) == 1:
        return tables
    places = list(tables[0].columns[: tables[0].columns.get_loc("y") + 1])
    are_alike = all(
        each.fits.index.equals(several[0].fits.index) and each.scores.index.equals(several[0].scores.index)
        for each in several
    )
    if not are_alike or not all(set(places) <= set(table) for table in tables):
        return None
    keys = [pd.MultiIndex.from_frame(table[places]) for table in tables]
    shared = reduce(pd.MultiIndex.intersection, keys)
    kept = [table[key.isin(shared)] for table, key in zip(tables, keys, strict=True)]
    return kept if len(shared) > max(map(len, tables)) / 2 and len(set(map(len, kept))) == 1 else None
