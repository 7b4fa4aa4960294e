"""What goes into a pass over the data, and what comes out.

Letters: N series in a batch, T steps, n observed values per step, m states, d diffuse directions.
B is N or 1, and S is T or 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

LOG_2PI = math.log(2 * math.pi)

Array = Any
"""A NumPy array or, inside the portable kernels, a CuPy array."""


class System(NamedTuple):
    """A batch of linear Gaussian systems, in the notation of `StateSpace`.

    Every array has a batch axis B, of length 1 if it is the same for all. The first six also have a time axis S,
    of length 1 if they are constant.

    Parameters
    ----------
    transition, state_cov : numpy.ndarray
        (B, S, m, m).
    design : numpy.ndarray
        (B, S, n, m).
    obs_cov : numpy.ndarray
        (B, S, n, n), or its diagonal (B, S, n).
    state_intercept, obs_intercept : numpy.ndarray
        (B, S, m) and (B, S, n).
    initial_mean, initial_cov : numpy.ndarray
        (B, m) and (B, m, m).
    diffuse : numpy.ndarray
        (B, m, d): the first state moves freely along these columns. With d = 0 its start is proper.
    """

    transition: Array
    state_cov: Array
    design: Array
    obs_cov: Array
    state_intercept: Array
    obs_intercept: Array
    initial_mean: Array
    initial_cov: Array
    diffuse: Array

    @property
    def batch(self) -> int:
        """The number of systems."""
        return max(map(len, self))

    @property
    def diagonal_noise(self) -> bool:
        """Whether `obs_cov` holds diagonals only."""
        return bool(self.obs_cov.ndim == 3)

    def map(self, function: Callable[[Array], Array]) -> "System":
        """Apply a function to every array.

        Parameters
        ----------
        function : callable
            From an array to an array.

        Returns
        -------
        System
        """
        return System(*map(function, self))

    def take(self, rows: Array | slice) -> "System":
        """The systems of some series.

        Parameters
        ----------
        rows : array or slice
            Positions in the batch.

        Returns
        -------
        System
        """
        return self.map(lambda array: array if len(array) == 1 else array[rows])


TIMED = System._fields[:6]
"""The arrays that have a time axis."""

DIFFERENTIABLE = System._fields[:8]


class Failure(IntEnum):
    """Why one series has no likelihood."""

    NONE = 0
    IMPOSSIBLE = 1  # a value with no variance differs from its prediction
    SINGULAR = 2  # this form needs the inverse of a singular matrix
    OVERFLOW = 3
    INDEFINITE = 4  # a variance is negative
    NO_MODE = 5  # under a family, the posterior rises without end
    MODE_NOT_FOUND = 6


class FreeStates(NamedTuple):
    """Where the parameters enter the state equation. The score of other cells may then be left at zero.

    Parameters
    ----------
    state_cov_rows, transition_columns : tuple of int
        Positions of states.
    correlates_noise : bool
        Whether they may enter `obs_cov` off its diagonal.
    """

    state_cov_rows: tuple[int, ...]
    transition_columns: tuple[int, ...]
    correlates_noise: bool = True


@dataclass(frozen=True)
class Request:
    """What a pass should compute besides the likelihood. Nothing else is stored."""

    filtered: bool = False
    last: bool = False  # the filtered state at the last step alone
    mean: bool = False
    cov: bool = False
    lag_cov: bool = False
    cov_slots: Array | None = None  # (T,): add the covariance of step t to this slot, for EM
    score: tuple[str, ...] = ()  # arrays to differentiate by, in their own shape
    per_step: tuple[str, ...] = ()  # those of them to keep per step although they are constant
    signed: bool = False  # accept negative variances in a diagonal obs_cov
    free: FreeStates | None = None
    side_by_side: bool = False  # round as the kernel across series does, however few series this pass has

    @property
    def moments(self) -> set[str]:
        """The names of the smoothed moments that are wanted."""
        return {name for name in ("mean", "cov", "lag_cov") if getattr(self, name)}

    @cached_property
    def backward(self) -> bool:
        """Whether the smoother has to run."""
        return self.mean or self.cov or self.lag_cov or bool(self.score)

    @cached_property
    def smooths_states(self) -> bool:
        """Whether it needs the filtered states for that, and not only the gains."""
        return self.mean or self.cov or self.lag_cov or "transition" in self.score or "design" in self.score

    def score_shape(self, system: System, name: str, batch: int, steps: int) -> tuple[int, ...]:
        """The shape of the gradient for one array."""
        shape = getattr(system, name).shape
        return (batch, steps, *shape[2:]) if name in self.per_step else (batch, *shape[1:])


class Augmented(NamedTuple):
    """Moments of the state given the diffuse effects: the mean is affine in them."""

    columns: Array  # (..., m, 1 + d): the mean, then its response to each effect
    cov: Array  # (..., m, m)


@dataclass
class Pass:
    """The results of one pass. What was not requested is None."""

    failure: Array  # (N,) a `Failure` each
    count: Array  # (N,) values that entered the likelihood
    logdet: Array  # (N,) sum of log |F| over them
    squares: Array  # (N,) squared standardised innovations, less what the diffuse effects explain
    min_innovation_var: Array  # (N, n) over the steps, for each series given the series before it
    evidence: Array  # (N, d, d + 1): see `diffuse.absorb`
    negatives: Array | None = None  # (N,) negative innovation variances, in a signed pass
    predicted: Augmented | None = None  # (N, T, ...)
    filtered: Augmented | None = None  # (N, T, ...)
    running_evidence: Array | None = None  # (N, T, d, d + 1), after each step
    last: Augmented | None = None  # (N, ...)
    mean: Array | None = None  # (N, T, m)
    cov: Array | None = None  # (N, T or slots, m, m)
    lag_cov: Array | None = None  # (N, T - 1, m, m)
    cancellation: Array | None = None  # (N,) True where cancellation may have left a covariance indefinite
    score: dict[str, Array] = field(default_factory=dict)
    # Set by `Backend.run`, for every form alike:
    loglik: Array = None  # (N,)
    constant: Array = None  # (N,) the part of loglik that does not depend on the values of y
    rank: Array = None  # (N,) diffuse directions that the data determine
    effect_scale: Array = None  # (B, d): the columns and the evidence count effects in these units


def map_passes(function: Callable[..., Array], *passes: Pass) -> Pass:
    """Apply `function` to the corresponding arrays of several passes."""

    def apply(*values: Any) -> Any:
        if values[0] is None:
            return None
        if isinstance(values[0], Augmented):
            return Augmented(*map(function, *values))
        if isinstance(values[0], dict):
            return {name: function(*(value[name] for value in values)) for name in values[0]}
        return function(*values)

    names = (each.name for each in fields(Pass))
    return Pass(**{name: apply(*(getattr(each, name) for each in passes)) for name in names})
