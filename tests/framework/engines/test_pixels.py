"""The matrix-free engine against dense conditioning on matrices that are built from the definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import gammaln

import kalmanac as km
from kalmanac.engines.bound import ONLY_DATASET
from kalmanac.engines.kalman.objective import KalmanObjective
from kalmanac.estimation.surface import Surface
from kalmanac.results.fit import parts_of
from support.dense import assert_close, central_difference
from support.pixels import (
    FLOWS,
    LAYOUTS,
    PARAMS,
    POINTS,
    STEPS,
    conditioned,
    matrices,
    model_with,
    places,
    prior,
    rows_of,
)

STILL, MOVING = PARAMS | FLOWS["none"], PARAMS | FLOWS["constant"]


def held(flow, rows, **options):
    return model_with(flow).fit(rows, start=PARAMS | FLOWS[flow], max_iter=0, **options)


def objective_of(fit):
    return parts_of(fit).view.conditional.objective


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize("flow", FLOWS)
def test_the_operators_are_those_of_the_definition(flow):
    system = held(flow, rows_of(flow, "complete")).system
    for found, expected in zip(
        (system.transition, system.state_cov, system.initial_cov), matrices(PARAMS | FLOWS[flow]), strict=True
    ):
        assert_close(found, expected, 1e-12)


@pytest.mark.parametrize("side", [48, 200])  # by matrices, and by transforms
def test_the_transition_is_the_integral_of_the_kernel_and_does_not_wrap_around(side):
    line = km.IDEM(km.idem.Pixels(side), bounds=[0, side - 1], process_noise="scalar", initial_var=1.0)
    params = {"amplitude": 0.4, "width": 1.5, "offset_x": -3.4, "process_var": 1, "obs_var": 1, "beta": 0}
    s, transition = np.arange(side), line.system(line.simulate(params, 2).y, params).transition
    blob = 0.4 * np.sqrt(np.pi * 1.5 * 9 / 10.5) * np.exp(-((s - 23.4) ** 2) / 10.5)
    assert_close(transition @ np.exp(-((s - 20) ** 2) / 9), blob, 1e-3)
    assert np.abs(transition[:10, -10:]).max() < 1e-4 < transition[0, 0]


@pytest.mark.parametrize("layout", ["complete", "time missing"])
def test_without_a_flow_all_is_exact(layout):
    rows = rows_of("none", layout)
    fit, dense = held("none", rows), conditioned(rows, STILL, STEPS + 2)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-9)
    assert_close(fit.predict(steps=2).mean, dense.mean, 1e-11)
    assert_close(fit.predict(steps=2).se, dense.se, 1e-11)


def test_with_a_flow_the_likelihood_is_exactly_that_of_the_filter_written_with_matrices():
    rows, (transition, noise, variance) = rows_of("constant", "complete"), matrices(MOVING)
    operators = objective_of(fit := held("constant", rows)).model.dynamics.operators(fit.params.to_numpy())
    waves = np.kron(*(np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n) for n in (12, 10)))
    waves /= np.linalg.norm(waves, axis=0)
    power, mean, loglik = waves * operators.transport.power.ravel() @ waves.T, np.zeros(120), 0.0
    for frame in rows["z"].to_numpy().reshape(STEPS, -1) - 2.0:
        error, spread = frame - mean, variance + 0.15 * np.eye(120)
        loglik -= 0.5 * (np.linalg.slogdet(2 * np.pi * spread)[1] + error @ np.linalg.solve(spread, error))
        gain = variance @ np.linalg.inv(spread)
        mean, variance = transition @ (mean + gain @ error), power @ (variance - gain @ variance) + noise
    assert fit.loglik == pytest.approx(loglik, abs=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("flow", FLOWS)
def test_likelihood_means_and_errors_agree_within_the_stated_error(flow, layout):
    rows = rows_of(flow, layout)
    fit, dense = held(flow, rows), conditioned(rows, PARAMS | FLOWS[flow], STEPS + 2)
    objective, field, of_edges = objective_of(fit), fit.predict(steps=2), float(flow != "none")
    sampled = 0.0 if objective.exact else objective.sampled_loglik(fit.params.to_numpy(), None, None).std(ddof=1) / 4
    assert abs(fit.loglik - dense.loglik) < 1e-9 + 0.5 * of_edges + 3 * sampled
    assert rms((field.mean - dense.mean) / dense.se) < 1e-5 + 0.02 * of_edges
    assert rms(field.se / dense.se - 1) < (1e-9 + 0.02 * of_edges if objective.exact else 0.09)


@pytest.mark.parametrize(
    ("flow", "layout"), [("constant", "complete"), ("varying", "clouds"), ("constant", "scattered")]
)
def test_the_estimates_are_near_the_maximum_of_the_dense_likelihood(flow, layout):
    fit = model_with(flow).fit(rows_of(flow, layout))
    model, scale = objective_of(fit).model, parts_of(fit).estimate.scale
    gradient = Surface.of(KalmanObjective(model), scale, ONLY_DATASET).function
    x = model.space.release(fit.params.to_numpy()[None], scale)
    by_x = gradient(x, ONLY_DATASET)[1][0]
    jacobian, known = model.space.pull_back(x.repeat(x.size, axis=0), scale, np.eye(x.size)), fit.std_errors().notna()
    by_params = np.linalg.lstsq(jacobian[known].T, by_x)[0]
    assert fit.converged and 0.5 * by_params @ fit.cov_params().loc[known, known] @ by_params < 0.4


@pytest.mark.parametrize(
    "variant", ["constant", "varying", "earlier", "estimated start", "line", "long axis", "covariate", "coarse"]
)
def test_the_closed_form_score_is_exact_on_both_back_ends(variant, stand_in, monkeypatch):
    flow = "varying" if variant in ("varying", "line") else "constant"
    options = {
        "earlier": {"initial_var": 0.7, "process_noise": lambda distance: np.exp(-2 * distance)},
        "estimated start": {"initial_var": None},
        "line": {"basis": "pixels", "coordinates": "s1", "bounds": None},
        "covariate": {"covariates": ["s2", "wind"]},
        "coarse": {"basis": km.idem.Pixels((6, 5)), "bounds": None},
    }
    monkeypatch.setattr("kalmanac.spatial.transport._LONGEST_DENSE_AXIS", 4 if variant == "long axis" else 160)
    rows = rows_of(flow, "time missing").assign(wind=lambda table: np.cos(table["time"] * table["s1"]))
    model = replace(model_with(flow), **options.get(variant, {}))
    point = model.fit(rows, max_iter=0).params * 1.1 + 0.01
    direction, score = point * np.cos(np.arange(len(point))), model.score(rows, point)
    assert score @ direction == pytest.approx(
        central_difference(lambda p: model.loglik(rows, p), point, direction), 1e-6
    )
    assert_close(model.score(rows, point, backend="cupy"), score, 1e-9)
    assert_close(model.score(rows, point, dtype="float32"), score, 1e-3)


@pytest.mark.parametrize("layout", ["clouds", "land", "scattered"])
def test_the_sampled_score_is_unbiased_and_knows_its_error(layout):
    rows = rows_of("none", layout).assign(wind=lambda table: np.cos(table["time"] * table["s1"]))
    params = STILL | {"beta": [2.0, 0.3]}
    fit = model_with("none", covariates=["wind"]).fit(rows, start=params, max_iter=0, draws=64)
    objective, at = objective_of(fit), fit.params.to_numpy()
    by_draw = objective.sampled_score(at, None, None).by_draw
    errors = by_draw.mean(axis=0) - KalmanObjective(objective.model).evaluate(at[None], ONLY_DATASET).score[0]
    is_flow = fit.params.index.str.startswith("offset")
    assert (np.abs(errors) < 3.5 * by_draw.std(axis=0) / 8 + 0.01)[~is_flow].all()


@pytest.mark.parametrize("layout", ["complete", "land"])
def test_filtered_fields_and_hindcasts_use_only_their_own_past(layout):
    rows = rows_of("none", layout)
    fit = held("none", rows)
    for lead, time in ((0, 3), (2, 5), (2, 8)):
        dense, field = conditioned(rows[rows["time"] <= time - lead], STILL, time), fit.predict(lead=lead)
        assert_close(field.mean.loc[time], dense.mean[-1], 1e-4)
        assert rms(field.se.loc[time] / dense.se[-1] - 1) < (1e-9 if layout == "complete" else 0.06)
    assert_close(fit.predict(lead=2).se.loc[2], np.sqrt(np.diag(prior(STILL, 2))[120:]))


def test_a_forecast_from_the_last_frames_alone_is_that_from_all():
    rows = rows_of("none", "clouds", steps=20)
    fit, dense = held("none", rows), conditioned(rows, STILL, 21)
    assert parts_of(fit).view.conditional._memory < 20
    assert rms((fit.forecast(1, POINTS).mean - dense.mean[-1]) / dense.se[-1]) < 0.01


def test_a_lasting_field_is_remembered_under_a_cloud_that_outlasts_the_shortest_memory():
    params = STILL | {"amplitude": 0.999 / (np.pi * 1e-4), "width": 1e-4, "process_var": 0.01, "process_range": 0.1}
    model = model_with("none", initial_var={"first": 3.0})
    rows = model.simulate(params, 20).y.query("time < 3 or s1 > 4.2")
    errors = model.fit(rows, start=params, max_iter=0).forecast(1, POINTS).signal_se
    assert errors.max(axis=None) < 0.8


@pytest.mark.parametrize("layout", ["complete", "clouds"])
def test_joint_draws_have_the_dense_covariance(layout):
    rows = rows_of("constant", layout)
    draws = held("constant", rows).predict(steps=1).sample(300, seed=1).reshape(300, -1)
    dense, rng = conditioned(rows, MOVING, STEPS + 1), np.random.default_rng(0)
    sums = np.vstack([np.ones(draws.shape[1]), rng.normal(size=(20, draws.shape[1])), np.eye(draws.shape[1])[::50]])
    white = (draws - dense.mean.ravel()) @ sums.T / np.sqrt(np.vecdot(sums @ dense.cov, sums))
    assert np.abs(white.mean(axis=0)).max() < 0.25 and np.abs(white.std(axis=0) - 1).max() < 0.17


def test_known_variances_weigh_the_readings():
    rows = rows_of("none", "complete").assign(error=lambda table: 0.05 + table["s2"] ** 2 / 10)
    params = {name: value for name, value in STILL.items() if name != "obs_var"}
    fit = model_with("none", variance="error").fit(rows, start=params, max_iter=0, draws=64)
    dense = conditioned(rows, STILL | {"obs_var": rows["error"].to_numpy()})
    assert fit.loglik == pytest.approx(dense.loglik, abs=1.0)
    assert_close(fit.predict().mean, dense.mean, 1e-4)


def laplace(rows, params):
    """Of negative binomial counts, by dense Newton steps."""
    seen, z, size = places(rows), rows["z"].to_numpy(), params["dispersion"]
    cov, weights = prior(params, 4)[np.ix_(seen, seen)], np.zeros(len(rows))
    for _ in range(25):
        mean = np.exp(params["beta"] + cov @ weights)
        slope, curvature = z - (z + size) * mean / (mean + size), (z + size) * mean * size / (mean + size) ** 2
        weights += np.linalg.solve(np.eye(len(z)) + curvature[:, None] * cov, slope - weights)
    density = gammaln(z + size) - gammaln(size) - gammaln(z + 1) + z * np.log(mean) + size * np.log(size)
    volume = np.linalg.slogdet(np.eye(len(z)) + curvature[:, None] * cov)[1]
    return (density - (z + size) * np.log(mean + size)).sum() - 0.5 * (weights @ cov @ weights + volume), np.log(mean)


def test_counts_have_laplaces_likelihood_and_its_gradient():
    model = model_with("none", family="negative_binomial")
    params = {name: value for name, value in STILL.items() if name != "obs_var"} | {
        "dispersion": 6.0,
        "process_var": 0.3,
    }
    rows = model.simulate(params, 4, sites=60).y
    fit, (loglik, mode) = model.fit(rows, start=params, max_iter=0, draws=128), laplace(rows, params)
    assert fit.loglik == pytest.approx(loglik, abs=2.0)
    assert_close(fit.predict().mean.to_numpy().ravel()[places(rows)], mode, 1e-4)
    by_draw = objective_of(fit).sampled_score(fit.params.to_numpy(), None, None).by_draw
    for name in ("beta", "dispersion", "process_var", "amplitude"):
        slope = central_difference(lambda value, name=name: laplace(rows, params | {name: value})[0], params[name], 1.0)
        sampled = by_draw[:, fit.params.index.get_loc(name)]
        assert abs(sampled.mean() - slope) < 3.5 * sampled.std() / 128**0.5 + 0.02 * abs(slope) + 0.02


@pytest.mark.parametrize(("flow", "layout"), [("varying", "clouds"), ("constant", "land")])
def test_gaps_are_solved_on_the_device(flow, layout, stand_in):
    rows = rows_of(flow, layout)
    host, device = (held(flow, rows, backend=name, draws=2) for name in ("numpy", "cupy"))
    assert device.loglik == pytest.approx(host.loglik, abs=1e-6)
    assert_close(device.std_errors().fillna(0), host.std_errors().fillna(0), 1e-4)
    assert_close(device.predict(steps=1).sample(2), host.predict(steps=1).sample(2), 1e-5)
    assert_close(device.predict(lead=1).se, host.predict(lead=1).se, 1e-5)


def test_complete_frames_stay_on_the_device(stand_in):
    seen = []
    for steps in (4, 9):
        objective = model_with("constant").objective(rows_of("constant", "complete", steps=steps), backend="cupy")
        objective(MOVING), stand_in.clear(), objective(MOVING)
        seen.append({name: count for name, count in stand_in.items() if name != "launches"})
    assert seen[0] == seen[1] and seen[0]["transfers"] < 12


def test_a_solver_that_gives_up_says_so(monkeypatch):
    rows = rows_of("constant", "clouds")
    fit = held("constant", rows)
    for module in ("completion", "krylov"):
        monkeypatch.setattr(f"kalmanac.engines.matrix_free.{module}.MOST_ITERATIONS", 2)
    with pytest.warns(km.KalmanacWarning, match="solver did not converge"):
        fit.predict()
    with pytest.raises(km.KalmanacError, match="solver did not converge"):
        model_with("constant").fit(rows)
