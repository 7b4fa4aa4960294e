"""Each plot draws the numbers that the tables give, at the right times and under the right names."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kalmanac as km
from support.dense import assert_close
from support.examples import example

NILE = km.dataset("nile")["flow"]
Z90 = stats.norm.ppf(0.95)


@cache
def fitted(name):
    model, past, _ = example(name)
    return model.fit(past.reset_index(drop=True), draws=100), past.reset_index(drop=True)


def panels(figure):
    return {panel.get_title("left"): panel for panel in figure.axes}


def assert_line(line, x, y):
    assert_close(line.get_xdata(), np.asarray(x, float))
    assert_close(line.get_ydata(), np.asarray(y, float))


def assert_band(panel, x, mean, lower, upper, line=-1):
    assert_line(panel.lines[line], x, mean)
    outline = pd.DataFrame(np.concatenate([path.vertices for path in panel.collections[0].get_paths()]))
    ends = outline.groupby(0)[1].agg(["min", "max"])
    assert_close(ends.reset_index(), np.column_stack([x, lower, upper])[np.isfinite(np.asarray(mean))])


def assert_normal_band(panel, x, mean, var):
    assert_band(panel, x, mean, mean - Z90 * var**0.5, mean + Z90 * var**0.5)


def test_the_fit_is_the_data_and_the_smoothed_signal():
    fit, y = fitted("marss")
    drawn = panels(fit.plot(level=0.9, series=["b", "a"]))
    assert list(drawn) == ["b", "a"]
    for name, panel in drawn.items():
        assert_line(panel.lines[0], y.index, y[name])
        assert_normal_band(panel, y.index, fit.states.signal_mean[name], fit.states.signal_var[name])


def test_the_fit_of_counts_is_on_their_scale():
    fit, y = fitted("counts")
    signal, reach = fit.states.signal_mean["a"], Z90 * fit.states.signal_var["a"] ** 0.5
    curves = (y["effort"] * np.exp(signal + shift) for shift in (0, -reach, reach))
    assert_band(fit.plot(level=0.9).axes[0], y.index, *curves)


def test_a_state_comes_with_the_series_that_observe_it_less_their_intercept():
    fit, y = fitted("marss")
    [panel] = fit.plot("states", level=0.9).axes
    assert_line(panel.lines[0], y.index, y["a"])
    assert_line(panel.lines[1], y.index, y["b"] - fit.params["A.b"])
    assert_normal_band(panel, y.index, fit.states.mean["X1"], fit.states.var["X1"])
    assert len(fitted("counts")[0].plot("states").axes[0].lines) == 1


def test_the_components_add_up_to_the_signal():
    fit, y = fitted("structural")
    drawn, mean, var = panels(fit.plot("components", level=0.9)), fit.states.mean, fit.states.var
    assert list(drawn) == ["data and signal", "level", "seasonal", "heat"]
    assert_normal_band(drawn["seasonal"], y.index, mean["seasonal"], var["seasonal"])
    assert_normal_band(drawn["heat"], y.index, mean["heat"] * y["heat"], var["heat"] * y["heat"] ** 2)
    total = sum(panel.lines[-1].get_ydata() for panel in list(drawn.values())[1:])
    assert_line(drawn["data and signal"].lines[-1], y.index, total)


def test_the_residuals_with_their_autocorrelations_and_quantiles():
    fit = km.Structural().fit(NILE)
    (over_time, by_lag, quantiles), values = fit.plot("residuals").axes, fit.residuals()
    assert_line(over_time.lines[0], NILE.index, values)
    centred = (values - values.mean()).dropna().to_numpy()
    expected = [(lag, centred[lag:] @ centred[:-lag] / (centred @ centred)) for lag in range(1, 21)]
    assert_close([segment[1] for segment in by_lag.collections[0].get_segments()], expected)
    assert_line(quantiles.lines[0], stats.norm.ppf((np.arange(99) + 0.5) / 99), np.sort(values.dropna()))


def test_the_loadings_and_trends_are_the_rotated_ones():
    fit = km.DFA(trends=2).fit(km.dataset("us_macro").reset_index(drop=True))
    axes, trends = fit.plot("loadings", level=0.9).axes, fit.tables()["rotated_trends"]
    for name, over_time, bars in zip(fit.loadings(), axes[::2], axes[1::2], strict=True):
        trend = trends[trends["state"] == name]
        assert_normal_band(over_time, trend["time"], trend["mean"], trend["var"])
        assert_close([bar.get_width() for bar in bars.patches], fit.loadings()[name])
        assert [label.get_text() for label in bars.get_yticklabels()] == list(fit.loadings().index)


@pytest.mark.parametrize(("family", "y"), [(None, NILE), ("poisson", NILE // 100)])
def test_a_forecast_follows_the_latest_data(family, y):
    fit = km.Structural(family=family).fit(y)
    [panel], table = fit.plot("forecast", steps=5, level=0.8).axes, fit.forecast(5).to_frame(0.8)
    assert_line(panel.lines[0], y.index[-60:], y[-60:])
    assert_band(panel, range(1971, 1976), table["mean"], table["lower"], table["upper"])


def test_dates_are_drawn_as_dates_and_a_replicate_at_its_own():
    y = NILE.set_axis(pd.period_range("2000-01", periods=100, freq="M"))
    figure = km.Structural().fit({"early": y[:40], "late": y[40:]}).plot(member="late")
    points = figure.axes[0].lines[0]
    np.testing.assert_array_equal(points.get_xdata(), y.index[40:].to_timestamp())
    assert_close(points.get_ydata(), y[40:])
    assert figure.get_suptitle().endswith("replicate late")


def test_a_counterfactual_has_its_three_bands_over_the_treatment():
    effect = km.Structural().counterfactual(NILE, 1899, 1920)
    table, axes = effect.to_frame(0.9), effect.plot(0.9).axes
    assert_line(axes[0].lines[0], NILE.index, NILE)
    for name, panel in zip(("untreated", "effect", "cumulative"), axes, strict=True):
        assert_band(panel, range(1899, 1921), *(table[name + end] for end in ("", "_lower", "_upper")), line=1)
        assert panel.lines[2].get_xdata()[0] == 1899


def test_the_search_and_its_restarts():
    fit = km.ARIMA((1, 0, 1)).fit(NILE, restarts=8)
    assert_line(fit.plot("trace").axes[0].lines[0], fit.trace["iteration"], fit.trace["loglik"])
    gaps = fit.restarts["loglik"] - fit.restarts["loglik"].max()
    for line, finished in zip(fit.plot("restarts").axes[0].lines, (True, False), strict=True):
        assert_close(line.get_ydata(), np.sort(gaps[fit.restarts["finished"] == finished])[::-1])


def test_the_histograms_count_each_converged_series():
    fits = km.fit_many(km.ARIMA(), km.dataset("us_macro"))
    for name, panel in panels(fits.plot()).items():
        counts, edges = np.histogram(fits.params[name], 5)
        assert_close([(bar.get_x(), bar.get_height()) for bar in panel.patches], np.column_stack([edges[:-1], counts]))


@pytest.fixture(scope="module")
def plane():
    model = km.IDEM(km.idem.Cosine(4), bounds=[[0, 2], [0, 1]], initial_var=1.0)
    kernel = {"amplitude": 25, "width": 0.01, "offset_x": -0.2, "offset_y": 0.1}
    params = kernel | {"process_var": 0.02, "obs_var": 0.1, "beta": 3}
    return model.fit(model.simulate(params, 3, sites=40).y, start=params, max_iter=0)


@pytest.mark.parametrize(("kind", "column"), [("maps", "mean"), ("errors", "se")])
def test_maps_put_each_value_at_its_place_on_one_scale(plane, kind, column):
    field, drawn = plane.predict().to_xarray()[column], panels(plane.plot(kind))
    for time in (1, 2, 3):
        [mesh] = drawn[f"time {time}" + ": fit" * (kind == "maps")].collections
        corners = np.asarray(mesh.get_coordinates())
        shown = field.where(field["has_data"]).sel(time=time).transpose("s2", "s1")
        np.testing.assert_allclose(mesh.get_array().filled(np.nan), shown)
        assert_close((corners[0, 1:, 0] + corners[0, :-1, 0]) / 2, field["s1"])
        assert mesh.get_clim() == pytest.approx(field.where(field["has_data"]).quantile([0.001, 0.999]).values)


def test_scattered_sites_are_dots(plane):
    forecast = plane.forecast(1)
    [dots] = forecast.plot().axes[0].collections
    assert_close(np.asarray(dots.get_offsets()), forecast.sites)
    assert_close(np.asarray(dots.get_array()), forecast.mean.iloc[0])


def test_the_flow_runs_against_the_offset_and_the_kernel_peaks_along_it(plane):
    left, right, _ = plane.plot("flow").axes
    [arrows], [kernel] = left.collections, right.collections
    assert_close(np.column_stack([arrows.U, arrows.V]), np.tile([0.2, -0.1], (121, 1)))
    values, corners = np.asarray(kernel.get_array()), np.asarray(kernel.get_coordinates())
    assert_close(corners[np.unravel_index(values.argmax(), values.shape)], [0.8, 0.6], 0.01)
    assert values.max() == pytest.approx(25, rel=0.01)


def test_a_field_on_a_line_is_a_curve_with_its_band():
    fit, _ = fitted("idem")
    field = fit.predict(np.linspace(0, 1, 9)[::-1])
    last = field.to_frame(0.9).query("time == 15").sort_values("s1")
    assert_band(panels(field.plot(0.9))["time 15"], *(last[name] for name in ("s1", "mean", "lower", "upper")))
