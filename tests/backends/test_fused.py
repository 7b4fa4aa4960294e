"""The fused kernel: its CUDA source runs on the host, through the real launch code. No test here uses a GPU."""

import pickle
import sys
import warnings

import numpy as np
import pytest

import kalmanac as km
from kalmanac.statespace.moments import integrate_effects
from kalmanac_backends import DIFFERENTIABLE, Backend, Request, Resident, System, get_device
from kalmanac_backends.compiled.jit import inline
from kalmanac_backends.cuda import launch, selftest
from kalmanac_backends.cuda.source import source
from kalmanac_backends.cuda.translation import Translation
from support import reference, strict_cupy
from support.dense import all_scores, assert_close

CUPY = Backend("cupy")
TREND = km.Structural(slope="stochastic")


@pytest.fixture
def device(stand_in):
    """The counts, from after the kernel's own check."""
    assert selftest.is_trusted(get_device("cupy"))
    stand_in.clear()
    return stand_in


@pytest.fixture
def unaided(device, monkeypatch):
    """No series may be left to the CPU."""
    monkeypatch.setattr(Backend, "_redo_singular", lambda *_: pytest.fail("a series was declined"))
    return device


def random_batch(seed, count, steps, n, m, d, varying=False):
    rng, slices = np.random.default_rng(seed), steps if varying else 1
    roots = rng.normal(size=(count, slices, m, m)) / m**0.5
    rotations = np.linalg.qr(rng.normal(size=(count, slices, m, m)))[0]
    system = System(
        transition=0.97 * rotations,
        state_cov=roots @ roots.mT,
        design=rng.normal(size=(count, slices, n, m)),
        obs_cov=0.5 + rng.random((count, slices, n)),
        state_intercept=rng.normal(size=(1, slices, m)),
        obs_intercept=rng.normal(size=(count, 1, n)),
        initial_mean=rng.normal(size=(count, m)),
        initial_cov=np.eye(m)[None],
        diffuse=np.eye(m)[None, :, :d],
    )
    return system, np.where(rng.random((count, steps, n)) < 0.15, np.nan, rng.normal(size=(count, steps, n)))


def panel(count, steps, seed=0):
    rng = np.random.default_rng(seed)
    y = (0.3 * rng.normal(size=(count, steps, 1)).cumsum(axis=1) + rng.normal(size=(count, steps, 1))).cumsum(axis=1)
    return np.where(rng.random(y.shape) < 0.05, np.nan, y + rng.normal(size=y.shape))


@pytest.mark.parametrize(
    ("count", "steps", "n", "m", "d", "varying"),
    [
        (1, 1, 1, 1, 0, False),
        (3, 3, 3, 3, 0, True),
        (70, 30, 1, 2, 2, False),
        (5, 9, 2, 4, 3, True),
        (2, 60, 3, 16, 16, False),
        (2, 12, 64, 32, 5, True),
    ],
)
def test_every_output_is_that_of_the_square_root_form(unaided, count, steps, n, m, d, varying):
    system, y = random_batch(0, count, steps, n, m, d, varying)
    slots = np.minimum(np.arange(steps), 1)
    requests = [Request(mean=True, cov=True, score=DIFFERENTIABLE), Request(last=True)]
    requests += [Request(cov=True, cov_slots=slots, score=("obs_cov", "design"), per_step=("obs_cov",))]
    for request in requests:
        found, expected = CUPY.run(system, y, request), Backend(form="sqrt").run(system, y, request)
        for name in ("loglik", "count", "rank", "mean", "cov"):
            if getattr(expected, name) is not None:
                assert_close(getattr(found, name), getattr(expected, name), 1e-8)
        if request.score:
            assert_close(all_scores(found), all_scores(expected), 1e-8)
        if request.last:
            moments = (integrate_effects(each.last, each.evidence)[:2] for each in (found, expected))
            for ours, theirs in zip(*moments, strict=True):
                assert_close(ours, theirs, 1e-8)
    assert unaided["launches"] == 2 * len(requests)


def test_the_reference_cases_within_its_size(shared, subtests, device, monkeypatch):
    declined, redo = [], Backend._redo_singular
    monkeypatch.setattr(Backend, "_redo_singular", lambda *arguments: declined.append(name) or redo(*arguments))
    served = []
    for case, subtest in reference.each(shared, "gaussian", subtests):
        if case.get("indefinite_obs_cov"):
            continue
        with subtest:
            name, system, y = case["name"], km.StateSpace(**case["system"]), np.asarray(reference.data(shared, case))
            device.clear()
            assert system.loglik(y, backend="cupy") == pytest.approx(case["expected"]["loglik"], abs=1e-6)
            if device["launches"] == 2:
                served.append(name)
                assert_close(system.score(y, backend="cupy").state_cov, system.score(y).state_cov, 1e-6)
    assert len(served) >= 11 and not declined


@pytest.mark.parametrize("request_", [Request(), Request(score=DIFFERENTIABLE), Request(mean=True, cov=True)])
def test_the_launches_depend_on_neither_the_series_nor_the_steps(unaided, request_):
    for count, steps in ((3, 20), (500, 20), (3, 300)):
        unaided.clear()
        CUPY.run(*random_batch(0, count, steps, 1, 2, 2), request_)
        assert [unaided[name] for name in ("launches", "syncs", "transfers")] == [2, 1, 4]


@pytest.mark.parametrize("likelihood", ["diffuse", "marginal"])
def test_a_fit_uploads_its_data_once_and_then_moves_nothing_as_long_as_they(device, monkeypatch, likelihood):
    passes, run = [], launch._run_chunk

    def counted(device_, request, system, y):
        before = device["bytes_up"] + device["bytes_down"]
        result = run(device_, request, system, y)
        passes.append((device["bytes_up"] + device["bytes_down"] - before, len(result.failure)))
        return result

    monkeypatch.setattr(launch, "_run_chunk", counted)
    y = panel(40, 400)
    on_device, on_host = (
        km.fit_many(TREND, y, backend=name, likelihood=likelihood).table for name in ("cupy", "numpy")
    )
    assert on_device["converged"].all()
    assert_close(on_device["loglik"], on_host["loglik"], 1e-9)
    uploads = [moved for moved, series in passes if moved > 1500 + 400 * series]
    assert len(uploads) == (2 if likelihood == "marginal" else 1) and max(uploads) < 1.5 * y.nbytes
    assert device["launches"] == 2 * len(passes) == 2 * device["syncs"]


def test_restarts_and_replicates_run_side_by_side(device, monkeypatch):
    widths, run, y = [], launch._run_chunk, km.dataset("nile")
    monkeypatch.setattr(launch, "_run_chunk", lambda *arguments: widths.append(arguments[2].batch) or run(*arguments))
    fit = km.Structural().fit(y, restarts=300, backend="cupy")
    assert max(widths) >= 300
    widths.clear()
    assert_close(fit.bootstrap(200).params, km.Structural().fit(y).bootstrap(200).params, 1e-3)
    assert max(widths) >= 200


@pytest.mark.parametrize(
    "model", [km.MARSS(), km.ARIMA((0, 1, 1), (0, 1, 1, 12)), km.Structural(family="poisson")], ids=repr
)
def test_em_seasons_and_counts_are_fused_too(device, model):
    y = np.random.default_rng(0).poisson(20 + 9 * np.sin(np.arange(40) / 4), (4, 40))[..., None]
    options = {"draws": 0} if getattr(model, "family", None) else {"forecast": 2}
    on_device, on_host = (km.fit_many(model, y, backend=name, **options) for name in ("cupy", "numpy"))
    assert_close(on_device.table["loglik"], on_host.table["loglik"], 1e-7)
    if "forecast" in options:
        assert_close(on_device.forecasts[["mean", "se"]], on_host.forecasts[["mean", "se"]], 1e-4)
    assert device["launches"] - 2 * device["syncs"] < 500  # which the steps of the forecast take


def test_a_series_that_it_declines_goes_to_the_cpu_alone(device):
    y = panel(5, 30)
    y[2, 1:] = np.nan  # one value cannot determine a level and a slope
    system = TREND.system(y[0], {"irregular_var": 1, "level_var": 1, "slope_var": 1})
    assert_close(system.loglik(y, backend="cupy"), system.loglik(y), 1e-12)
    assert device["launches"] == 2


def test_running_out_of_memory_halves_the_chunk(device, monkeypatch):
    system, y = random_batch(0, 300, 50, 1, 2, 2)
    request = Request(mean=True)
    whole, resident = CUPY.run(system, y, request), Resident(y)
    monkeypatch.setattr(sys.modules["cupy"], "empty", strict_cupy.module(largest_allocation=400_000).empty)
    device.clear()
    assert_close(CUPY.run(system, resident.all, request).mean, whole.mean, 0)
    assert device["syncs"] > 4 and len(pickle.dumps(resident)) < 1.1 * y.nbytes
    monkeypatch.setattr(sys.modules["cupy"], "empty", strict_cupy.module(largest_allocation=100).empty)
    with pytest.raises(km.KalmanacError, match="too small for one series"):
        CUPY.run(system, y, request)


def test_a_worker_keeps_to_its_share_of_the_device(stand_in, monkeypatch):
    whole = get_device("cupy").working_memory()
    monkeypatch.setenv("CUPY_GPU_MEMORY_LIMIT", "25%")
    assert get_device("cupy").working_memory() == whole // 4


@pytest.mark.parametrize("fault", ["wrong", "raises"])
def test_a_kernel_that_fails_its_check_is_replaced_with_one_warning(stand_in, monkeypatch, fault):
    def broken(*_, **__):
        def launch_(grid, block, arguments):
            if fault == "raises":
                raise RuntimeError("CUDA_ERROR_LAUNCH_FAILED")
            strict_cupy.RawKernel(source(), "fused_pass")((1,), block, arguments)  # a block of threads is left out

        return launch_

    monkeypatch.setattr(sys.modules["cupy"], "RawKernel", broken)
    system, y = random_batch(0, 3, 10, 1, 2, 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = [CUPY.run(system, y, Request()).loglik for _ in range(2)]
    assert ["failed its check" in str(each.message) for each in caught] == [True]
    assert_close(found[1], Backend().run(system, y, Request()).loglik)


@inline
def _with_a_while(count: int) -> int:
    while count:
        count -= 1
    return count


def test_what_has_no_translation_is_refused():
    with pytest.raises(NotImplementedError, match="while count"):
        Translation(()).add(_with_a_while)
