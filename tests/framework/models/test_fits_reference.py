import numpy as np
import pytest

from support import reference


def test_default_fits_match_the_peers(shared, subtests):
    for case, subtest in reference.each(shared, "fits", subtests):
        with subtest:
            model, y, covariates = reference.fits(shared, case)
            fit, expected = model.fit(y, covariates), case["expected"]
            assert fit.converged and fit.loglik == pytest.approx(expected["loglik"], abs=1e-4)
            for kind, name in (("diffuse", "loglik"), ("marginal", "marginal_loglik")):
                at_stored = model.loglik(y, expected["params"], covariates, likelihood=kind)
                assert at_stored == pytest.approx(expected[name], abs=1e-6)
            if "se" not in expected:
                continue
            errors = fit.std_errors()
            for name, value in expected["params"].items():
                own = [label for label in fit.params.index if label.partition(".")[0] == name]
                if expected["se"][name] is None:
                    assert fit.params[name] == 0 and np.isnan(errors[name]) and name in fit.status
                else:
                    assert (np.abs(fit.params[own] - value) < 0.05 * np.array(expected["se"][name])).all()
                    np.testing.assert_allclose(errors[own], expected["se"][name], rtol=0.05)
            forecast, se = fit.forecast(12), np.array(expected["forecast"]["se"])
            assert (np.abs(np.ravel(forecast.mean) - expected["forecast"]["mean"]) < 0.02 * se).all()
            np.testing.assert_allclose(np.ravel(forecast.se), se, rtol=0.02)
            if "coefficients" in expected:
                wanted = np.array([expected["coefficients"]["mean"], expected["coefficients"]["se"]]).T
                np.testing.assert_allclose(fit.tables()["coefficients"], wanted, rtol=1e-3)
