"""Cross-validation of many series. The origins of all the series of a piece go through the kernels together."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from kalmanac.base import KalmanacError
from kalmanac.data import Observations, split
from kalmanac.inference.scores import SCORES, is_predicted, summarise_cells
from kalmanac.workflows.many.recipe import Recipe
from kalmanac.workflows.refits import Tested, all_cells, caveats, in_tasks, run_splits
from kalmanac.workflows.splits import Split, rolling

VALIDATION_SCORES = [f"cv_{name}" for name in SCORES]


def validation_scores(recipe: Recipe, members: dict[int, Observations]) -> dict[int, dict[str, Any]]:
    """For each series, its scores over all horizons, how many values were scored and were not, and its `caveats`."""
    planned, results = {}, {}
    for row, data in members.items():
        if isinstance(own := _splits(recipe, split(data, recipe.origin(data))[0]), str):
            results[row] = {"caveats": [own]}
        else:
            planned[row] = own
    if splits := list(itertools.chain(*planned.values())):
        tasks = in_tasks(splits, recipe.bind([splits[0].training]))
        tested = itertools.chain(*(run_splits(recipe.model, recipe.settings, recipe.start, task) for task in tasks))
        results |= {row: _summary(list(itertools.islice(tested, len(own)))) for row, own in planned.items()}
    return results


def _splits(recipe: Recipe, data: Observations) -> list[Split] | str:
    """The splits of one series, or why it can have none."""
    assert recipe.validation is not None
    try:
        splits = rolling(data, *recipe.validation)
    except KalmanacError as error:
        return f"{str(error)[0].lower()}{str(error)[1:].rstrip('.')}"
    if (count := np.isfinite(data.y[:, : splits[0].origins[0]]).sum()) < recipe.fewest:
        return f"it has {count} values before the first origin, and the model needs at least {recipe.fewest}"
    return splits


def _summary(tested: Sequence[Tested]) -> dict[str, Any]:
    cells = all_cells(tested)
    predicted, result = is_predicted(cells), {"caveats": list(caveats(tested, cells))}
    if not predicted.any():
        return result
    counts = {"n_scored": predicted.sum(), "n_unscored": (~predicted).sum()}
    return result | counts | summarise_cells({name: values[predicted] for name, values in cells.items()})
