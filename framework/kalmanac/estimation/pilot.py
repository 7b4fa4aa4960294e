"""Start the search of a large data set from the maximum of a small part of it."""

import numpy as np

from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.dynamics import Start
from kalmanac.engines.protocols import HasPilot, Objective, needs_scoring
from kalmanac.estimation.restarts import Supervision
from kalmanac.estimation.scoring import by_scoring
from kalmanac.estimation.searches import Monitor, Searches, by_quasi_newton

_TOL, _MAX_ITER = 1.0, 40
_FARTHEST = 8.0  # from the default start, for a coordinate that flattens the likelihood as it goes
_OFF_BOUNDARY = 0.03  # the share of the way back to the default start, since no gradient leads off a boundary


@np.errstate(all="ignore")
def from_pilot(objective: Objective, start: Start, supervision: Supervision) -> Start:
    """`start` itself, unless the objective `HasPilot`."""
    if not isinstance(objective, HasPilot) or (pilot := objective.pilot) is None:
        return start
    if kept := supervision.checkpoint.get("pilot"):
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
    supervision.checkpoint.put("pilot", [candidates := space.constrain(found, start.scale)[None]])
    return Start(candidates, start.scale)
