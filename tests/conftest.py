import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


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
