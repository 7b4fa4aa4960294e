import numpy as np
import pytest

import kalmanac as km
from support import reference

COV_TOLERANCE = {"capm_dynamic_betas": 1e-5, "seatbelt_long_diffuse": 1e-4}
INVERT_NOISE = {"arma21_no_noise", "integrated_no_noise", "singular_obs_cov"}


def check(case, y, **options):
    system = km.StateSpace(**case["system"])
    expected = {name: np.array(value, float) for name, value in case["expected"].items()}
    assert system.loglik(y, **options) == pytest.approx(expected["loglik"], abs=1e-6)
    assert system.loglik(y, "marginal", **options) == pytest.approx(expected["marginal_loglik"], abs=1e-6)
    smoothed, filtered = system.smooth(y, **options), system.filter(y, **options)

    def check_mean(actual, wanted, variances):
        allowed = 1e-8 * (np.nanmax(np.abs(wanted), axis=0) + np.sqrt(variances.max(axis=0)))
        known = ~np.isnan(wanted).any(axis=1)
        assert (np.abs(actual - wanted)[known] <= allowed).all()
        assert np.isnan(actual[~known]).any(axis=1).all()

    def check_cov(actual, wanted, variances, means):
        scale = np.sqrt(variances.max(axis=0))
        scale = np.where(scale > 0, scale, np.abs(means).max(axis=0))
        allowed = COV_TOLERANCE.get(case["name"], 1e-7) * (np.outer(scale, scale) if actual.ndim == 3 else scale**2)
        assert (np.abs(actual - wanted.reshape(actual.shape)) <= allowed).all()

    if "smoothed_var" not in expected:
        expected["smoothed_var"] = np.einsum("tii->ti", expected["smoothed_cov"])
    var, mean = expected["smoothed_var"], expected["smoothed_mean"]
    check_mean(smoothed.mean, mean, var)
    check_mean(filtered.mean, expected["filtered_mean"], var)
    for name in ("var", "cov", "lag_cov"):
        if f"smoothed_{name}" in expected:
            check_cov(getattr(smoothed, name), expected[f"smoothed_{name}"], var, mean)
    if "imputed_mean" in expected:
        check_mean(smoothed.imputed_mean, expected["imputed_mean"], expected["imputed_var"])
        check_cov(smoothed.imputed_var, expected["imputed_var"], expected["imputed_var"], expected["imputed_mean"])


def test_every_case_holds_on_each_kernel_form(shared, subtests, on_each_form):
    for case, subtest in reference.each(shared, "gaussian", subtests):
        with subtest:
            if case.get("indefinite_obs_cov"):
                with pytest.raises(km.KalmanacError, match="obs_cov is not positive semi-definite"):
                    km.StateSpace(**case["system"])
            else:
                check(case, np.asarray(reference.data(shared, case)), **on_each_form)


@pytest.mark.parametrize("method", ["sequential", "information", "sqrt", "sqrt_information", "parallel"])
def test_every_case_holds_in_each_filter_form(shared, subtests, portable, method):
    for case, subtest in reference.each(shared, "gaussian", subtests):
        if case.get("indefinite_obs_cov"):
            continue
        with subtest:
            y = np.asarray(reference.data(shared, case))
            if "information" in method and case["name"] in INVERT_NOISE:
                with pytest.raises(km.KalmanacError, match=r"obs_cov.*singular.*sequential"):
                    check(case, y, method=method)
            else:
                check(case, y, method=method)
