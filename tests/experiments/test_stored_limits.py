"""The command names a damaged file of its own, and a size that cannot fit."""

from pathlib import Path

import pytest

RUN = "run", "data=nile", "model=structural", "tracking=none", "output=out"


@pytest.mark.parametrize("content", [b"", b'{"loglik": -63', b"[1]", b"\xff"])
def test_a_damaged_result_is_named_and_can_be_replaced(content, kalmanac):
    kalmanac(*RUN)
    Path("out/result.json").write_bytes(content)
    assert "missing or damaged" in " ".join(kalmanac(*RUN, code=1).err.split())
    kalmanac(*RUN, "overwrite=true")


def test_chains_that_cannot_fit_are_refused_before_the_fit(kalmanac):
    shown = kalmanac(*RUN, "fit.posterior.chains=100000", "fit.posterior.draws=10000000", code=1)
    assert "100,000 chains of 10,000,000 draws" in shown.err and not Path("out").exists()
