from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray
from PIL import Image
from scipy.special import erf

import kalmanac as km
from kalmanac.idem import Bisquare, Cosine, Gaussian, Kernel
from kalmanac.parameters import Positive
from kalmanac.results.fit import parts_of
from kalmanac.spatial.bases import lattice_points
from support.dense import assert_close, central_difference, condition

SQUARE = [[0, 1], [0, 2]]
MODEL = km.IDEM(Cosine(4), bounds=SQUARE, grid=(13, 17), covariates=["s1"], initial_var=1.0)
PARAMS = {
    "amplitude": 12.0,
    "width": 0.02,
    "offset_x": 0.1,
    "offset_y": -0.15,
    "process_var": 0.05,
    "obs_var": 0.1,
    "beta": [1, 2],
}
PARAMS_ON_A_LINE = {"amplitude": 30.0, "width": 3e-4, "offset_x": 0.06, "process_var": 0.1, "obs_var": 0.01, "beta": 0}
ROWS = MODEL.simulate(PARAMS, 6, sites=40).y
RAGGED = ROWS[(ROWS["time"] != 3) & ((ROWS["time"] != 5) | (ROWS["s1"] < 0.2))].assign(
    error=lambda t: 0.05 + t["s2"] / 10
)


def held(model, rows, params):
    return model.fit(rows, start=params, max_iter=0)


@pytest.mark.parametrize("variance", [None, "error"])
@pytest.mark.parametrize("prior", [1.0, "flat"])
def test_the_reduced_likelihood_equals_dense_conditioning_on_every_row(variance, prior):
    model = replace(MODEL, rule="trapezoid", variance=variance, initial_var=prior)
    fit = held(
        model,
        RAGGED.sample(frac=1, random_state=0),
        {k: v for k, v in PARAMS.items() if not variance or k != "obs_var"},
    )
    points = lattice_points([np.linspace(0, 1, 13), np.linspace(0, 2, 17)])
    weights = np.outer(np.r_[0.5, np.ones(11), 0.5] / 12, np.r_[0.5, np.ones(15), 0.5] / 8).ravel()
    basis = Cosine(4).matrix(points, SQUARE)
    kernel = 12 * np.exp(-((points - points[:, None] - [0.1, -0.15]) ** 2).sum(axis=-1) / 0.02)
    transition = np.linalg.solve(basis.T * weights @ basis, (basis.T * weights) @ (kernel * weights) @ basis)
    every = ROWS.assign(z=RAGGED["z"], error=RAGGED["error"]).fillna({"error": 1.0})
    arrays = {
        "transition": transition,
        "state_cov": 0.05 * np.eye(16),
        "design": Cosine(4).matrix(every[["s1", "s2"]], SQUARE).reshape(6, 40, 16),
        "obs_intercept": (1 + 2 * every["s1"].to_numpy()).reshape(6, 40),
        "obs_cov": np.eye(40) * (every["error"].to_numpy().reshape(6, 40, 1) if variance else 0.1),
        "initial_mean": np.zeros(16),
        "initial_cov": transition @ transition.T + 0.05 * np.eye(16),
        "diffuse": [prior == "flat"] * 16,
    }
    dense, there = condition(arrays, every["z"].to_numpy().reshape(6, 40)), Cosine(4).matrix([[0.3, 1.1]], SQUARE)
    assert fit.loglik == pytest.approx(dense.loglik, abs=1e-9) and fit.n_obs == len(RAGGED)
    field = fit.predict([[0.3, 1.1]])
    assert_close(field.mean, dense.mean @ there.T + 1.6)
    assert_close(field.se**2, (there @ dense.cov @ there.T)[:, 0])


@pytest.mark.parametrize("width", [1e-9, 1e-4, 1e-2, 5.0])
def test_the_auto_rule_is_accurate_for_any_width(width):
    model, offset = km.IDEM(Cosine(5), bounds=[0, 1], grid=41, initial_var=1.0), 0.0613
    params = {
        "amplitude": (np.pi * width) ** -0.5,
        "width": width,
        "offset_x": offset,
        "process_var": 1,
        "obs_var": 1,
        "beta": 0,
    }
    s, waves = (np.arange(200_000) + 0.5) / 200_000, np.pi * np.arange(5)
    centre, shift = s[:, None] + offset, 0.5j * waves * width**0.5  # the inner integral, in closed form
    inner = (
        np.exp(1j * waves * centre + shift**2)
        * (erf((1 - centre) / width**0.5 - shift) + erf(centre / width**0.5 + shift))
    ).real / 2
    basis = np.cos(waves * s[:, None])
    transition = model.system(ROWS.drop(columns="s2"), params).transition
    assert_close(transition, np.linalg.solve(basis.T @ basis, basis.T @ inner), 1e-3)


def drifting(s, r, params):
    return params["height"] * np.exp(-((r - s - params["shift"]) ** 2).sum(axis=-1) / 0.02)


VARIANTS = {
    "plain": {},
    "varying": {"offset_basis": Cosine(2), "amplitude_basis": Cosine(2), "width_basis": Bisquare(size=4)},
    "varying by points": {"offset_basis": "gaussian", "width_basis": Cosine(2), "rule": "rectangle"},
    "diagonal noise": {"process_noise": "diagonal", "basis": Gaussian(size=12), "variance": "error"},
    "gram noise": {"process_noise": "gram", "basis": Bisquare(size=16, resolutions=1), "initial_var": "flat"},
    "line": {"coordinates": "s1", "bounds": [0, 1], "grid": 200, "offset_basis": Cosine(3)},
    "own kernel": {"kernel": Kernel(drifting, {"height": Positive(10.0), "shift": [0.05, 0.0]})},
}


@pytest.mark.parametrize("name", VARIANTS)
def test_the_gradient_is_exact_on_both_back_ends(name, stand_in):
    model = replace(MODEL, **VARIANTS[name])
    point = model.fit(RAGGED, max_iter=0).params * 1.1 + 0.01
    direction, score = point * np.cos(np.arange(len(point))), model.score(RAGGED, point)
    assert score @ direction == pytest.approx(
        central_difference(lambda p: model.loglik(RAGGED, p), point, direction), rel=1e-6
    )
    assert_close(model.score(RAGGED, point, backend="cupy"), score, 1e-8)


def test_a_users_kernel_equals_the_built_in_one():
    own = replace(MODEL, kernel=VARIANTS["own kernel"]["kernel"], rule="trapezoid")
    params = {"height": 12.0, "shift": [0.1, -0.15]} | {
        name: PARAMS[name] for name in ("process_var", "obs_var", "beta")
    }
    assert own.loglik(ROWS, params) == pytest.approx(replace(MODEL, rule="trapezoid").loglik(ROWS, PARAMS), abs=1e-9)


@pytest.mark.parametrize("form", ["sequential", "covariance", "information", "sqrt", "sqrt_information", "parallel"])
def test_every_filter_form_and_precision_agrees(form):
    expected = MODEL.score(RAGGED, PARAMS)
    assert_close(MODEL.score(RAGGED, PARAMS, filter=form), expected)
    assert_close(MODEL.score(RAGGED, PARAMS, filter=form, dtype="float32"), expected, 1e-3)


def test_em_and_float32_reach_the_same_maximum():
    best = MODEL.fit(ROWS)
    by_em = MODEL.fit(ROWS, method="em", tol=1e-3)
    assert by_em.converged and (np.diff(by_em.trace["loglik"]) > 0).all()
    assert by_em.loglik == pytest.approx(best.loglik, abs=2e-3)
    single = MODEL.fit(ROWS, dtype="float32")
    assert single.converged and single.loglik == pytest.approx(best.loglik, abs=1e-2)


def test_the_units_and_origin_of_coordinates_and_values_change_nothing():
    rows = MODEL.simulate(PARAMS, 10, sites=60).y
    model = km.IDEM(Bisquare(size=20), covariates=["s1"])
    plain = model.fit(rows)
    moved = model.fit(rows.assign(s1=5e6 + 1e3 * rows["s1"], s2=1e3 * rows["s2"] - 4e5, z=1e-6 * rows["z"]))
    assert moved.converged and moved.loglik + 600 * np.log(1e-6) == pytest.approx(plain.loglik, abs=1e-5)
    assert moved.params["offset_x"] / 1e3 == pytest.approx(plain.params["offset_x"], rel=1e-3)


def test_a_varying_flow_is_recovered():
    model = km.IDEM(Cosine(7), Cosine(2), bounds=[[0, 1], [0, 1]], grid=25, initial_var=1.0)
    flow = {"offset_x": [0, 0.06, 0, 0], "offset_y": [0, 0, -0.06, 0]}
    rows = model.simulate(
        {"amplitude": 140, "width": 0.002, "process_var": 0.02, "obs_var": 0.05, "beta": 0} | flow, 15, sites=300
    ).y
    assert np.abs(model.fit(rows).params.filter(like="offset") - np.ravel(list(flow.values()))).max() < 0.015


def test_a_coarse_grid_is_refined_or_reported(monkeypatch):
    rows = km.IDEM(Cosine(12), bounds=[0, 1]).simulate(PARAMS_ON_A_LINE, 12, sites=300).y
    with pytest.warns(km.KalmanacWarning, match="too coarse: doubling"):
        km.IDEM(Cosine(12), grid=17).fit(rows)
    monkeypatch.setattr("kalmanac.models.idem.placement.default_grid", lambda *_: (17,))
    with pytest.warns(km.KalmanacWarning, match="too coarse for the basis"):
        refined = km.IDEM(Cosine(12)).fit(rows)
    assert parts_of(refined).resolved.grid > (17,) and refined.converged
    assert abs(km.IDEM(Cosine(12), grid=400).loglik(rows, refined.params) - refined.loglik) < 1


def test_an_explosive_propagator_is_reported():
    with pytest.warns(km.KalmanacWarning, match="explosive"):
        assert "explosive" in str(held(MODEL, ROWS, PARAMS | {"amplitude": 40.0}).summary())


def test_xarray_netcdf_and_other_column_names_give_the_same_fit(tmp_path):
    rows = MODEL.simulate(PARAMS, 4, sites=lattice_points([np.linspace(0, 1, 5), np.linspace(0, 2, 6)])).y
    named = rows.rename(columns={"time": "day", "s1": "x", "s2": "y", "z": "rain"})
    array = named.set_index(["day", "x", "y"])["rain"].to_xarray()
    array.to_netcdf(tmp_path / "rain.nc", engine="h5netcdf")
    model = replace(MODEL, time="day", coordinates=["x", "y"], value="rain", covariates=["x"])
    for data in (named, array, array.to_dataset(), tmp_path / "rain.nc"):
        assert model.loglik(data, PARAMS) == pytest.approx(MODEL.loglik(rows, PARAMS), abs=1e-9)


def test_fields_are_written_as_netcdf_and_gif(tmp_path):
    fit = held(MODEL, ROWS, PARAMS)
    field = fit.predict(steps=2)
    field.to_netcdf(tmp_path / "field.nc")
    field.animate(tmp_path / "field.gif")
    with xarray.open_dataset(tmp_path / "field.nc") as stored, Image.open(tmp_path / "field.gif") as gif:
        assert stored["se"].dims == ("time", "s1", "s2") and gif.n_frames == 8
        assert_close(stored["mean"].values.reshape(8, -1), field.mean)
    forecast = fit.forecast(2, field.sites)
    assert_close(forecast.mean, field.mean[-2:])
    assert_close(forecast.se**2, field.se[-2:] ** 2 + 0.1)


def test_covariates_at_new_sites_may_change_with_time():
    model, rows = replace(MODEL, covariates=["wind"]), ROWS.assign(wind=np.cos(np.arange(len(ROWS))))
    fit = held(model, rows, PARAMS)
    field = fit.forecast(2, pd.DataFrame({"time": [8, 7], "s1": 0.5, "s2": 0.5, "wind": [3.0, 1.0]}))
    assert_close(field.mean - field.process, [[3.0], [7.0]])
    with pytest.raises(km.KalmanacError, match="no column 'wind'"):
        fit.predict([[0.5, 0.5]])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(MODEL, basis=Cosine(15)).fit(ROWS), "too large for its grid"),
        (lambda: replace(MODEL, basis=Cosine(3000)).fit(ROWS), r"would need [\d,.]+ GB"),
        (lambda: replace(MODEL, basis=Bisquare([[9, 9], [0, 0]], 1.0)).fit(ROWS), "outside the bounds"),
        (lambda: MODEL.fit(ROWS.drop(columns="z")), "no column 'z'"),
        (lambda: MODEL.fit(ROWS.assign(s2=ROWS["s2"].mask(ROWS.index == 7))), "'s2' has nan at row 7"),
        (lambda: MODEL.fit(ROWS.assign(s1=2 * ROWS["s1"])), "outside the model's bounds"),
        (lambda: MODEL.fit(ROWS[ROWS["time"] == 1]), "two times or more"),
        (lambda: MODEL.fit(ROWS.assign(z=4.0)), "constant"),
        (lambda: replace(MODEL, covariates=["one"]).fit(ROWS.assign(one=2.0)), "constant or collinear"),
        (lambda: held(MODEL, ROWS, PARAMS).predict([[0.5, 7]]), "s2 = 7, outside"),
        (lambda: km.IDEM().fit(ROWS.rename(columns={"s2": "north"})), r"coordinates=\["),
        (lambda: km.IDEM(rule="simpson"), "rule is one of"),
        (lambda: km.IDEM(basis={"kind": "cosine", "size": 3}), "no option 'size'"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(km.KalmanacError, match=message):
        call()
