import numpy as np
import pytest

import kalmanac as km
from support import reference

HEAVY_TAILED = ("boat_race", "student_t_outliers")
GOALS = km.MARSS(B="diagonal and equal", Q="diagonal and equal", U="zero", x0="zero", family="poisson")


def test_mode_likelihood_and_moments(shared, subtests):
    for case, subtest in reference.each(shared, "nongaussian", subtests):
        with subtest:
            model = km.NonGaussian(km.StateSpace(**case["system"]), {"kind": case["family"], **case["family_args"]})
            y, expected, slack = reference.data(shared, case), case["expected"], 1 + (case["name"] in HEAVY_TAILED)
            np.testing.assert_allclose(model.mode(y), expected["signal_mode"], rtol=0, atol=1e-6)
            assert model.loglik(y) == pytest.approx(expected["laplace_loglik"], abs=1e-5)
            smoothed, variance = model.smooth(y, draws=10_000), np.array(expected["signal_var"])
            assert smoothed.loglik == pytest.approx(expected["loglik"], abs=0.05 * slack)
            assert (np.abs(smoothed.signal_mean - np.array(expected["signal_mean"])) < 0.1 * slack * variance**0.5).all(
                axis=None
            )
            np.testing.assert_allclose(smoothed.signal_var, variance, rtol=0.25 * slack)


def test_laplace_maxima(shared, subtests):
    for case, subtest in reference.each(shared, "nongaussian", subtests):
        if "mle" not in case["expected"]:
            continue

        def build(params, case=case):
            state_cov = np.array(case["system"]["state_cov"])
            state_cov[0, 0] = params["level_var"]
            return km.StateSpace(**case["system"] | {"state_cov": state_cov})

        with subtest:
            level = km.Custom(build, {"level_var": km.parameters.Positive(0.1)}, family=case["family"])
            fit = (GOALS if "goals" in case["name"] else level).fit(reference.data(shared, case), draws=0)
            assert fit.converged and fit.loglik == pytest.approx(case["expected"]["mle"]["laplace"]["loglik"], abs=1e-3)


@pytest.mark.parametrize("method", ["auto", "mcem"])
def test_the_goals_model_by_both_methods(shared, method):
    fit = GOALS.fit(reference.data(shared, reference.cases(shared, "nongaussian")["goals_long"]), method=method)
    assert fit.converged and (round(fit.params["B.diag"], 3), round(fit.params["Q.diag"], 4)) == (0.981, 0.0074)
    assert [panel.get_title("left") for panel in fit.plot(series="arsenal").axes] == ["arsenal"]
