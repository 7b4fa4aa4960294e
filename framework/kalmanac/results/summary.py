"""A fit at a glance."""

import html
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from kalmanac.base import collecting_warnings, warn
from kalmanac.estimation.maximise import Estimate
from kalmanac.inference.information import Uncertainty
from kalmanac.results.view import View, own_tables


class Summary:
    """Prints as text, renders with Rich, and shows as HTML in a notebook.

    Attributes
    ----------
    params : DataFrame
        Estimates, standard errors and 95% intervals.
    """

    def __init__(self, facts: dict[str, str], tables: dict[str, pd.DataFrame], notes: list[str]) -> None:
        self._facts, self._tables, self._notes, self.params = facts, tables, notes, tables["Parameters"]

    def add(self, facts: Mapping[str, str], tables: Mapping[str, pd.DataFrame]) -> None:
        """Show more.

        Parameters
        ----------
        facts : dict
            Lines, by their titles.
        tables : dict
            Tables of numbers, by their titles.
        """
        self._facts |= facts
        self._tables |= tables

    def __str__(self) -> str:
        facts = "\n".join(f"{name:<15} {value}" for name, value in self._facts.items())
        tables = (f"{title}\n{_aligned(table)}" for title, table in self._shown())
        return "\n\n".join([facts, *tables, *self._notes])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        facts = pd.Series(self._facts).to_frame().to_html(header=False)
        tables = (f"<h4>{title}</h4>{_cells(table).to_html(index_names=False)}" for title, table in self._shown())
        return "".join([facts, *tables, *(f"<p>{html.escape(note)}</p>" for note in self._notes)])

    def __rich__(self) -> Any:
        from rich import box
        from rich.console import Group
        from rich.table import Table
        from rich.text import Text

        facts = Table.grid(padding=(0, 2))
        for name, value in self._facts.items():
            facts.add_row(Text(name, "bold"), Text(value))
        parts: list[Any] = [facts, ""]
        for title, table in self._shown():
            shown = Table(title, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
            for column in table.columns:
                shown.add_column(Text(str(column)), justify="right")
            for name, *cells in _cells(table).itertuples():
                shown.add_row(*map(Text, [str(name), *cells]))
            parts += [shown, ""]
        return Group(*parts, *(Text(note, "yellow") for note in self._notes))

    def _shown(self) -> list[tuple[str, pd.DataFrame]]:
        return [(title, table) for title, table in self._tables.items() if len(table)]


def notes_of(summary: Summary) -> list[str]:
    """What a summary says of the fit's reliability."""
    return list(summary._notes)  # noqa: SLF001


def _cell(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.5g}"


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(_cell)


def _aligned(table: pd.DataFrame) -> str:
    """Names on the left and numbers on the right. `to_string` would take as long as a small fit."""
    names = ["", *table.index.astype(str)]
    columns = [[str(title), *(f" {_cell(value)}" for value in column.tolist())] for title, column in table.items()]
    widths = [max(map(len, column)) for column in columns]
    margin = max(map(len, names))
    rows = zip(names, *columns, strict=True)
    return "\n".join(" ".join([name.ljust(margin), *map(str.rjust, cells, widths)]) for name, *cells in rows)


def summarise(fit: Any, view: View, estimate: Estimate, uncertainty: Callable[[], Uncertainty]) -> Summary:
    """Of a `Fit`. What it warns of on the way becomes a note."""
    with warnings.catch_warnings(action="ignore"), collecting_warnings() as notes:
        tables = {"Parameters": fit.intervals()}
        if (errors := uncertainty().monte_carlo_errors) is not None:
            tables["Parameters"]["mc_se"] = errors
        if (coefficients := own_tables(view.conditional).get("coefficients")) is not None:
            tables["Regression coefficients"] = coefficients
        if (reason := view.why_no_diagnostics()) is None:
            tables["Standardised innovations"] = fit.diagnostics()
        else:
            warn(f"The innovations are left out, since {reason}; see diagnostics().")
    facts = {
        "Model": repr(fit.model),
        "Status": fit.status,
        "Log-likelihood": f"{fit.loglik:.4f}",
        "AIC, AICc, BIC": f"{fit.aic:.2f}, {fit.aicc:.2f}, {fit.bic:.2f}",
        "Size": f"{fit.n_params} parameters, {fit.n_obs:,} observed values",
    }
    if fit.n_params and fit.n_obs <= fit.n_params + 1:
        notes.append("There are too few values for so many parameters: the estimates mean little.")
    if len(maxima := estimate.maxima) > 1:
        lower = ", ".join(f"{maxima[0] - height:.2f}" for height in maxima[1:4])
        notes.append(
            f"The starts found {len(maxima)} maxima; the next are lower by {lower}. `restarts` would try more."
        )
    return Summary(facts | view.facts() | view.conditional.facts(), tables, notes)
