"""The shapes in which data reach a model."""

import numpy as np
import pandas as pd
import pytest

import kalmanac as km

TABLE = km.dataset("us_macro")[["gdp", "income"]][:40].reset_index(drop=True).rename_axis("time")
WALK = np.random.default_rng(0).normal(size=48).cumsum()
MODEL = km.MARSS(B="diagonal and equal")


def test_tables_arrays_lists_and_xarray_objects_are_the_same_series():
    expected = MODEL.fit(TABLE).loglik
    dataset = TABLE.to_xarray()
    for y in (TABLE.to_numpy(), TABLE.to_numpy().tolist(), dataset, dataset.to_dataarray()):
        assert MODEL.fit(y).loglik == expected


def test_whole_numbers_that_spell_months_are_months():
    months = pd.period_range("1980-01", periods=48, freq="M")
    assert km.Structural().fit(pd.Series(WALK, months.year * 100 + months.month)).states.mean.index.equals(months)


def test_one_step_can_be_appended_in_any_form():
    fit = MODEL.fit(TABLE[:39])
    forms = (TABLE[39:], TABLE.iloc[39], TABLE.iloc[39].to_numpy(), TABLE[39:].reset_index(drop=True))
    assert len({fit.append(step).loglik for step in forms}) == 1
    assert not fit.append(forms[0]).converged and "first 78 values (converged" in fit.append(forms[0]).status


@pytest.mark.parametrize("digits", [3, 15])
def test_fractional_years_can_be_continued(digits):
    y = pd.Series(WALK, (1949 + np.arange(48) / 12).round(digits))
    assert km.Structural().fit(y.iloc[:40]).append(y.iloc[42:]).states.mean.shape == (48, 1)


def test_a_single_number_is_a_covariate_for_every_step():
    fit = km.ARIMA(regressors="income").fit(TABLE)
    assert fit.forecast(3, {"income": 2}).mean.equals(fit.forecast(3, {"income": [2, 2, 2]}).mean)


def test_errors_away_from_the_maximum_come_with_a_warning():
    with pytest.warns(km.KalmanacWarning, match="still rises"):
        km.Structural().fit(WALK).append(20 * WALK).std_errors()


def test_replicates_are_continued_by_key():
    table = TABLE.assign(income=TABLE["income"] + 1)
    fit = km.ARIMA(regressors="income").fit({"a": table[:15], "b": table[20:35]})
    new = {"a": table[15:17], "b": table[35:37]}
    longer = fit.append(dict(reversed(new.items())))
    assert longer.loglik == pytest.approx(fit.model.loglik({"a": table[:17], "b": table[20:37]}, fit.params))
    both = fit.forecast(2, {key: rows[["income"]] for key, rows in new.items()})
    np.testing.assert_allclose(both.mean[1], fit.member("b").forecast(2, new["b"]).mean)
    with pytest.raises(km.KalmanacError, match="not those of the replicates"):
        fit.append({"x": new["a"], "b": new["b"]})


def test_replicates_of_unequal_length_continue_from_their_own_ends(tmp_path):
    nile = km.dataset("nile")
    km.Structural().fit({"early": nile[:20], "late": nile[20:]}).save(tmp_path / "fit")
    fit = km.load(tmp_path / "fit")
    alone = km.Structural().fit(nile[:20], start=fit.params, max_iter=0)
    pd.testing.assert_frame_equal(fit.member("early").forecast(2).to_frame(), alone.forecast(2).to_frame())
    assert fit.plot(member="late").get_suptitle().endswith("replicate late")
    with pytest.raises(km.KalmanacError, match=r"fit\.member"):
        fit.forecast(2)
