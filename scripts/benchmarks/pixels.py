"""Fields of pixels: forecasts of real data, cost beside a smooth basis, and growth up to a million cells."""

import multiprocessing
import resource
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray
from scipy.ndimage import gaussian_filter
from timing import SHARED, note, once

import kalmanac as km

INNER = {"x": slice(32, -32), "y": slice(32, -32)}
TRUTH = {
    "amplitude": 0.95 / (2 * np.pi),
    "width": 2.0,
    "offset_x": -2.3,
    "offset_y": 1.4,
    "process_var": 1.0,
    "process_range": 3.0,
    "process_smoothness": 1.0,
    "obs_var": 0.25,
    "beta": 5.0,
}


def _radar() -> xarray.DataArray:
    return xarray.load_dataarray(SHARED / "data" / "finland_radar.nc")


def _under_clouds(frames: xarray.DataArray) -> xarray.DataArray:
    """30% are hidden, by blobs some 40 cells wide that last a few frames."""
    height = gaussian_filter(np.random.default_rng(0).normal(size=frames.shape), (1.5, 12, 12))
    return frames.where(height < np.quantile(height, 0.7))


def _window_on_a_torus(side: int, steps: int = 24) -> xarray.DataArray:
    """Made without Kalmanac: moved exactly in Fourier space, and cropped, so that news flows in at its edges."""
    rng, size = np.random.default_rng(side), side + 128
    across, along = 2 * np.pi * np.fft.fftfreq(size)[:, None], 2 * np.pi * np.fft.fftfreq(size)
    squares, phase = across**2 + along**2, across * TRUTH["offset_x"] + along * TRUTH["offset_y"]
    moves = TRUTH["amplitude"] * np.pi * TRUTH["width"] * np.exp(-TRUTH["width"] * squares / 4 + 1j * phase)
    noise = (1 + TRUTH["process_range"] ** 2 * squares) ** -(TRUTH["process_smoothness"] + 1)
    noise *= TRUTH["process_var"] / noise.mean()
    waves, frames = np.sqrt(noise / (1 - np.abs(moves) ** 2)) * np.fft.fft2(rng.normal(size=(size, size))), []
    for _ in range(steps):
        waves = moves * waves + np.sqrt(noise) * np.fft.fft2(rng.normal(size=(size, size)))
        frames.append(
            np.fft.ifft2(waves).real[:side, :side] + rng.normal(TRUTH["beta"], TRUTH["obs_var"] ** 0.5, (side, side))
        )
    return xarray.DataArray(frames, {"time": np.arange(steps), "x": np.arange(side), "y": np.arange(side)})


def _fit(model: km.IDEM, data: Callable[[], Any]) -> tuple[float, float, str, pd.Series]:
    seconds, fit = once(partial(model.fit, data()))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9, fit.status, fit.params


def _alone(model: km.IDEM, data: Callable[[], Any]) -> tuple[float, float, str, pd.Series]:
    """The seconds, gigabytes, status and estimates of a fit in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_fit, model, data).result()


def _first_frames(clouded: bool = False) -> xarray.DataArray:
    return _under_clouds(_radar()[:24]) if clouded else _radar()[:24]


def nowcasts() -> None:
    """The error of forecasts of the radar, away from its edges, and the coverage of their intervals everywhere."""
    frames = _radar()
    jobs = [("varying", origin) for origin in (12, 16, 20, 24)] + [("steady varying", 24), ("constant", 24)]
    for flow, origin in jobs:
        basis = km.idem.Pixels(flow_memory=0) if flow == "steady varying" else "pixels"
        fit, later = (
            km.IDEM(basis, None if flow == "constant" else "bisquare").fit(frames[:origin]),
            frames[origin:][:3],
        )
        forecast = fit.forecast(3).to_xarray()
        errors = np.sqrt(((forecast["mean"] - later).isel(INNER) ** 2).mean(["x", "y"])).values
        held = ((forecast["lower"] <= later) & (later <= forecast["upper"])).mean(["x", "y"]).values
        note(f"Radar from {origin} frames, {flow} flow", f"RMSE {errors.round(2)}, coverage {held.round(3)}")


def costs() -> None:
    """Fits of the radar, beside that of the default basis."""
    plain, memory, *_ = _alone(km.IDEM(), _first_frames)
    note("Radar, 130 functions", f"{plain:.1f} s, {memory:.1f} GB")
    jobs = {
        "constant flow": (km.IDEM("pixels"), _first_frames),
        "varying flow": (km.IDEM("pixels", "bisquare"), _first_frames),
        "constant flow, 30% under clouds": (km.IDEM("pixels"), partial(_first_frames, clouded=True)),
    }
    for job, (model, data) in jobs.items():
        seconds, memory, status, _ = _alone(model, data)
        note(f"Radar, pixels, {job}", f"{seconds:.1f} s, {seconds / plain:.2f}x, {memory:.1f} GB; {status}")


def million() -> None:
    """Simulated fields of 24 frames."""
    for side in (256, 512, 1024):
        seconds, memory, status, params = _alone(km.IDEM("pixels"), partial(_window_on_a_torus, side))
        errors = ", ".join(f"{name} {params[name] / value - 1:+.1%}" for name, value in TRUTH.items())
        note(f"{side} x {side} x 24", f"{seconds:.0f} s, {memory:.1f} GB; {status}; {errors}")


def sea_and_wrens() -> None:
    """One-month forecasts of the Pacific, and three years of counts."""
    sea = xarray.load_dataarray(SHARED / "data" / "pacific_sst.nc")
    seconds, fit = once(partial(km.IDEM("pixels", geographic=True).fit, sea[:327]))
    forecast, later = fit.append(sea[327:]).predict(noise=True, lead=1).to_xarray(), sea[327:]
    errors = (float(np.sqrt(((guess - later) ** 2).mean())) for guess in (forecast["mean"], sea.shift(time=1)))
    held = ((forecast["lower"] <= later) & (later <= forecast["upper"])).where(later.notnull()).mean()
    note(
        "Pacific, 327 months",
        "RMSE {:.3f}, persistence {:.3f}".format(*errors) + f", coverage {held:.3f}; {seconds:.0f} s",
    )
    counts = pd.read_csv(SHARED / "data" / "carolina_wren.csv")
    early, late = counts[counts["time"] <= 2011], counts[counts["time"] > 2011]
    for basis in (None, "pixels"):
        seconds, fit = once(partial(km.IDEM(basis, family="negative_binomial", geographic=True).fit, early))
        score, plain = fit.forecast_score(late), np.sqrt(((late["z"] - early["z"].mean()) ** 2).mean())
        text = f"RMSE {score['rmse']:.2f}, the mean {plain:.2f}, coverage {score['coverage']:.3f}; {seconds:.0f} s"
        note(f"Wrens, basis={basis}", f"{text}; {fit.status}")
