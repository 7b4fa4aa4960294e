"""A small field of pixels, with its matrices built from the definition and conditioned on densely."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates

import kalmanac as km

SHAPE, STEPS, STEP = (12, 10), 8, np.array([0.5, 0.4])
BOUNDS = np.column_stack([[3.0, -1.0], [3.0, -1.0] + STEP * (np.array(SHAPE) - 1)])
CELLS = np.indices(SHAPE).reshape(2, -1).T
POINTS = BOUNDS[:, 0] + STEP * CELLS
FIRST = {"first": 3.0, "range": 1.5}
PARAMS = {
    "amplitude": 1.2,
    "width": 0.2,
    "tail_share": 0.4,
    "process_var": 1.0,
    "process_range": 0.7,
    "process_smoothness": 0.9,
    "obs_var": 0.15,
    "beta": 2.0,
}
FLOWS = {
    "none": {"offset_x": 0.0, "offset_y": 0.0},
    "constant": {"offset_x": 0.65, "offset_y": -0.25},
    "varying": {"offset_x": [0.4, 0.3, 0.0, 0.1], "offset_y": [-0.2, 0.0, -0.3, 0.0]},
}
LAYOUTS = ("complete", "time missing", "clouds", "land", "scattered")


def model_with(flow, **options):
    offset_basis = km.idem.Cosine(2) if flow == "varying" else None
    options = {"bounds": BOUNDS, "initial_var": FIRST} | options
    return km.IDEM(km.idem.Pixels(SHAPE), offset_basis, **options)


def rows_of(flow, layout, seed=0, steps=STEPS):
    model, params, rng = model_with(flow), PARAMS | FLOWS[flow], np.random.default_rng(seed)
    if layout == "scattered":
        return model.simulate(params, steps, seed, sites=50).y
    rows = model.simulate(params, steps, seed).y
    is_land = (rows["s1"] > 6.7) & (rows["s2"] > 0.9)
    is_cloud = (np.hypot(rows["s1"] - 3.5 - 0.5 * rows["time"], rows["s2"]) < 1.3) | (rng.random(len(rows)) < 0.05)
    hidden = {"complete": rows["time"] < 0, "time missing": rows["time"] == 3, "clouds": is_cloud, "land": is_land}
    return rows[~hidden[layout]]


def matrices(params):
    """The transition, the process covariance and that of the first field."""
    waves = [np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n) for n in SHAPE]
    waves = np.kron(*(each / np.linalg.norm(each, axis=0) for each in waves))
    squares = ((np.pi * CELLS / (STEP * SHAPE)) ** 2).sum(axis=1)

    def matern(variance, reach, smoothness):
        spectrum = (1 + reach**2 * squares) ** -(smoothness + 1)
        return waves * (variance * spectrum / spectrum.mean()) @ waves.T

    mass = params["amplitude"] * np.pi * params["width"]
    mass = mass + params["tail_share"] * (1 - mass) / (1 + (6 * STEP.min()) ** 2 * squares)
    blur = waves * (mass * np.exp(-params["width"] * squares / 4)) @ waves.T
    basis = km.idem.Cosine(2).matrix(POINTS, BOUNDS)[:, : np.size(params["offset_x"])]
    offsets = basis @ np.reshape([params["offset_x"], params["offset_y"]], (2, -1)).T
    sources = np.clip(CELLS + offsets / STEP, -0.5, np.array(SHAPE) - 0.5).T
    mirrored = (np.pad(column.reshape(SHAPE), 40, "symmetric") for column in blur.T)
    transition = np.column_stack([map_coordinates(field, sources + 40, order=3) for field in mirrored])
    noise = matern(params["process_var"], params["process_range"], params["process_smoothness"])
    return transition, noise, matern(FIRST["first"], FIRST["range"], 0.5)


def prior(params, steps):
    """The covariance of the field at all times."""
    (transition, noise, variance), n = matrices(params), len(CELLS)
    cov = np.zeros((steps, n, steps, n))
    for t in range(steps):
        block = variance
        for later in range(t, steps):
            cov[later, :, t], cov[t, :, later] = block, block.T
            block = transition @ block
        variance = transition @ variance @ transition.T + noise
    return cov.reshape(steps * n, -1)


def places(rows):
    """Where each row's cell stands among those of all times."""
    cells = np.rint((rows[["s1", "s2"]].to_numpy() - BOUNDS[:, 0]) / STEP).astype(int)
    return (rows["time"].to_numpy() - 1) * len(CELLS) + cells @ [SHAPE[1], 1]


def conditioned(rows: pd.DataFrame, params, steps=STEPS):
    """The likelihood, and the signal's mean (steps, cells), standard error and covariance."""
    cov, seen = prior(params, steps), places(rows)
    lower = np.linalg.cholesky(cov[np.ix_(seen, seen)] + params["obs_var"] * np.eye(len(seen)))
    white, reach = np.linalg.solve(lower, rows["z"] - params["beta"]), np.linalg.solve(lower, cov[seen])
    loglik = -0.5 * (white @ white + len(seen) * np.log(2 * np.pi)) - np.log(np.diag(lower)).sum()
    mean, cov = params["beta"] + white @ reach, cov - reach.T @ reach
    return SimpleNamespace(
        loglik=loglik, mean=mean.reshape(steps, -1), se=np.sqrt(np.diag(cov)).reshape(steps, -1), cov=cov
    )
