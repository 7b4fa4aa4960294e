"""One pass over the data: likelihood, smoother, batches, the score's cost, and growth with size."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from timing import agree, compare, costs, note, race, summarise

import kalmanac as km

SHAPES = [(1, 1, 10_000), (4, 2, 10_000), (4, 20, 2_000), (13, 1, 2_000), (30, 30, 500)]


def random_system(m: int, n: int, steps: int, missing: float) -> tuple[km.StateSpace, np.ndarray]:
    """Dense transition, state_cov and design, independent observation noise, and data from them."""
    rng = np.random.default_rng(0)
    transition, root = rng.normal(size=(2, m, m))
    transition *= 0.9 / np.abs(np.linalg.eigvals(transition)).max()
    noise = np.diag(rng.uniform(0.5, 1.5, n))
    system = km.StateSpace(transition, root @ root.T / m + np.eye(m) / 10, rng.normal(size=(n, m)), noise)
    y = system.simulate(steps).y
    return system, np.where(rng.random(y.shape) < missing, np.nan, y)


def statsmodels_runners(system: km.StateSpace, y: np.ndarray, smooth: bool) -> dict[str, Callable[[], Any]]:
    """Both of its filter modes, asked for no more than ours computes."""
    from statsmodels.tsa.statespace import kalman_smoother

    runners = {}
    for mode in ("conventional", "univariate"):
        n, m = system.design.shape
        model = kalman_smoother.KalmanSmoother(n, m, selection=np.eye(m))
        model.bind(np.ascontiguousarray(y))
        for name in ("transition", "state_cov", "design", "obs_cov"):
            model[name] = np.array(getattr(system, name))
        model.initialize_known(np.array(system.initial_mean), np.array(system.initial_cov))
        model.filter_univariate = mode == "univariate"
        model.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        runners[f"statsmodels, {mode}"] = (
            (lambda model=model: model.smooth().smoothed_state.T) if smooth else model.loglike
        )
    return runners


def dynamax_runner(system: km.StateSpace, y: np.ndarray, smooth: bool) -> Callable[[], Any]:
    """Jitted, on complete data."""
    import jax
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_filter, lgssm_smoother

    params, _ = LinearGaussianSSM(*system.design.shape[::-1]).initialize(
        initial_mean=system.initial_mean,
        initial_covariance=system.initial_cov,
        dynamics_weights=system.transition,
        dynamics_covariance=system.state_cov,
        emission_weights=system.design,
        emission_covariance=system.obs_cov,
    )

    def compute(params: Any, y: Any) -> Any:
        if not smooth:
            return (lgssm_filter(params, y).marginal_loglik,)
        result = lgssm_smoother(params, y)
        return result.smoothed_means, result.smoothed_covariances

    jitted, arguments = jax.jit(compute), jax.device_put((params, y))
    return lambda: jax.block_until_ready(jitted(*arguments))[0]


def _ours(system: km.StateSpace, y: np.ndarray, smooth: bool) -> Any:
    if not smooth:
        return system.loglik(y)
    smoothed = system.smooth(y)
    return (smoothed.mean, smoothed.cov)[0]


def against_filters(smooth: bool, missing: float) -> None:
    """The five shapes against the fastest peer."""
    job, ratios = ("Smoother" if smooth else "Log-likelihood") + (", 10% missing" if missing else ", complete"), []
    for shape in SHAPES:
        system, y = random_system(*shape, missing)
        peers = statsmodels_runners(system, y, smooth)
        for runner in peers.values():
            agree(_ours(system, y, smooth), runner(), 1e-6)
        if missing:
            complete = random_system(*shape, 0)[1]
            peers["dynamax"] = dynamax_runner(system, complete, smooth)
            agree(_ours(system, complete, smooth), peers["dynamax"](), 1e-6)
        ours, *theirs = race(partial(_ours, system, y, smooth), *peers.values())
        ratios.append(compare(f"{job} {shape}", ours, min(theirs), list(peers)[int(np.argmin(theirs))]))
    summarise(job, ratios)


def filters() -> None:
    """Likelihood and smoother against statsmodels and dynamax."""
    for missing in (0.1, 0.0):
        for smooth in (False, True):
            against_filters(smooth, missing)


def batch() -> None:
    """10,000 trend series, each with its own gaps, against simdkalman."""
    import simdkalman

    system = km.StateSpace([[1, 1], [0, 1]], np.diag([0.1, 0.01]), [[1, 0]], 1.0, initial_cov=10 * np.eye(2))
    y = system.simulate(200, draws=10_000).y
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    peer = simdkalman.KalmanFilter(system.transition, system.state_cov, system.design, system.obs_cov)

    def theirs() -> np.ndarray:
        start = {"initial_value": np.zeros(2), "initial_covariance": np.array(system.initial_cov)}
        return peer.smooth(y[..., 0], observations=False, **start).states.mean

    agree(_ours(system, y, True), theirs())
    _, cost = costs(partial(_ours, system, y[:1000], True), partial(_ours, system, y, True), "series", is_larger=True)
    compare("Smooth 10,000 trends of 200 points", *race(partial(_ours, system, y, True), theirs), "simdkalman", cost)


def score() -> None:
    """The likelihood with its gradient for every array, in likelihoods."""
    for shape in SHAPES:
        system, y = random_system(*shape, 0.1)
        system.score(y)
        value, both = race(partial(system.loglik, y), partial(system.score, y), seconds=0.5)
        note(f"Score of every array {shape}", f"{both / value:.1f} likelihoods")
    for model in (km.MARSS(B="unconstrained", Q="unconstrained", R="diagonal and unequal"), km.DFA(4)):
        y = random_system(4, 20, 2_000, 0.1)[1]
        params = model.fit(y, max_iter=0).params
        value, both = race(partial(model.loglik, y, params), partial(model.score, y, params), seconds=0.5)
        note(f"Score of {type(model).__name__}, {len(params)} parameters", f"{both / value:.1f} likelihoods")


def growth() -> None:
    """Time and peak memory of the smoother at ten times the size."""
    for axis, small in (("steps", (1, 4, 2, 20_000)), ("batch", (500, 4, 2, 200)), ("series", (1, 4, 100, 500))):
        runners = []
        for factor in (1, 10):
            count, m, n, steps = small
            system, y = random_system(m, n * factor ** (axis == "series"), steps * factor ** (axis == "steps"), 0.1)
            runners.append(partial(_ours, system, np.tile(y, (count * factor ** (axis == "batch"), 1, 1)), True))
        note("Smoother", "", costs(*runners, axis)[1])


def cliff() -> None:
    """The likelihood of dense systems on both sides of the size at which the compiled kernel gives way to BLAS."""
    for sizes in ((96, 97), (256, 257)):
        below, above = race(*(partial(_ours, *random_system(m, 4, 100, 0.1), False) for m in sizes))
        note(f"Likelihood with {sizes[1]} states for {sizes[0]}", f"{above / below:.2f}x the time")
