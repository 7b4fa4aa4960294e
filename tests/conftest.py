import os
import re
import sys
from pathlib import Path

import pytest

from kalmanac_backends import kernels
from support import strict_cupy

os.environ.setdefault("MPLBACKEND", "Agg")

SLOW = re.compile(
    r"tests/(backends/|compatibility/|test_docs|test_dependencies|test_architecture)"
    r"|tests/experiments/(?!test_config|test_published_files)"
    r"|test_contract.py::(?!.*\[(structural|marss)\])"
    r"|/test_(\w*reference|calibration|quantiles|posterior|pixel\w*|idem\w*|fields|em|exploration|on_a_cluster"
    r"|changed_code|large_text|laplace|gpu_counts|registries|structure_of_models|splits|scaled_scores).py"
)
"""The tests that `--quick` leaves out: those of clusters, fields, sampling, the peers' results and each kernel form."""


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    if config.getoption("--quick"):
        config.hook.pytest_deselected(items=[item for item in items if SLOW.search(item.nodeid)])
        items[:] = [item for item in items if not SLOW.search(item.nodeid)]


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
