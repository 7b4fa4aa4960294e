"""IDEMs: against jaxidem, against the machine's matrix-multiply rate, and at two million observations."""

import importlib.util
import resource
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from timing import SHARED, agree, compare, note, race

import kalmanac as km
from support import reference

TIMES, SIDE = 50, 32
LARGE = km.IDEM(km.idem.Bisquare(size=SIDE**2, resolutions=1), bounds=[[0, 1], [0, 1]], initial_var=1.0)
TRUTH = {
    "amplitude": 700.0,
    "width": 4e-4,
    "offset_x": 0.03,
    "offset_y": -0.02,
    "process_var": 0.1,
    "obs_var": 0.5,
    "beta": 1.0,
}

# Matrix operations per time step of the covariance form, in units of m^3, with as many values as states.
# Forward: Z P, (Z P) Z', W Z P, T P and (T P) T' at 2; one symmetric product at 1; Cholesky factor and its
# inverse at 1. Back: the gain, N T, T'(N T), (N T) P, K'N, (K'N) K, D Z and Z'(...) at 2; F^-1 at 1.
STEP_OPERATIONS = 12 + 17


def _jaxidem(case: dict[str, Any], rows: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    import jax
    import jax.numpy as jnp
    from jaxidem import idem, utils

    def basis(function: Callable[[Any], Any], count: int) -> Any:
        return utils.Basis(function, jax.vmap(function), None, count)

    centres, radii, params = jnp.array(case["basis"]["centres"]), jnp.array(case["basis"]["radii"]), case["params"]
    process = basis(lambda s: jnp.maximum(1 - ((s - centres) ** 2).sum(axis=1) / radii**2, 0) ** 2, len(radii))
    shape = tuple(jnp.array(params[name]).reshape(1) for name in ("amplitude", "width", "offset_x", "offset_y"))
    kernel = idem.param_exp_kernel((basis(lambda _: jnp.ones(1), 1),) * 4, shape)
    grid = utils.create_grid(jnp.array(case["bounds"]), jnp.array(case["grid"]))
    model = idem.Model(
        process, kernel, grid, params["process_var"], params["obs_var"], jnp.array(params["beta"]), int_grid=grid
    )
    steps = rows["time"].factorize(sort=True)[0]
    data = utils.st_data(
        *(jnp.array(np.asarray(column, float)) for column in (rows["s1"], rows["s2"], steps, rows["z"]))
    )
    forms = {
        form: jax.jit(jax.value_and_grad(model.get_log_like(data, form, likelihood="full")))
        for form in ("kalman", "sqrt", "inf", "sqinf")
    }
    return {form: lambda f=function: jax.block_until_ready(f(model.params))[0] for form, function in forms.items()}


def radar() -> None:
    """The value and gradient on the radar case."""
    case = reference.cases(SHARED, "idem")["radar_bisquare"]
    model, rows = reference.idem(SHARED, case)
    ours = partial(model.objective(rows), case["params"])
    if importlib.util.find_spec("jaxidem") is None:
        note("IDEM, radar", f"{1e3 * race(ours)[0]:.3g} ms; jaxidem is not installed")
        return
    peers = {form: run for form, run in _jaxidem(case, rows).items() if abs(run() - ours()[0]) < 1e-4}
    agree(ours()[0], case["expected"]["loglik"], 1e-10)
    mine, *theirs = race(ours, *peers.values())
    compare("IDEM value and gradient, radar", mine, min(theirs), f"jaxidem, {list(peers)[int(np.argmin(theirs))]}")


def large() -> None:
    """An evaluation with 1,024 basis functions: its share of the multiply rate, and its cost with fewer data."""
    rows, square = LARGE.simulate(TRUTH, TIMES, sites=40_000).y, np.ones((SIDE**2, SIDE**2))
    runners = [partial(LARGE.objective(part), TRUTH) for part in (rows, rows[::10])]
    every, tenth, product = race(*runners, lambda: square @ square, seconds=0)
    share = TIMES * STEP_OPERATIONS / 2 * product / every
    note("IDEM value and gradient, 1,024 functions", f"{every:.1f} s, {share:.0%} of the multiply rate")
    note("The same with a tenth of the observations", f"{tenth / every:.2f}x the time")


def huge() -> None:
    """Fit 1,024 basis functions to 2,000,000 observations. It takes twenty minutes; run it alone."""
    rows, began = LARGE.simulate(TRUTH, TIMES, sites=40_000).y, time.perf_counter()
    fit = LARGE.fit(rows)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6 * 1.024
    offsets = fit.params[["offset_x", "offset_y"]].round(4).tolist()
    note(
        "Fit 2,000,000 observations",
        f"{fit.status} in {time.perf_counter() - began:.0f} s and {peak:.1f} GB; offset {offsets}",
    )
