"""The result of `fit_many`."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from kalmanac.base import ModelError, fingerprint
from kalmanac.data import Observations
from kalmanac.inference.scores import comparison_key, criteria
from kalmanac.plots.search import histograms
from kalmanac.workflows.many.parts import Parts
from kalmanac.workflows.many.recipe import Recipe
from kalmanac.workflows.many.score_columns import score_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ManyFits:
    """The result of `fit_many`."""

    def __init__(self, recipe: Recipe, parts: Parts, sample: Observations) -> None:
        self._recipe, self._parts, self._sample = recipe, parts, sample

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row per series: `loglik`, `converged`, `status`, the criteria and each parameter."""
        table: pd.DataFrame = self._parts.gather("table")
        scores = score_columns(self._recipe)  # of which a folder that an earlier release filled lacks some
        return table.reindex(columns=[*table.columns.drop(scores, errors="ignore"), *scores])

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """The `mean` and `se` of y for each series, `step` and `variable`; none for a series that failed."""
        if (forecasts := self._parts.gather("forecasts")) is None:
            raise ModelError("There are no forecasts: ask for them with fit_many(..., forecast=steps).")
        return forecasts

    @property
    def params(self) -> pd.DataFrame | pd.Series:
        """The estimates: a row per series or, if they were pooled, the one shared set."""
        names, shared = list(self._recipe.names), self._recipe.shared
        return self.table[names] if shared is None else pd.Series(shared.params[0], names, name="estimate", copy=True)

    @property
    def loglik(self) -> float:
        """The sum over the series that could be fitted."""
        return math.fsum(self.table["loglik"].dropna())

    @property
    def aicc(self) -> float:
        """The criterion of all those series together."""
        fitted = self.table.dropna(subset="loglik")
        if self._recipe.shared is None:
            return float(fitted["aicc"].sum())
        return float(criteria(self.loglik, len(self._recipe.names), fitted["n_obs"].sum())["aicc"])

    @property
    def converged(self) -> bool:
        """Whether every series' fit converged."""
        return bool(self.table["converged"].all())

    @property
    def status(self) -> str:
        """How the fits ended, in a sentence."""
        table, shared = self.table, self._recipe.shared
        failed = int(table["loglik"].isna().sum())
        head = f"{table['converged'].sum():,} of {len(table):,} series converged"
        if shared is not None:
            head = f"{shared.status[0].text}; {len(table) - failed:,} series pooled"
        return head + (f", {failed:,} failed" if failed else "")

    def plot(self) -> "Figure":
        """A histogram of each parameter over the series that converged.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return histograms(self.table.loc[self.table["converged"], list(self._recipe.names)])

    @property
    def comparison_key(self) -> str:
        """Among fits of one panel, equal for those whose `aicc` can be compared."""
        objective = self._recipe.here().bind([self._sample])
        start = comparison_key(objective.condition(objective.model.start.candidates[:, 0]))
        return f"{fingerprint(self.table['loglik'].isna().to_numpy())[:16]} {start}"

    def __repr__(self) -> str:
        return f"<Fits of {self._recipe.model!r}: {self.status}>"


def is_multivariate(fits: ManyFits) -> bool:
    """Whether each member of the panel has several series."""
    return len(fits._sample.labels.series) > 1  # noqa: SLF001


def validation_of(fits: ManyFits) -> str:
    """Equal for fits of one panel that were cross-validated alike."""
    recipe, sample = fits._recipe, fits._sample  # noqa: SLF001
    return fingerprint([recipe.validation, recipe.holdout, sample.y])
