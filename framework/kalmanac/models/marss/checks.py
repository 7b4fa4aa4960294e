"""Name what makes a MARSS model impossible to estimate."""

from dataclasses import replace

import numpy as np

from kalmanac.base import ModelError, Outcome, Status, warn
from kalmanac.data import Observations, Window, place, scales, split
from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.protocols import Objective
from kalmanac.estimation.m_step import generalised_inverse
from kalmanac.models.marss.system import LetterSystem
from kalmanac_backends import Failure, Request

_MOST_CHECKED = 400
_MANY_VALUES = 2**20


def before_fitting(dynamics: LetterSystem, objective: Objective) -> None:
    """Refuse an over-determined model, and name confounded parameters."""
    params = objective.model.generic_params()
    _refuse_overdetermined(dynamics, objective, params)
    if objective.model.options.likelihood == "diffuse":
        _warn_of_vanishing_diffuse_states(dynamics)
    if 0 < params.size <= _MOST_CHECKED:
        _name_confounded(dynamics, objective, params)


def _warn_of_vanishing_diffuse_states(dynamics: LetterSystem) -> None:
    """The diffuse likelihood rises without end as the data's view of a diffuse state shrinks to nothing."""
    for letter in ("Z", "B") if dynamics.lead else ("Z",):
        matrix = dynamics.letters.matrices[letter]
        if (dynamics.letters.diffuse & matrix.pattern.any(axis=0) & ~matrix.fixed.any(axis=(0, 1))).any():
            warn(
                f"The diffuse likelihood is unbounded as a diffuse state's column of {letter} goes to zero, so this "
                "fit can only find a local maximum. Use likelihood='marginal', which has no such pole."
            )


def _refuse_overdetermined(dynamics: LetterSystem, objective: Objective, params: np.ndarray) -> None:
    model = objective.model
    rows, window, y = model.batch(params, ONLY_DATASET)
    system = model.system(rows, window)

    def impossible(cells: int) -> np.ndarray:
        first = np.where(np.arange(y[0].size).reshape(y.shape[1:]) < cells, y, np.nan)
        return np.flatnonzero(model.options.backend.run(system, first, Request()).failure == Failure.IMPOSSIBLE)

    possible, too_many = 0, y[0].size
    if not len(impossible(too_many)):
        return
    while too_many - possible > 1:
        middle = (possible + too_many) // 2
        possible, too_many = (possible, middle) if len(impossible(middle)) else (middle, too_many)
    step, series = divmod(possible, y.shape[2])
    where = place(model.observed.rows.labels, impossible(too_many)[0], step - dynamics.lead, series)
    raise ModelError(
        f"The model is over-determined: it leaves no variance for y at {where}, which then cannot differ "
        "from what the model and the earlier values imply. Give R, Q or V0 a variance there, or change Z."
    )


def _name_confounded(dynamics: LetterSystem, objective: Objective, params: np.ndarray) -> None:
    space, data = dynamics.space, objective.model.observed.rows
    few_steps = 2 * len(dynamics.states) + 8
    is_dear = len(space) * data.y.size > _MANY_VALUES and data.steps > 2 * few_steps and not data.has_covariate_gaps
    # What the first steps can tell apart, all of them can.
    if is_dear and not np.any(_idle_and_confounded(objective, split(data, few_steps)[0], params)):
        return
    idle, involved = _idle_and_confounded(objective, data, params)
    if (unused := idle & (np.arange(len(space)) < dynamics.n_params)).any():
        warn(f"The likelihood does not depend on {space.listed(unused)}: they keep their start.")
    if not involved.any():
        return
    letters = {name.partition(".")[0] for name, flag in zip(space.names, involved, strict=True) if flag}
    message = f"The parameters {space.listed(involved)} are confounded: other values give exactly the same likelihood."
    if letters <= {"U", "A", "C", "D", "x0"} and letters != {"x0"}:
        raise ModelError(f"{message} Fix or share some of them (A='scaling' does so for levels), or drop a covariate.")
    warn(f"{message} The fit is one of many equally good ones.")


def _idle_and_confounded(objective: Objective, data: Observations, params: np.ndarray) -> np.ndarray:
    """(2, p) flags. Along a confounded direction the score is zero whatever the data, so try more data sets than p."""
    rng, sd, flags = (
        np.random.default_rng(0),
        np.sqrt(scales.step_variance(data.y))[:, None],
        np.zeros((2, params.size), bool),
    )
    scores, count, at_once = [], params.size + 4, max(1, _MANY_VALUES // data.y.size)
    for done in range(0, count, at_once):
        noise = rng.standard_normal((min(at_once, count - done), *data.y.shape)) * sd
        copies = data.take(np.tile(np.arange(len(data.y)), len(noise)))
        probe = objective.with_data(replace(copies, y=copies.y + noise.reshape(copies.y.shape)), pooled=False)
        with np.errstate(all="ignore"):
            found = probe.evaluate(params.repeat(len(copies.y), axis=0), np.arange(len(copies.y)))
        if not np.isfinite(found.loglik).all():
            return flags
        scores.append(objective.model.sum_replicates(found.score))
    score = np.concatenate(scores)
    lengths = np.linalg.norm(score, axis=0)
    if not np.isfinite(lengths).all():
        return flags
    idle = flags[0] = lengths == 0
    _, sizes, directions = np.linalg.svd(score[:, ~idle] / lengths[~idle], full_matrices=False)
    flags[1, ~idle] = (np.abs(directions[sizes < 1e-10]) > 1e-5).any(axis=0)
    return flags


def spike_at_first_step(dynamics: LetterSystem, params: np.ndarray, y: np.ndarray, window: Window) -> Status | None:
    """A free, fixed x_1 can match the first values exactly, while their variance in R goes to zero."""
    initial, noise = dynamics.parts["x0"], dynamics.parts["R"]
    if dynamics.lead or not initial.free or not noise.free or "R" in dynamics.loadings:
        return None
    noisy = np.where(dynamics.space.variances & (params == 0), 1.0, params)  # a variance at zero may leave it
    system = dynamics.system(noisy[None], Window(0, window.covariates[:1]))
    design, p = system.design[0, 0], len(params)
    reach = design @ initial.change(1.0 * (initial.own[:, None] == np.arange(p)))[:, 0, :, 0].T
    prior = np.vecdot(design @ (system.initial_cov[0] + system.diffuse[0] @ system.diffuse[0].T), design)
    steps, rows, columns = np.unravel_index(noise.cells, noise.fixed.shape)
    is_first_variance = (steps == 0) & ((rows == columns) | dynamics.letters.diagonal_noise)
    shares = noise.coefficients * is_first_variance / scales.step_variance(y)[0, rows]
    variances, sizes = noise.own[dynamics.space.variances[noise.own]], np.bincount(noise.params, shares, p)
    for position in variances[np.argsort((params * sizes)[variances], kind="stable")]:  # the nearest to zero first
        series = np.unique(rows[is_first_variance & (noise.params == position)])
        firsts = series[np.nonzero(~np.isnan(y[:, 0, series]))[1]]
        can_match = 0 < len(firsts) == np.linalg.matrix_rank(reach[firsts]) and not prior[firsts].any()
        if can_match and len(series) <= len(dynamics.states) and _are_noisy(design[series], system.state_cov[0, 0]):
            cause = "with tinitx=1 and no variance in V0, x0 can match the first value exactly while {} goes to zero"
            remedy = "use tinitx=0, diffuse=True or a V0"
            return Status.of(Outcome.ONLY_LOCAL, cause.format(dynamics.space.names[position]), remedy)
    return None


def _are_noisy(design: np.ndarray, state_cov: np.ndarray) -> bool:
    """Whether the noise of the states reaches every combination of these series."""
    return bool(generalised_inverse(design @ state_cov @ design.T)[1].all())
