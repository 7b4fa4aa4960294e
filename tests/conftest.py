import os
import sys
from pathlib import Path

import pytest

from kalmanac_backends import kernels
from support import strict_cupy

os.environ.setdefault("MPLBACKEND", "Agg")

SLOW = [
    *("tests/backends/", "tests/compatibility/", "tests/experiments/", "test_docs", "test_dependencies"),
    *("test_architecture", "reference.py", "test_calibration", "test_quantiles", "test_posterior", "test_nuts"),
    *("test_pixel", "test_idem", "test_fields", "test_em.py", "test_exploration", "test_many_parameters"),
    *("test_on_a_cluster", "test_changed_code", "test_large_text", "test_laplace", "test_gpu_counts", "test_guard"),
    *("test_registries", "test_structure_of_models", "test_splits", "test_scaled_scores", "test_inference.py"),
    *("test_checkpoints", "test_copies", "test_identified", "test_ordinary_counts", "test_limits", "test_damaged"),
]
"""Parts of the paths of the tests that `--quick` leaves out. Of the contract suite it keeps two models."""


def is_slow(item):
    path, _, name = item.nodeid.partition("::")
    if path.endswith("test_contract.py"):
        return not name.endswith(("[structural]", "[marss]"))
    return any(part in path for part in SLOW)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


@pytest.fixture(scope="session")
def shared():
    """The folder of peers' results (`reference/`) and their inputs (`data/`), beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        reason = "the folder ../shared with the peers' reference results is absent"
        if os.environ.get("KALMANAC_REQUIRE_SHARED"):
            pytest.fail(reason)
        pytest.skip(reason)
    return folder


@pytest.fixture
def stand_in(monkeypatch):
    """Put the strict stand-in in CuPy's place; gives its counts of launches, transfers and synchronisations."""
    for name, module in strict_cupy.modules().items():
        monkeypatch.setitem(sys.modules, name, module)
    strict_cupy.counts.clear()
    return strict_cupy.counts


@pytest.fixture
def portable(monkeypatch):
    """Keep every pass off the compiled kernels."""
    monkeypatch.setattr(kernels, "COMPILED_STATES", 0)


def _has_gpu():
    try:
        import cupy
    except ImportError:
        return False
    return cupy.cuda.is_available()


@pytest.fixture(params=["compiled", "portable", "stand_in", *["gpu"] * _has_gpu()])
def on_each_form(request):
    """Keywords that run a method on each kernel form and device in turn, a real GPU included."""
    if request.param in ("portable", "stand_in"):
        request.getfixturevalue(request.param)
    return {"backend": "cupy" if request.param in ("stand_in", "gpu") else "numpy"}
