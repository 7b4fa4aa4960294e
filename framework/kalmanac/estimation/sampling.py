"""Draws of the parameters by NUTS, with the states integrated out.

The chains move in coordinates that the curvature at the posterior mode, and then the warm-up, have made round. They
go in groups, which are tasks, and in rounds, after each of which a checkpoint can keep them.
"""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from kalmanac.base import ModelError, Outcome, check_count, generator, require_memory, results_in_order, stored
from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.protocols import HasCorrection, Objective
from kalmanac.estimation import nuts
from kalmanac.estimation.maximise import Estimate
from kalmanac.estimation.quasi_newton import quasi_newton
from kalmanac.estimation.restarts import Supervision
from kalmanac.estimation.surface import Surface, exact_curvature
from kalmanac.parameters.joint_prior import JointPrior
from kalmanac.parameters.priors import Prior

_OFF_BOUNDARY = 0.02  # the share of the usual start that is mixed into the estimate, to search for the mode from
_AS_HIGH = 2.0  # in log-density: what the priors may favour one of two mirror images by
_WIDEST = 10.0  # standard deviation of a coordinate, where the mode is flat
_STREAM, _CHAINS_PER_TASK, _DRAWS_PER_ROUND = 11, 4, 250
_MOST_HALVINGS = 2  # of the step, each after a divergence
_WARMUP_SHARES = (0.15, 0.25, 0.35, 0.25)  # all but the last round end with a new metric


@stored("SamplerOptions")
@dataclass(frozen=True)
class SamplerOptions:
    """`Model.sample_posterior` explains each."""

    priors: dict[str, Prior]
    chains: int
    draws: int
    warmup: int
    target_accept: float
    seed: int

    def __post_init__(self) -> None:
        counts = {
            "chains": check_count("chains", self.chains, limit="restarts"),
            "draws": check_count("draws", self.draws, 10),
            "warmup": check_count("warmup", self.warmup, 20, limit="draws"),
            "seed": check_count("seed", self.seed, 0),
        }
        for name, count in counts.items():
            object.__setattr__(self, name, count)
        self.require_room(n_params=1)  # which is known before the fit
        if not (isinstance(self.target_accept, float) and 0 < self.target_accept < 1):
            raise ModelError(f"target_accept must lie between 0 and 1, such as 0.95; it is {self.target_accept!r}.")

    def require_room(self, n_params: int) -> None:
        """Refuse chains that cannot be held, in the four copies that are made as their rounds are joined."""
        length = max(self.draws, max(_WARMUP_SHARES) * self.warmup)
        what = f"{self.chains:,} chains of {self.draws:,} draws, after a warmup of {self.warmup:,},"
        require_memory(32.0 * self.chains * length * n_params, what, "Ask for fewer.")


@stored("Chains")
@dataclass(frozen=True, eq=False)
class Chains:
    """What the sampler found. Under a family, each chain has been resampled by its importance weights."""

    options: SamplerOptions
    params: np.ndarray  # (chains, draws, p)
    diverging: np.ndarray  # (chains, draws)
    log_weights: np.ndarray | None  # (chains, draws) before the resampling
    priors: dict[str, str]  # of each parameter, in words


class _Group(NamedTuple):
    """Some chains after a round. Checkpoints hold the fields in this order."""

    numbers: np.ndarray
    steps: np.ndarray
    whitening: np.ndarray  # (p, p): coordinates are this times the sampler's positions
    x: np.ndarray  # (chains, draws of the round, p) coordinates
    diverging: np.ndarray

    def with_room_for(self, length: int) -> "_Group":
        """Arrays of the shapes that a round of so many draws gives."""
        chains, _, size = self.x.shape
        return self._replace(x=np.empty((chains, length, size)), diverging=np.empty((chains, length), bool))


def joint_prior(objective: Objective, given: dict[str, Prior]) -> JointPrior:
    """With the defaults that these data give."""
    candidates, scale = objective.model.start
    return JointPrior(objective.model.space, candidates[0, 0], scale[0], given)


def sample_chains(
    objective: Objective, estimate: Estimate, options: SamplerOptions, supervision: Supervision
) -> Chains:
    """The result depends on the seed alone."""
    if estimate.status[0].outcome == Outcome.UNBOUNDED and not options.priors:
        raise _improper(estimate.status[0].text)
    options.require_room(len(objective.model.space))
    prior, checkpoint = joint_prior(objective, options.priors), supervision.checkpoint
    groups, numbers, iterations = _first_groups(objective, prior, estimate, options), itertools.count(), 0

    def advanced(groups: list[_Group], length: int, stage: str) -> list[_Group]:
        nonlocal iterations
        number, iterations = next(numbers), iterations + length
        keys = [f"round {number} of {group.numbers[0]}" for group in groups]
        templates = [group.with_room_for(length) for group in groups]
        if all(stored_groups := [checkpoint.get(key, like) for key, like in zip(keys, templates, strict=True)]):
            pairs = zip(groups, stored_groups, strict=True)
            groups = [_Group(group.numbers, *arrays[1:]) for group, arrays in pairs if arrays]
        else:
            task = partial(_round, objective, prior, options, number, length)
            groups = results_in_order(task, groups, supervision.client)
            for key, group in zip(keys, groups, strict=True):
                checkpoint.put(key, group)
            checkpoint.flush()
        if supervision.progress is not None:
            supervision.progress(stage, iterations, float(estimate.loglik[0]))
        return groups

    for share in _WARMUP_SHARES:
        groups = advanced(groups, round(share * options.warmup), "warm-up")
    kept: list[list[_Group]] = []
    halvings = 0
    while (wanted := options.draws - len(kept) * _DRAWS_PER_ROUND) > 0:
        kept.append(groups := advanced(groups, min(wanted, _DRAWS_PER_ROUND), "draw"))
        if halvings < _MOST_HALVINGS and any(group.diverging.any() for group in groups):  # so all so far was warm-up
            groups, kept, halvings = [group._replace(steps=group.steps / 2) for group in groups], [], halvings + 1
    x, diverging = (
        np.concatenate([np.concatenate([getattr(group, name) for group in each]) for each in kept], axis=1)
        for name in ("x", "diverging")
    )
    params, log_weights = np.array([prior.at(each).values for each in x]), None
    if isinstance(objective, HasCorrection):
        corrected = results_in_order(
            partial(_corrected, objective, options.seed), enumerate(params), supervision.client
        )
        params, log_weights = map(np.array, zip(*corrected, strict=True))
    return Chains(options, params, diverging, log_weights, prior.described)


def _improper(cause: str) -> ModelError:
    return ModelError(
        f"The posterior is improper, since {cause}. A prior that vanishes quickly at zero, such as InverseGamma, on "
        "each variance would mend that."
    )


@np.errstate(all="ignore")
def log_posterior(objective: Objective, prior: JointPrior, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At coordinates (B, p): its values, its gradients, and `Evaluation.collapsed`."""
    params, log_prior, pull_back = prior.at(x)
    found = objective.evaluate(params, np.zeros(len(x), int))
    gradient = pull_back(found.score)
    return np.where(np.isfinite(gradient).all(axis=1), found.loglik + log_prior, np.nan), gradient, found.collapsed


@np.errstate(all="ignore")
def _first_groups(objective: Objective, prior: JointPrior, estimate: Estimate, options: SamplerOptions) -> list[_Group]:
    """Chains start around the mode, spread more widely than the posterior."""
    usual, count = objective.model.start.candidates[:1, 0], estimate.params.shape[1]
    surface = Surface(lambda x, _: log_posterior(objective, prior, x), np.zeros(count, bool), objective.relative_error)
    starts = prior.release(np.vstack([estimate.params + _OFF_BOUNDARY * (usual - estimate.params), usual]))
    found = quasi_newton(surface, starts, tol=1e-4, max_iter=500)
    if (found.collapsed >= 0).any():
        series = objective.model.observed.rows.labels.series[found.collapsed.max()]
        raise _improper(f"it rises without end as the variance of {series!r} vanishes")
    if not np.isfinite(found.value).any():
        raise ModelError("The priors give no weight to the estimates, nor to the start values. Widen them.")
    mode = found.x[[np.nanargmax(found.value)]]
    conventional = objective.model.dynamics.canonical(values := prior.at(mode).values)  # such as a factor's sign
    if not np.array_equal(conventional, values):
        mirrored = quasi_newton(surface, prior.release(conventional), tol=1e-4, max_iter=500)
        mode = mirrored.x if mirrored.value[0] > np.nanmax(found.value) - _AS_HIGH else mode
    roots, vectors = np.linalg.eigh(np.nan_to_num(exact_curvature(surface, mode, ONLY_DATASET)[0]))
    whitening, rng = vectors / np.sqrt(np.maximum(np.abs(roots), _WIDEST**-2)), generator(options.seed, _STREAM)
    x = mode + rng.uniform(-2, 2, (options.chains, count)) @ whitening.T
    x = np.where(np.isfinite(log_posterior(objective, prior, x)[0])[:, None], x, mode)
    size = min(_CHAINS_PER_TASK, objective.searches_per_task)
    groups = np.array_split(np.arange(options.chains), range(size, options.chains, size))
    return [_Group(rows, np.full(len(rows), count**-0.25), whitening, x[rows, None], np.zeros(0)) for rows in groups]


@np.errstate(all="ignore")
def _round(
    objective: Objective, prior: JointPrior, options: SamplerOptions, number: int, length: int, group: _Group
) -> _Group:
    whitening, accept = group.whitening, options.target_accept if number < len(_WARMUP_SHARES) else None

    def density(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients, _ = log_posterior(objective, prior, positions @ whitening.T)
        return values, gradients @ whitening

    starts = zip(
        group.numbers.tolist(), np.linalg.solve(whitening, group.x[:, -1].T).T, group.steps.tolist(), strict=True
    )
    chains = [nuts.chain(z, step, length, accept, generator(options.seed, _STREAM, i, number)) for i, z, step in starts]
    positions, diverging, steps = map(np.array, zip(*nuts.side_by_side(chains, density), strict=True))
    renewed = whitening @ _spread(positions) if number < len(_WARMUP_SHARES) - 1 else whitening
    return _Group(group.numbers, steps, renewed, positions @ whitening.T, diverging)


def _spread(positions: np.ndarray) -> np.ndarray:
    """A root of the covariance within chains. Few draws leave its correlations near zero, and its variances near 1."""
    centred = (positions - positions.mean(axis=1, keepdims=True)).reshape(-1, positions.shape[2])
    count, size = centred.shape
    cov, trust = (centred.T @ centred + 5 * np.eye(size)) / (count + 5), count / (count + 10 * size)
    return np.asarray(np.linalg.cholesky(trust * cov + (1 - trust) * np.diag(cov.diagonal())))


def _corrected(objective: HasCorrection, seed: int, chain: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """A chain resampled in order by its importance weights (Vihola, Helske and Franks 2020), and their logarithms."""
    rng, params = generator(seed, _STREAM + 1, chain[0]), chain[1]
    log_weights = objective.log_weights(params, rng)
    shares = np.cumsum(np.exp(log_weights - log_weights.max()))
    picks = np.searchsorted(shares, shares[-1] * (np.arange(len(params)) + rng.random()) / len(params))
    return params[picks], log_weights
