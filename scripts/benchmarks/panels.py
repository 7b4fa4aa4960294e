"""Few states under many series: dynamic factors against statsmodels, and a field on fixed patterns."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from timing import SHARED, compare, costs, note, once, race

import kalmanac as km

FACTORS = 4
DFA = km.DFA(FACTORS, B="unconstrained", R="diagonal and unequal")


def _simulated(n: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    transition = np.diag(np.linspace(0.9, 0.3, FACTORS)) + 0.05 * rng.normal(size=(FACTORS, FACTORS))
    system = km.StateSpace(transition, np.eye(FACTORS), rng.normal(size=(n, FACTORS)), np.diag(rng.uniform(0.5, 2, n)))
    y = system.simulate(700).y
    return pd.DataFrame(np.where(rng.random(y.shape) < 0.05, np.nan, y))


def _as_dfa(system: Any) -> dict[str, np.ndarray]:
    """statsmodels' estimate, with its factors turned so that their noise is white and their loadings a triangle."""
    root = np.linalg.cholesky(system["state_cov"])
    turn = root @ np.linalg.qr((system["design"] @ root).T).Q
    design, transition = system["design"] @ turn, np.linalg.solve(turn, system["transition"] @ turn)
    loadings = np.concatenate([design[j:, j] for j in range(FACTORS)])
    return {"Z": loadings, "B": transition.T.ravel(), "R": np.diag(system["obs_cov"])}


def factors() -> None:
    """Four factors with a free transition, on simulated series and on those of the euro area."""
    from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

    def theirs(y: pd.DataFrame) -> Any:
        return DynamicFactorMQ(y, factors=1, factor_multiplicities=FACTORS, idiosyncratic_ar1=False).fit(disp=False)

    euro = pd.read_csv(SHARED / "data" / "euro_area.csv").iloc[:, 1:93]
    jobs = {
        "120 simulated series, 700 steps": (_simulated(120), _simulated(1_200), "series"),
        "the 92 monthly series of the euro area": (euro, pd.concat([euro] * 10, ignore_index=True), "steps"),
    }
    for title, (y, larger, axis) in jobs.items():
        fit, (seconds, peer) = DFA.fit(y), once(partial(theirs, y))
        assert fit.converged and fit.loglik >= DFA.loglik(y, _as_dfa(peer.model.ssm))
        ours, cost = costs(partial(DFA.fit, y), partial(DFA.fit, larger), axis)
        compare(f"Fit 4 factors to {title}", ours, seconds, "statsmodels' DynamicFactorMQ", cost)


def patterns() -> None:
    """The 2,261 sea cells of the Pacific on their ten leading patterns, whose amplitudes are a free VAR(1)."""
    with xr.open_dataset(SHARED / "data" / "pacific_sst.nc") as data:
        field = data["sst_anomaly"].to_numpy()[:328].reshape(328, -1)
    field, fits = field[:, np.isfinite(field).all(axis=0)], []
    for y in (field[:, ::10], field):
        design = np.linalg.svd(y - y.mean(axis=0), full_matrices=False).Vh[:10].T
        free = dict.fromkeys("BQ", "unconstrained") | dict.fromkeys(("A", "U", "x0"), "zero")
        fits.append(partial((model := km.MARSS(Z=design, V0=5 * np.eye(10), **free)).fit, y))
    fit = fits[1]()
    assert fit.converged
    seconds, cost = costs(*fits, "series", is_larger=True)
    (likelihood,) = race(partial(model.system(field, fit.params).loglik, field))
    note(
        "Fit MARSS to 2,261 series on 10 patterns", f"{seconds:.3g} s, or {seconds / likelihood:.0f} likelihoods", cost
    )
