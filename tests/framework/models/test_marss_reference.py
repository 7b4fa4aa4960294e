import numpy as np
import pandas as pd
import pytest

from kalmanac_backends import DIFFERENTIABLE
from support import reference
from support.dense import assert_close, condition


def test_default_fits_reach_the_best_optimum(shared, subtests):
    for case, subtest in reference.each(shared, "marss", subtests):
        with subtest:
            model, y, covariates = reference.marss(shared, case)
            fit, best = model.fit(y, covariates), case["best"]
            if fit.loglik > best["loglik"] + 1e-3:  # a maximum on a boundary, which the peer's searches missed
                arrays = {name: getattr(fit.system, name) for name in (*DIFFERENTIABLE, "diffuse")}
                assert fit.status.startswith("converged, on the boundary")
                assert fit.loglik == pytest.approx(condition(arrays, np.asarray(y)).loglik, abs=1e-6)
                fit = model.fit(y, covariates, start={})  # from the model's own start values alone
            assert fit.converged and fit.loglik == pytest.approx(best["loglik"], abs=1e-3)
            assert (fit.n_params, fit.n_obs) == (case["n_params"], case["n_obs"])
            assert set(fit.params.index) == set(best["params"])
            assert fit.aicc == pytest.approx(best["aicc"], abs=2e-3)
            assert ("boundary" not in fit.status) == best["interior"]
            states, se = np.asarray(fit.states.mean), np.array(best["states_se"])
            if case["form"] == "dfa":
                states = states * np.sign((states * best["states"]).sum(axis=0))
            assert_close(states, best["states"], 2e-3)
            assert_close(1 + np.sqrt(fit.states.var), 1 + se, 2e-3)


def test_plain_em_follows_the_same_path(shared, subtests):
    for case, subtest in reference.each(shared, "marss", subtests):
        if (path := case.get("em_path")) is None:
            continue
        with subtest:
            model, y, covariates = reference.marss(shared, case)
            for steps in (1, 10):
                fit = model.fit(y, covariates, "em", path["start_params"], max_iter=steps)
                expected = pd.Series(path[f"params_after_{steps}"])
                assert_close(fit.params[expected.index], expected, 1e-8)
            fit = model.fit(y, covariates, "em", path["start_params"], max_iter=len(path["loglik"]))
            np.testing.assert_allclose(fit.trace["loglik"], [path["start_loglik"], *path["loglik"]], rtol=0, atol=1e-6)
            assert not fit.converged


def test_errors_forecasts_and_residuals(shared, subtests):
    kinds = {
        "tt1_marginal": "innovations",
        "tt1_cholesky": "cholesky",
        "tT_marginal": "smoothed",
        "tT_state_marginal": "state",
    }
    for case, subtest in reference.each(shared, "marss", subtests):
        if "se" not in case:
            continue
        with subtest:
            model, y, covariates = reference.marss(shared, case)
            fit = model.fit(y, covariates, start=case["best"]["params"], max_iter=0)
            for name, method, tolerance in (("harvey1989", "harvey", 1e-6), ("numerical", "observed", 1e-3)):
                expected = pd.Series(case["se"][name])
                np.testing.assert_allclose(fit.std_errors(method)[expected.index], expected, rtol=tolerance)
            forecast = fit.forecast(5)
            assert_close(forecast.mean, case["forecast"]["mean"], 1e-8)
            assert_close(forecast.se, case["forecast"]["se"], 1e-8)
            assert_close(fit.states.imputed_mean, case["fitted_missing"], 1e-8)
            for name, kind in kinds.items():
                assert_close(fit.residuals(kind), np.array(case["residuals"][name], float), 1e-7)
