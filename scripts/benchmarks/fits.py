"""Whole fits, against statsmodels and against R's MARSS and KFAS."""

import time
import warnings
from functools import partial
from typing import Any

import numpy as np
from timing import SHARED, agree, compare, costs, in_r, megabytes, note, peak_memory, race, summarise

import kalmanac as km
from support import reference

_PEER_SAMPLE = 100


def classics() -> None:
    """Nile, the basic structural model and the airline model, construction included."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    nile = km.dataset("nile")["flow"].to_numpy()
    air = np.log(km.read_table(SHARED / "data" / "air_passengers.csv")["passengers"].to_numpy())
    jobs = {
        "Fit Nile": (nile, km.Structural, lambda: UnobservedComponents(nile, "llevel")),
        "Fit the basic structural model": (
            air,
            partial(km.Structural, slope="stochastic", seasonal=12),
            lambda: UnobservedComponents(air, "lltrend", seasonal=12),
        ),
        "Fit the airline model": (
            air,
            partial(km.ARIMA, (0, 1, 1), (0, 1, 1, 12)),
            lambda: SARIMAX(air, order=(0, 1, 1), seasonal_order=(0, 1, 1, 12)),
        ),
    }
    for job, (y, ours, theirs) in jobs.items():
        fit, peer = ours().fit(y), theirs().fit(disp=False)
        assert fit.loglik >= ours().loglik(y, dict(zip(fit.params.index, peer.params, strict=True))) - 1e-6
        agree(np.ravel(fit.forecast(3).mean), peer.forecast(3), 0.01)
        times = race(lambda y=y, ours=ours: ours().fit(y), lambda theirs=theirs: theirs().fit(disp=False))
        compare(job, *times, "statsmodels")


def objective() -> None:
    """One call of `Model.objective` on the Nile, beside statsmodels' likelihood alone."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    nile, params = km.dataset("nile")["flow"].to_numpy(), {"irregular_var": 15000.0, "level_var": 1500.0}
    ours, peer = partial(km.Structural().objective(nile), params), UnobservedComponents(nile, "llevel")
    compare("Likelihood and score, Nile", *race(ours, partial(peer.loglike, [15000.0, 1500.0])), "statsmodels")


def many() -> None:
    """10,000 local linear trends. statsmodels fits a sample of them, and its time is per series."""
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y = km.StateSpace([[1, 1], [0, 1]], np.diag([0.3, 0.01]), [[1, 0]], 1.0).simulate(200, draws=10_000).y
    model = km.Structural(slope="stochastic")
    table = km.fit_many(model, y).table
    ours, cost = costs(partial(km.fit_many, model, y[:1000]), partial(km.fit_many, model, y), "series", is_larger=True)
    with warnings.catch_warnings(action="ignore"):
        began = time.perf_counter()
        peers = [UnobservedComponents(series, "lltrend").fit(disp=False).params for series in y[:_PEER_SAMPLE]]
        theirs = (time.perf_counter() - began) / _PEER_SAMPLE
    names = ("irregular_var", "level_var", "slope_var")
    reached = [
        model.loglik(series, dict(zip(names, params, strict=True))) for series, params in zip(y, peers, strict=False)
    ]
    assert (table["loglik"][:_PEER_SAMPLE] >= np.array(reached) - 1e-6).all() and table["converged"].all()
    compare("Fit 10,000 local linear trends, per series", ours / len(y), theirs, "statsmodels", cost)


def marss() -> None:
    """The reference cases to their best optimum, against R's default call wherever that stops."""
    cases, inputs = reference.cases(SHARED, "marss"), {}
    for name, case in cases.items():
        tables = {key: np.asarray(reference.table(SHARED, case[key])).T.tolist() for key in "cd" if key in case}
        y = np.asarray(reference.data(SHARED, case)).T.tolist()
        inputs[name] = {"y": y, "form": case["form"], "model": case["model"], "default": case["default"], **tables}
    if (peer := in_r("MARSS", "marss.R", inputs)) is None:
        return
    ratios, peak = [], 0
    for name, case in cases.items():
        fit = partial(_fit_case, *reference.marss(SHARED, case))
        assert fit().loglik > case["best"]["loglik"] - 1e-3
        peak = max(peak, peak_memory(fit))
        if name not in peer:
            note(name, "R's default call fails")
            continue
        agree(peer[name]["loglik"], case["default"]["loglik"], 1e-5)
        ratios.append(compare(name, *race(fit, seconds=0.3), peer[name]["seconds"], "MARSS"))
    summarise("MARSS reference cases", ratios, f"{megabytes(peak)} | ")


def _fit_case(model: km.MARSS, y: Any, covariates: Any) -> km.Fit:
    return model.fit(y, covariates)


def counts() -> None:
    """The mode and a 1,000-draw likelihood of the ten-team goals model."""
    case = reference.cases(SHARED, "nongaussian")["goals_long"]
    model, y = km.NonGaussian(km.StateSpace(**case["system"]), "poisson"), np.asarray(reference.data(SHARED, case))
    ours = race(partial(model.mode, y), partial(model.loglik, y, draws=1000))
    if (peer := in_r("KFAS", "kfas.R", {"y": y.tolist(), **case["system"]})) is None:
        note("Goals", f"mode {1e3 * ours[0]:.3g} ms, likelihood {1e3 * ours[1]:.3g} ms")
        return
    agree(model.mode(y), peer["mode"], 1e-6)
    agree(model.loglik(y, draws=1000), peer["loglik"], 1e-5)
    compare("Goals, mode", ours[0], peer["mode_seconds"], "KFAS")
    compare("Goals, likelihood from 1,000 draws", ours[1], peer["loglik_seconds"], "KFAS")
