"""Name what makes a MARSS model impossible to estimate."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from kalmanac.base.errors import KalmanacWarning, ModelError
from kalmanac.data import scales
from kalmanac.data.observations import Window, place
from kalmanac.estimation.em import precision
from kalmanac_backends import Failure, Request

if TYPE_CHECKING:
    from kalmanac.estimation.problem import Problem
    from kalmanac.models.marss.dynamics import MARSSMap

_MOST_CHECKED = 400


def before_fitting(mapping: "MARSSMap", problem: "Problem") -> None:
    """Refuse an over-determined model, and name confounded parameters."""
    params = problem.generic_params()
    _refuse_overdetermined(mapping, problem, params)
    if problem.settings.likelihood == "diffuse":
        _warn_of_vanishing_diffuse_states(mapping)
    if 0 < params.size <= _MOST_CHECKED:
        _name_confounded(mapping, problem, params, np.random.default_rng(0))


def _warn_of_vanishing_diffuse_states(mapping: "MARSSMap") -> None:
    """The diffuse likelihood rises without end as the data's view of a diffuse state shrinks to nothing."""
    for letter in ("Z", "B")[: 1 + mapping.lead]:
        matrix = mapping.letters.matrices[letter]
        if (mapping.letters.diffuse & matrix.pattern.any(axis=0) & ~matrix.fixed.any(axis=(0, 1))).any():
            warnings.warn(
                f"The diffuse likelihood is unbounded as a diffuse state's column of {letter} goes to zero, so this "
                "fit can only find a local maximum. Use likelihood='marginal', which has no such pole.",
                KalmanacWarning,
                6,
            )


def _refuse_overdetermined(mapping: "MARSSMap", problem: "Problem", params: np.ndarray) -> None:
    rows, window, y = problem.rows(params, np.zeros(1, int))
    system = mapping.system(rows, window)

    def impossible(cells: int) -> np.ndarray:
        first = np.where(np.arange(y[0].size).reshape(y.shape[1:]) < cells, y, np.nan)
        return np.flatnonzero(problem.run(system, first, Request()).failure == Failure.IMPOSSIBLE)

    possible, too_many = 0, y[0].size
    if not len(impossible(too_many)):
        return
    while too_many - possible > 1:
        middle = (possible + too_many) // 2
        possible, too_many = (possible, middle) if len(impossible(middle)) else (middle, too_many)
    step, series = divmod(possible, y.shape[2])
    raise ModelError(
        f"The model is over-determined: it leaves no variance for y at "
        f"{place(problem.data.labels, impossible(too_many)[0], step - mapping.lead, series)}, which then cannot differ "
        "from what the model and the earlier values imply. Give R, Q or V0 a variance there, or change Z."
    )


def _name_confounded(mapping: "MARSSMap", problem: "Problem", params: np.ndarray, rng: np.random.Generator) -> None:
    """Along a confounded direction the score is zero whatever the data, so try it on more data sets than p."""
    space, (members, steps, n) = mapping.space, problem.data.y.shape
    count = len(space) + 4
    noise = rng.standard_normal((count, members, steps, n)) * np.sqrt(scales.step_variance(problem.data.y))[:, None]
    data = problem.data.take(np.tile(np.arange(members), count))
    probe = problem.with_data(replace(data, y=data.y + noise.reshape(-1, steps, n)), pooled=False)
    with np.errstate(all="ignore"):
        found = probe.evaluate(params.repeat(probe.size, axis=0), np.arange(probe.size))
    if not np.isfinite(found.loglik).all():
        return
    score = problem.pool(found.score)
    lengths = np.linalg.norm(score, axis=0)
    idle = lengths == 0
    if (unused := idle & (np.arange(len(space)) < mapping.count)).any():
        warnings.warn(
            f"The likelihood does not depend on {space.listed(unused)}: they keep their start.", KalmanacWarning, 6
        )
    _, sizes, directions = np.linalg.svd(score[:, ~idle] / lengths[~idle], full_matrices=False)
    involved = np.zeros(len(space), bool)
    involved[~idle] = (np.abs(directions[sizes < 1e-10]) > 1e-5).any(axis=0)
    if not involved.any():
        return
    letters = {name.partition(".")[0] for name, flag in zip(space.names, involved, strict=True) if flag}
    message = f"The parameters {space.listed(involved)} are confounded: other values give exactly the same likelihood."
    if letters <= {"U", "A", "C", "D", "x0"} and letters != {"x0"}:
        raise ModelError(f"{message} Fix or share some of them (A='scaling' does so for levels), or drop a covariate.")
    warnings.warn(f"{message} The fit is one of many equally good ones.", KalmanacWarning, 6)


def spike_at_first_step(mapping: "MARSSMap", params: np.ndarray, y: np.ndarray, window: Window) -> str | None:
    """A free, fixed x_1 can match the first values exactly, while their variance in R goes to zero."""
    initial, noise = mapping.parts["x0"], mapping.parts["R"]
    if mapping.lead or not initial.free or not noise.free or "R" in mapping.loadings:
        return None
    noisy = np.where(mapping.space.variances & (params == 0), 1.0, params)  # a variance at zero may leave it
    system = mapping.system(noisy[None], Window(0, window.covariates[:1]))
    design, p = system.design[0, 0], len(params)
    reach = design @ initial.change(np.eye(p)[initial.own])[:, 0, :, 0].T
    prior = design @ (system.initial_cov[0] + system.diffuse[0] @ system.diffuse[0].T) @ design.T
    later = design @ system.state_cov[0, 0] @ design.T
    for position in noise.own[mapping.space.variances[noise.own]]:
        series = np.flatnonzero(noise.change(np.eye(p)[position][None])[0, 0].diagonal())
        firsts = series[np.nonzero(~np.isnan(y[:, 0, series]))[1]]
        matched = (
            len(firsts) and np.linalg.matrix_rank(reach[firsts]) == len(firsts) and not prior[firsts, firsts].any()
        )
        if matched and precision(later[np.ix_(series, series)])[1].all():
            return (
                "the likelihood is unbounded: with tinitx=1 and no variance in V0, x0 can match the first value "
                f"exactly while {mapping.space.names[position]} goes to zero, so this is at best a local maximum; "
                "use tinitx=0, diffuse=True or a V0"
            )
    return None
