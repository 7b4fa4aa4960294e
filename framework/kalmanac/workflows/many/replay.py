"""Before a folder is resumed with code of a user's: does each stored fit give its likelihood again?"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kalmanac.base import run_tasks
from kalmanac.estimation.signing import gives_again
from kalmanac.readers.panels.panel import Panel, Piece
from kalmanac.workflows.many.batches import batches
from kalmanac.workflows.many.parts import Parts
from kalmanac.workflows.many.recipe import Recipe


def parts_hold(recipe: Recipe, source: Panel, parts: Parts, client: Any) -> bool:
    """Whether all the stored parts are this recipe's. It costs one likelihood for each series."""
    stored = ((source.piece(span), parts.read("table", span)) for span in parts.spans())
    verdicts = [holds for _, holds in run_tasks(partial(_part_holds, recipe), stored, client)]
    return all(verdicts)


def _part_holds(recipe: Recipe, stored: tuple[Piece, pd.DataFrame]) -> bool:
    piece, table = stored
    if not set(recipe.names) <= set(table):
        return False
    params, loglik = table[list(recipe.names)].to_numpy(float), table["loglik"].to_numpy(float)
    members = enumerate(map(recipe.training, piece()))
    fitted = {row: member for row, member in members if np.isfinite(loglik[row]) and not isinstance(member, str)}
    return all(
        gives_again(objective, params[rows], np.arange(len(rows)), loglik[rows])
        for rows, objective in batches(recipe, fitted)
    )
