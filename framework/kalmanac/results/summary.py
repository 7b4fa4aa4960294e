"""A fit at a glance."""

import html
from collections.abc import Mapping
from typing import Any

import pandas as pd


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
        tables = (f"{title}\n{_cells(table).to_string(index_names=False)}" for title, table in self._shown())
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


def _cells(table: pd.DataFrame) -> pd.DataFrame:
    return table.map(lambda value: "-" if pd.isna(value) else f"{value:.5g}")
