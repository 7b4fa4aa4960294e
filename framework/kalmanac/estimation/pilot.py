"""Start the search of a large data set from the maximum of a small part of it."""

from dataclasses import replace

import numpy as np

from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import HasPilot, Objective, needs_scoring
from kalmanac.estimation.quasi_newton import quasi_newton
from kalmanac.estimation.restarts import Supervision
from kalmanac.estimation.scoring import by_scoring
from kalmanac.estimation.searches import Monitor, Searches, by_quasi_newton
from kalmanac.estimation.surface import Surface

_TOL, _MAX_ITER = 1.0, 40
_NEARER_TOL, _NEARER_STEPS = 0.05, 20
_FARTHEST = 8.0  # from the default start, for a coordinate that flattens the likelihood as it goes
_OFF_BOUNDARY = 0.03  # the share of the way back to the default start, since no gradient leads off a boundary


@np.errstate(all="ignore")
def from_pilot(objective: Objective, start: Start, supervision: Supervision) -> Start:
    """`start` itself, unless the objective `HasPilot`."""
    if not isinstance(objective, HasPilot) or (pilot := objective.pilot) is None:
        return start
    if kept := supervision.checkpoint.get("pilot", [start.candidates[:, :1]]):
        return Start(kept[0], start.scale)
    space, first = objective.model.space, Searches.at(start.candidates[:, 0], start.scale, ONLY_DATASET)
    report = supervision.progress
    monitor = Monitor(report and (lambda _, *where: report("pilot", *where)), client=supervision.client)
    end = (by_scoring if needs_scoring(pilot) else by_quasi_newton)(pilot, first, _MAX_ITER, _TOL, monitor)
    if not np.isfinite(end.loglik[0]):
        return start
    default, found = space.release(first.params, start.scale), space.release(end.params, start.scale)
    found = np.where(space.saturating, np.clip(found, default - _FARTHEST, default + _FARTHEST), found)
    found += _OFF_BOUNDARY * (default - found) * space.on_boundary(end.params)
    if objective.exact:
        found = _nearer(objective, pilot, found, start.scale)
    supervision.checkpoint.put("pilot", [candidates := space.constrain(found, start.scale)[None]])
    return Start(candidates, start.scale)


def _nearer(objective: Objective, pilot: Objective, x: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Some steps on all the data with the curvature of the part, which costs a fraction of their own."""
    whole, part = (Surface.of(each, scale, ONLY_DATASET) for each in (objective, pilot))
    ratio = objective.model.n_obs[0] / pilot.model.n_obs[0]

    def scaled(x: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        value, gradient, collapsed = part.function(x, rows)
        return ratio * value, ratio * gradient, collapsed

    surface = replace(whole, approximation=scaled, steady_within=np.inf)
    return quasi_newton(surface, x, _NEARER_TOL, _NEARER_STEPS).x
