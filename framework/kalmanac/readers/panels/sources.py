"""Tell what kind of panel a user has passed."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from kalmanac.base import DataError, setting
from kalmanac.data import clock, covariate_columns
from kalmanac.readers.formats.sizes import most_unpacked
from kalmanac.readers.formats.text_blocks import NeedsWholeFile, is_large_text
from kalmanac.readers.options import DOCUMENT_OPTIONS, Options
from kalmanac.readers.panels.grouping import find_grouping, with_named_levels
from kalmanac.readers.panels.panel import ArrayPanel, DictPanel, LongLayout, LongPanel, Panel
from kalmanac.readers.panels.parquet import ParquetPanel, is_long, is_parquet
from kalmanac.readers.panels.text import TextPanel
from kalmanac.readers.reader import read_table
from kalmanac.readers.tidy import tidy_table


def open_panel(panel: Any, covariates: Any, names: Sequence[str], options: Mapping[str, Any], client: Any) -> Panel:
    """`names` are the model's covariates, and `options` the reader's."""
    if isinstance(panel, Panel):
        return panel
    given = {name: value for name, value in options.items() if value is not None}
    if "group" in given and not Options.from_keywords(group=given["group"]).group:
        del given["group"]
    continuous = given.get("step") == clock.CONTINUOUS
    for_tables = set(given) - ({"step"} if continuous else set())
    reading: dict[str, Any] = ({"covariates": list(names)} if names and covariates is None else {}) | given
    if isinstance(panel, str | os.PathLike):
        path = Path(panel).expanduser().absolute()
        if "group" in given and is_parquet(path) and is_long(path, reading):
            Options.from_keywords(**given).warn_if_given(DOCUMENT_OPTIONS, "the data are in Parquet")
            return ParquetPanel(path, covariates, names, reading, client)
        if "group" in given and is_large_text(path):
            return _of_large_text(path, covariates, names, reading)
        return _of_table(read_table(panel, **reading), covariates, names, given)
    if isinstance(panel, pd.Series) and panel.index.nlevels > 1:
        panel = panel.to_frame("value" if panel.name is None else panel.name)
    if isinstance(panel, pd.DataFrame):
        Options.from_keywords(**given).warn_if_given(DOCUMENT_OPTIONS, "the data are a table in memory")
        found = {}
        if "group" not in given and "series" not in given:
            panel = with_named_levels(panel)
            found = find_grouping(panel, names, reading)
        reading = found | reading
        if not for_tables and not found:
            return _of_table(panel, covariates, names, given)
        if names and (columns := _by_row(covariates, names, panel)) is not None:  # the reader moves the rows
            reading |= {"covariates": list(names)}
            panel, covariates = panel.assign(**columns), None
        table = tidy_table(panel, **reading)
        return _of_table(table, covariates, names, given)
    if for_tables:
        raise DataError(f"The option {min(for_tables)} is for a table or a file.")
    if isinstance(panel, list | tuple):
        panel = dict(enumerate(panel))
        covariates = dict(enumerate(covariates)) if isinstance(covariates, list | tuple) else covariates
    if isinstance(panel, Mapping):
        return DictPanel(panel, covariates, names, continuous)
    return ArrayPanel.of_array(panel, covariates, names, continuous)


def _by_row(covariates: Any, names: Sequence[str], table: pd.DataFrame) -> dict[str, Any] | None:
    """Covariates as columns for a table, if they have a row for each of its rows."""
    if covariates is None:
        return None
    values, labels = covariate_columns(covariates, names, len(table))
    has_own_times = labels is not None and not (labels.equals(table.index) or labels.equals(pd.RangeIndex(len(table))))
    if has_own_times or values.shape[:2] != (1, len(table)):
        return None
    return dict(zip(names, values[0].T, strict=True))


def _of_large_text(path: Path, covariates: Any, names: Sequence[str], options: Mapping[str, Any]) -> Panel:
    """What seems a fault in one part may be settled by the rest, so the whole file has the last word if it fits."""
    chosen = Options.from_keywords(**options)
    try:
        panel: Panel = TextPanel(path, covariates, names, options)
    except DataError as error:
        reason = str(error)
        if not isinstance(error, NeedsWholeFile) and path.stat().st_size > most_unpacked("text", chosen):
            raise DataError(f"{path.name}: {reason}") from None
    else:
        chosen.warn_if_given(("sheet",), "the data are text")
        return panel
    table = read_table(path, **options)
    table.attrs["notes"].append(f"The file could not be read in parts, and was held whole: {reason.rstrip('.')}.")
    return _of_table(table, covariates, names, options)


def _of_table(table: pd.DataFrame, covariates: Any, names: Sequence[str], options: Mapping[str, Any]) -> Panel:
    if table.attrs.get("layout") == "spatial":
        raise DataError(
            f"This table holds a field. If it holds many series, name their column with {setting('group')}."
        )
    if table.attrs.get("layout") == "grouped":
        panel: Panel = LongPanel(table, LongLayout.of(table, covariates, names, options))
    else:
        unused = [name for name in table.attrs.get("covariates", ()) if name in table and name not in names]
        panel = ArrayPanel.of_columns(
            table.drop(columns=unused), covariates, names, options.get("step") == clock.CONTINUOUS
        )
    panel.roles = table.attrs
    return panel
