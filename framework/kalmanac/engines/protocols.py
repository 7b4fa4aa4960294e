"""What every engine offers: an `Objective` to search, and a `Conditional` at fixed parameters.

With `Dynamics`, `Observed` and the back end's `Kernel`, these are all that the layers above know of a model.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from kalmanac.base import require_memory
from kalmanac.data import Frontier, Observations, Window
from kalmanac.engines.bound import ONLY_DATASET, BoundModel
from kalmanac.engines.dynamics import Dynamics
from kalmanac.engines.expectations import Expectations, SampledExpectations
from kalmanac.statespace import (
    Forecast,
    Marginals,
    Moments,
    Prediction,
    StateEstimates,
    StateVariances,
    SystemAndData,
    during,
)
from kalmanac_backends import System


class Evaluation(NamedTuple):
    """The likelihood at B sets of parameters. It is NaN or -inf where there is none."""

    loglik: np.ndarray  # (B,)
    score: np.ndarray  # (B, p) its gradient
    collapsed: np.ndarray  # (B,) a series that the model predicts without error, or -1
    squares: np.ndarray  # (B, 2) the sum of the squared standardised innovations, and its expectation; or NaN


class Objective(Protocol):
    """The log-likelihood of each data set of a model, as a function of its parameters."""

    model: BoundModel

    exact: bool
    """Whether the data are normal and the value is in closed form, so that nothing is sampled."""

    approximation: "Objective | None"
    """If this one is sampled: a cheap one of nearly the same shape, on which to search first."""

    relative_error: float
    """The rounding error of a value or a gradient, relative to its size."""

    searches_per_task: int
    """How many restarts one task takes. It is fixed, so that a result cannot depend on the number of workers."""

    def evaluate(self, params: np.ndarray, datasets: np.ndarray, gradient: bool = True) -> Evaluation:
        """The value, and the gradient if it is wanted, at each row of params (B, p)."""

    def explain_failure(self, params: np.ndarray, dataset: int) -> str:
        """Why there is no value at params (p,)."""

    def with_data(self, data: Any, **changes: Any) -> "Objective":
        """The same for `BoundModel.with_data`."""

    def condition(self, params: np.ndarray, loglik: float = np.nan) -> "Conditional":
        """Fix the parameters at params (n_datasets, p), where the value is `loglik` if that is known."""


@runtime_checkable
class HasEStep(Protocol):
    """An objective that EM can raise."""

    def e_step(self, params: np.ndarray, datasets: np.ndarray) -> tuple[Evaluation, Expectations]:
        """The value, without a gradient, and the moments that an M-step needs."""


@runtime_checkable
class HasSampledEStep(Protocol):
    """An objective of one data set that Monte Carlo EM can raise."""

    def sampled_e_step(self, params: np.ndarray, draws: int, rng: np.random.Generator) -> SampledExpectations:
        """Estimates, from so many draws, of the value and of what an M-step needs."""


@runtime_checkable
class HasCorrection(Protocol):
    """An approximate objective of one data set, whose error can be estimated by sampling."""

    def log_weights(self, params: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(B,) logarithms of unbiased estimates of the true likelihood over this one."""


class SampledScore(NamedTuple):
    """A gradient by Monte Carlo."""

    by_draw: np.ndarray  # (draws, p) independent estimates; NaN where there is none
    rough_loglik: float  # to show while the search runs
    solved: Any  # the engine's own work, which makes the next call quicker

    @property
    def gradient(self) -> np.ndarray:
        """(p,) their mean."""
        return np.asarray(self.by_draw.mean(axis=0))


@runtime_checkable
class HasSampledScore(Protocol):
    """An objective of one data set whose gradient is sampled apart from its value, so that no line search can serve.

    Draws are tasks for `client`, and have the same random numbers at any params (p,).
    """

    @property
    def linear(self) -> np.ndarray:
        """The positions of the parameters on which the information does not depend."""

    @property
    def differenced(self) -> list[int]:
        """The positions of those that `information` leaves out, so that their score must be differenced."""

    def sampled_score(self, params: np.ndarray, previous: SampledScore | None, client: Any) -> SampledScore:
        """`previous` is the score at nearby parameters."""

    def information(self, at: SampledScore, moved: np.ndarray, client: Any) -> np.ndarray:
        """(k, k) the information along the small moves that lead to the parameters `moved` (k, p)."""

    def sampled_loglik(self, params: np.ndarray, previous: SampledScore | None, client: Any) -> np.ndarray:
        """(draws,) independent estimates of the value."""


@runtime_checkable
class HasPilot(Protocol):
    """An objective of one data set that is so large that a search should start from the maximum of a part."""

    @property
    def pilot(self) -> Objective | None:
        """The likelihood of that part; None if the data are few."""


@runtime_checkable
class Embeds(Protocol):
    """Dynamics whose parameters change their names as the model grows."""

    def embed(self, smaller: Any, estimate: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The (p,) parameters that come nearest to smaller dynamics of this class. `others` fill what is left."""


@runtime_checkable
class HasAliases(Protocol):
    """Dynamics with a frequency, which times on a grid cannot tell from some others."""

    def unaliased(self, params: np.ndarray, window: Window) -> np.ndarray:
        """(B, p) parameters with the lowest such frequency, if the times are on a grid; which a caller must check."""


def needs_scoring(objective: Objective) -> bool:
    """Whether the objective is to be searched through `HasSampledScore`."""
    return not objective.exact and isinstance(objective, HasSampledScore)


class Conditional(Protocol):
    """The states given the data, at fixed parameters. Arrays have a batch axis, and are computed when first read."""

    dynamics: Dynamics
    params: np.ndarray  # (n_datasets, p)
    n_obs: int

    @property
    def loglik(self) -> float:
        """The objective's value."""

    @property
    def objective(self) -> Objective:
        """The likelihood of all the data, those of any `update` included."""

    @property
    def source(self) -> SystemAndData:
        """The system, from the first step of the data on."""

    @property
    def gaussian_form(self) -> SystemAndData:
        """`source` itself, or the Gaussian model that approximates it. Residuals start from this model."""

    @property
    def marginals(self) -> Marginals:
        """The states at each step, given all the data."""

    def states(self) -> StateVariances:
        """The states given all the data, as a user sees them."""

    def facts(self) -> dict[str, str]:
        """Lines of the engine's own for a summary."""


class DenseConditional(Conditional, Protocol):
    """A conditional whose engine holds the matrices of the system."""

    forecast_type: type[Forecast]
    """What shows its predictions to a user."""

    @property
    def frontier(self) -> Frontier:
        """Where the data end."""

    def filtered(self) -> list[Moments]:
        """The states at each step, given the data up to it."""

    def filtered_states(self) -> StateEstimates:
        """The same, as a user gets it."""

    def last(self) -> Moments:
        """The last of those."""

    def sample(self, draws: int, seed: int) -> np.ndarray:
        """(N, draws, T, m) equally weighted paths of the states."""

    def fitted(self, level: float) -> np.ndarray:
        """(3, N, T, n): the expected y given the states, and the ends of its interval."""

    def predict(self, future: Observations) -> Prediction:
        """The steps that follow the data, with these covariates. Their y is not read."""

    def paths(self, future: Observations, draws: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """(N, draws, steps, n) joint draws of the signal, of that on the scale of y, and of y; as for `predict`."""

    def update(self, later: Observations) -> "Conditional":
        """The same parameters, given the steps that follow as well."""


@runtime_checkable
class CanSimulate(Protocol):
    """A conditional that draws states from the model without its matrices."""

    def simulate(self, rng: np.random.Generator) -> np.ndarray:
        """(T, m) states, regardless of the data."""


def in_batches(
    evaluate: Callable[[np.ndarray, np.ndarray], Evaluation], params: np.ndarray, datasets: np.ndarray, size: int
) -> Evaluation:
    """Evaluate at most `size` rows of parameters at a time."""
    if len(params) <= size:
        return evaluate(params, datasets)
    parts = [evaluate(params[row : row + size], datasets[row : row + size]) for row in range(0, len(params), size)]
    return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))


def loglik_at(objective: Objective, params: np.ndarray) -> float:
    """The value for the only data set, at params (1, p)."""
    return float(objective.evaluate(params, ONLY_DATASET, gradient=False).loglik[0])


def system_after(conditional: DenseConditional, later: Observations) -> System:
    """The dynamics' system from the last step that was seen, through the steps of `later`."""
    window, params, dynamics = conditional.frontier.window(later), conditional.params, conditional.dynamics
    params = params.repeat(len(window.covariates), axis=0) if len(params) == 1 else params
    if later.labels.is_continuous:  # each step then has matrices of its own
        m = len(dynamics.states)
        what = f"{later.steps:,} steps of {m:,} states in continuous time"
        require_memory(32.0 * len(params) * later.steps * m * m, what, "Ask for fewer steps.")
    return during(dynamics.system(params, window), dynamics.lead)


def on_other_data(conditional: Conditional, data: Any) -> Conditional:
    """The same parameters given other data, at the cost of a pass over them."""
    objective = conditional.objective.with_data(data)
    return objective.condition(conditional.params, loglik_at(objective, conditional.params))
