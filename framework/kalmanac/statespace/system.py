"""The linear Gaussian state-space system."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanac.base import (
    DataError,
    ModelError,
    check_count,
    frozen,
    generator,
    listing,
    require_room_for_forecast,
    warn,
)
from kalmanac.data import PerSeries, as_batch, holds_times
from kalmanac.statespace import random
from kalmanac.statespace.arrays import compact_noise, diffuse_columns, during, full_noise, varying_steps, without_noise
from kalmanac.statespace.checks import check_arrays, leading_axes
from kalmanac.statespace.filtered import Filtered
from kalmanac.statespace.forecast import Forecast
from kalmanac.statespace.likelihood import check_kind, likelihood_pass
from kalmanac.statespace.marginals import SystemAndData
from kalmanac.statespace.moments import blank
from kalmanac.statespace.prediction import LastState
from kalmanac.statespace.random import Simulation
from kalmanac.statespace.smoothed import Smoothed, smooth
from kalmanac.statespace.start import START, completed_start, start_automatically, stationary_start_adjoint
from kalmanac_backends import DIFFERENTIABLE, TIMED, Backend, Failure, Request, System, diagonal


@dataclass(frozen=True)
class Score:
    """The gradient of the log-likelihood for each system array, in that array's shape.

    A batch adds a leading axis. The gradient G for a covariance is symmetric, and a change dS in that
    covariance changes the likelihood by sum(G * dS).

    Attributes
    ----------
    loglik : float
        The value at which the gradient is taken.
    transition, state_cov, design, obs_cov, state_intercept, obs_intercept, initial_mean, initial_cov : numpy.ndarray
        The gradients.
    """

    loglik: PerSeries
    transition: np.ndarray
    state_cov: np.ndarray
    design: np.ndarray
    obs_cov: np.ndarray
    state_intercept: np.ndarray
    obs_intercept: np.ndarray
    initial_mean: np.ndarray
    initial_cov: np.ndarray


class _SystemArray:
    """A read-only attribute that shows a system array with the axes that it was given with."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, system: "StateSpace", owner: type) -> np.ndarray:
        if system is None:
            return self
        array = getattr(full_noise(arrays_of(system)) if self._name == "obs_cov" else arrays_of(system), self._name)
        return frozen(array[(0,) * (leading_axes(self._name) - system._leading[self._name])])  # noqa: SLF001

    def __set__(self, system: "StateSpace", value: Any) -> None:
        raise AttributeError("A StateSpace is immutable: use replace() for a changed copy.")


class StateSpace:
    """A linear Gaussian system of m states and n series.

    ::

        y_t     = obs_intercept_t   + design_t a_t     + e_t,   Var e_t = obs_cov_t
        a_{t+1} = state_intercept_t + transition_t a_t + n_t,   Var n_t = state_cov_t
        a_1 ~ N(initial_mean, initial_cov + kappa * diag(diffuse)),   kappa -> infinity

    Parameters
    ----------
    transition, state_cov, design, obs_cov, state_intercept, obs_intercept : array_like
        One more axis than the constant form makes an array vary in time; two more, (N, T or 1, ...), give
        each series of a batch its own. What is left out is zero. Covariances may be singular.
    initial_mean, initial_cov, diffuse : array_like, optional
        `diffuse` is a flag per state. With none of the three, the stable blocks of the first transition
        start stationary, and the other blocks and the states that they drive start diffuse.
    states : sequence of str, optional
        Names for the states.
    derive_start : bool
        If only some of those three are given, derive the others in that way too; otherwise they are zero. With an
        `initial_cov`, no state is diffuse unless `diffuse` says so.

    Notes
    -----
    The methods take ``backend`` ("numpy" or "cupy"; the latter has not been run on a real GPU), ``dtype``
    (float64 or float32) and ``method``, the filter form: "auto", "sequential", "covariance",
    "information", "sqrt", "sqrt_information" or "parallel".

    Examples
    --------
    >>> import kalmanac as km
    >>> level = km.StateSpace(transition=1.0, state_cov=1469.1, design=1.0, obs_cov=15099.0)
    >>> flow = km.dataset("nile")["flow"]
    >>> round(level.loglik(flow), 2)
    -632.55
    >>> round(float(level.smooth(flow).mean.loc[1898, "X1"]))
    1000
    """

    transition = _SystemArray()
    state_cov = _SystemArray()
    design = _SystemArray()
    obs_cov = _SystemArray()
    state_intercept = _SystemArray()
    obs_intercept = _SystemArray()
    initial_mean = _SystemArray()
    initial_cov = _SystemArray()

    def __init__(
        self,
        transition: Any,
        state_cov: Any,
        design: Any,
        obs_cov: Any = None,
        state_intercept: Any = None,
        obs_intercept: Any = None,
        initial_mean: Any = None,
        initial_cov: Any = None,
        diffuse: Any = None,
        states: Sequence[str] | None = None,
        *,
        derive_start: bool = False,
    ) -> None:
        given = (transition, state_cov, design, obs_cov, state_intercept, obs_intercept, initial_mean, initial_cov)
        arrays, leading = check_arrays(dict(zip(DIFFERENTIABLE, given, strict=True)), diffuse)
        start = {"initial_mean": initial_mean, "initial_cov": initial_cov, "diffuse": diffuse}
        self._absent = absent = tuple(name for name, value in start.items() if value is None)
        self._derived = absent if derive_start or len(absent) == len(start) else ()
        self._adopt(arrays, states, leading)
        if self._derived:
            self._arrays: System = completed_start(compact_noise(arrays), absent, self._states)
            leading |= {name: int(len(getattr(self._arrays, name)) > 1) for name in START if name in absent}
        elif initial_cov is None:
            is_fixed = diagonal(arrays.state_cov).any(axis=(0, 1)) & ~arrays.diffuse.any(axis=(0, 2))
            if is_fixed.any():
                warn(
                    f"The states {listing(np.array(self._states)[is_fixed].tolist())} start with no variance, since "
                    "the start is given only in part. Give initial_cov too, or derive_start=True."
                )

    @classmethod
    def stack(cls, systems: Sequence["StateSpace"]) -> "StateSpace":
        """Give each series of a batch its own system.

        Parameters
        ----------
        systems : sequence of StateSpace
            With the same numbers of states and series.

        Returns
        -------
        StateSpace
            For y of shape (len(systems), T, n).
        """
        members = [full_noise(arrays_of(system)) for system in systems]
        if len({(*each.design.shape[2:], each.batch) for each in members}) != 1:
            raise ModelError("stack() needs one or more single systems with the same numbers of states and series.")
        try:
            arrays = [np.concatenate(np.broadcast_arrays(*parts)) for parts in list(zip(*members, strict=True))[:8]]
        except ValueError:
            raise ModelError("The time-varying arrays of the systems differ in length.") from None
        flags = np.concatenate([member.diffuse.any(axis=-1) for member in members])
        stacked = wrap(System(*arrays, diffuse_columns(flags)), systems[0].states)  # type: ignore[call-arg]
        if len(derived := {system._derived for system in systems}) == 1:  # noqa: SLF001
            stacked._derived = derived.pop()  # noqa: SLF001
        return stacked

    def _adopt(self, arrays: System, states: Sequence[str] | None, leading: dict[str, int]) -> None:
        m = arrays.transition.shape[-1]
        self._states = tuple(f"X{i + 1}" for i in range(m)) if states is None else tuple(map(str, states))
        if len(set(self._states)) != m or len(self._states) != m:
            raise ModelError(f"states must be {m} different names, one per state; they are {list(self._states)}.")
        self._arrays, self._leading = compact_noise(arrays), leading

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the states."""
        return self._states

    @property
    def diffuse(self) -> np.ndarray:
        """Which states start diffuse."""
        flags = self._arrays.diffuse.any(axis=-1)
        return flags[0] if len(flags) == 1 else flags

    def replace(self, **changes: Any) -> "StateSpace":
        """A copy with some arguments changed. An automatic start is derived afresh.

        Parameters
        ----------
        **changes
            New values for any arguments of `StateSpace`.

        Returns
        -------
        StateSpace
        """
        left_out = self._absent if changes.get("derive_start") else self._derived
        kept = {name: getattr(self, name) for name in (*System._fields, "states") if name not in left_out}
        kept["derive_start"] = 0 < len(self._derived) < 3
        return StateSpace(**kept | changes)

    def loglik(
        self, y: Any, kind: str = "diffuse", *, backend: str = "numpy", dtype: Any = None, method: str = "auto"
    ) -> PerSeries:
        """The log-likelihood, with all its constants.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        kind : {"diffuse", "marginal"}
            The marginal likelihood does not depend on how the diffuse states are scaled.
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        float
            -inf for impossible data. A batch gives a value for each series.
        """
        source = with_data(self, y, Backend.of(backend, dtype, method), copy=False)
        result = likelihood_pass(source.backend, source.system, source.y, Request(), check_kind(kind))
        source.check(result, allow=Failure.IMPOSSIBLE)
        return source.labels.each(result.loglik)

    def filter(self, y: Any, *, backend: str = "numpy", dtype: Any = None, method: str = "auto") -> Filtered:
        """The states given the data up to each step.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        Filtered
        """
        return Filtered(with_data(self, y, Backend.of(backend, dtype, method)))

    def smooth(self, y: Any, *, backend: str = "numpy", dtype: Any = None, method: str = "auto") -> Smoothed:
        """The states given all of the data.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        Smoothed
        """
        return Smoothed(smooth(with_data(self, y, Backend.of(backend, dtype, method))))

    def score(
        self, y: Any, kind: str = "diffuse", *, backend: str = "numpy", dtype: Any = None, method: str = "auto"
    ) -> Score:
        """The exact gradient of `loglik` for every array, through an automatic start too.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        kind : {"diffuse", "marginal"}
            The marginal likelihood does not depend on how the diffuse states are scaled.
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        Score
        """
        source = with_data(self, y, Backend.of(backend, dtype, method), copy=False)
        system = full_noise(source.system)
        filtered = source.system if source.y.shape[2] == 1 else system  # the quickest kernels want a diagonal
        result = likelihood_pass(source.backend, filtered, source.y, Request(score=DIFFERENTIABLE), check_kind(kind))
        result.score["obs_cov"] = result.score["obs_cov"].reshape(-1, *system.obs_cov.shape[1:])
        source.check(result)
        score = {name: blank(array, result.failure != 0) for name, array in result.score.items()}
        if self._derived:
            stationary_start_adjoint(start_automatically(system), score, self._derived)
        for name in TIMED:
            score[name] = score[name] if self._leading[name] else score[name][:, 0]
        member = 0 if source.labels.keys is None else slice(None)
        return Score(source.labels.each(result.loglik), **{name: frozen(g[member]) for name, g in score.items()})

    def forecast(
        self, y: Any, steps: int, *, backend: str = "numpy", dtype: Any = None, method: str = "auto"
    ) -> Forecast:
        """The distribution of the steps after y.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        steps : int
            How many. A time-varying array must cover them too.
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        Forecast
        """
        steps = check_count("steps", steps, limit="forecast")
        source = with_data(self, y, Backend.of(backend, dtype, method), ahead=steps)
        (batch, seen, n), labels = source.y.shape, source.labels.following(steps)
        require_room_for_forecast(steps, batch * n)
        last, _ = LastState.of(replace(source, system=during(source.system, 0, seen)))
        future = replace(source, system=during(source.system, seen - 1), y=np.full((batch, steps, n), np.nan))
        return Forecast(last.predict(future), labels, source.y, source.labels)

    def sample(
        self,
        y: Any,
        draws: int = 100,
        seed: int = 0,
        *,
        of: str = "states",
        backend: str = "numpy",
        dtype: Any = None,
        method: str = "auto",
    ) -> np.ndarray:
        """Draw whole paths given y. Those of one seed belong together, whatever they are `of`.

        Parameters
        ----------
        y : array_like or table
            (T,), (T, n) or, for a batch, (N, T, n): a row per step, and NaN for a gap.
        draws, seed : int
            How many paths, and the source of their randomness.
        of : {"states", "signal", "obs_disturbances", "state_disturbances"}
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        numpy.ndarray
            (draws, T, m) or (draws, T, n), after an axis for any batch.
        """
        return self.smooth(y, backend=backend, dtype=dtype, method=method).sample(draws, seed, of)

    def signal_log_density(self, signal: Any) -> PerSeries:
        """The log-density of a path of the signal under the system, before any data.

        Where there are more series than the noise of the states can move, it is that of the first that do move.

        Parameters
        ----------
        signal : array_like or table
            Shaped as y. Several paths are (draws, T, n).

        Returns
        -------
        float
            -inf for a path that the system cannot take. Several paths give a value each.
        """
        return wrap(without_noise(self._arrays), self._states).loglik(signal)

    def simulate(
        self,
        steps: int | None = None,
        seed: int = 0,
        *,
        draws: int | None = None,
        backend: str = "numpy",
        dtype: Any = None,
        method: str = "auto",
    ) -> Simulation:
        """Draw data from the system. Diffuse states start at their `initial_mean`.

        Parameters
        ----------
        steps : int, optional
            By default the length of the time-varying arrays.
        seed : int
        draws : int, optional
            Draw so many data sets, along a new leading axis.
        backend, dtype, method
            Where, in what precision and in which filter form to compute; see the notes of the class.

        Returns
        -------
        Simulation
            Data (T, n) and states (T, m).
        """
        covered = varying_steps(self._arrays)
        steps = check_count("steps", covered if steps is None and covered > 1 else steps)
        if 1 < covered < steps:
            raise ModelError(f"The time-varying arrays cover {covered} steps, not {steps}.")
        count = 1 if draws is None else check_count("draws", draws)
        chosen, system = Backend.of(backend, dtype, method), during(self._arrays, 0, steps)
        part = (slice(None) if system.batch > 1 else 0, 0 if draws is None else slice(None))
        return Simulation(*(a[part] for a in random.simulate(chosen, system, steps, generator(seed), count)))

    def __repr__(self) -> str:
        n, m = self._arrays.design.shape[2:]
        varying = f", varying over {steps} steps" if (steps := varying_steps(self._arrays)) > 1 else ""
        return f"<StateSpace: {m} states ({self._arrays.diffuse.shape[2]} diffuse), {n} series{varying}>"


# The rest of Kalmanac reaches the arrays through these functions, so that they do not become public.


def arrays_of(system: StateSpace) -> System:
    """The arrays, each with its batch and time axes."""
    return system._arrays  # noqa: SLF001


def wrap(arrays: System, states: Sequence[str] | None) -> StateSpace:
    """The `StateSpace` of arrays that need no check."""
    leading = {}
    for name, array in zip(DIFFERENTIABLE, arrays, strict=False):
        varies_in_time = name in TIMED and array.shape[1] > 1
        leading[name] = leading_axes(name) if len(array) > 1 else int(varies_in_time)
    system = StateSpace.__new__(StateSpace)
    system._derived = system._absent = ()  # noqa: SLF001
    system._adopt(arrays, states, leading)  # noqa: SLF001
    return system


def with_data(system: StateSpace, y: Any, backend: Backend, *, copy: bool = True, ahead: int = 0) -> SystemAndData:
    """Pair a system with a user's y, refusing shapes that disagree. The arrays must cover `ahead` more steps."""
    values, labels = as_batch(y, copy=copy)
    (batch, steps, n), arrays = values.shape, arrays_of(system)
    if labels.index is not None and holds_times(labels.index) and not labels.index.is_monotonic_increasing:
        warn("The rows of y are not in order of time, and a StateSpace takes them as its steps: pass y.sort_index().")
    if n != arrays.design.shape[2]:
        raise DataError(
            f"y has {n} series (shape {np.shape(y)}) but the design has {arrays.design.shape[2]} rows. "
            "Time is the first axis of a series, and a batch is (N, T, n)."
        )
    for name in TIMED:
        length = getattr(arrays, name).shape[1]
        varies = length > 1 or system._leading[name] == 1  # noqa: SLF001
        if varies and length != steps + ahead:
            needed = f"y has {steps}" + (f" and the forecast {ahead} more" if ahead else "")
            raise DataError(f"{name} varies over {length} steps, but {needed}.")
    if arrays.batch > 1 and labels.keys is None:
        labels = replace(labels, keys=tuple(range(arrays.batch)), flat=False)
    elif arrays.batch not in (1, batch):
        raise DataError(f"There are systems for {arrays.batch} series, but y has {batch}.")
    return SystemAndData(arrays, values, backend, labels, system.states)
