"""Whatever is written in the cells of a MARSS model, it either works or raises a KalmanacError."""

from contextlib import suppress

import numpy as np
import pytest

import kalmanac as km
from kalmanac.errors import ModelError
from kalmanac.models.marss.expressions import parse
from support.fuzzing import marss_letter

pytestmark = pytest.mark.filterwarnings("ignore")

Y = np.random.default_rng(0).normal(size=(12, 2)).cumsum(axis=0)
DESIGN = {"f": np.zeros((2, 1)), "D": np.ones((2, 1))}


@pytest.mark.parametrize("letter", ["B", "U", "Q", "Z", "A", "R", "x0", "V0", "G", "H", "L"])
def test_random_cells(letter):
    rng = np.random.default_rng(0)
    for _ in range(60):
        with suppress(km.KalmanacError):
            km.MARSS(**{letter: marss_letter(rng, letter)}).fit(Y, max_iter=1)


@pytest.mark.parametrize(
    ("letters", "message"),
    [
        ({"A": DESIGN | {"names": 0}}, "names of A must be a list"),
        ({"Z": {"groups": 0.5}}, "groups of Z must be a list"),
        ({"Z": [["a+b", "1e308*a+1e308*a"], [0, 1]]}, r"Cell \[1, 2\] of Z has a coefficient too large"),
        ({"U": {"f": [0, 0], "D": [[1e308, 1], [1, 1]]}}, "U multiplies a parameter by a number that is too large"),
        ({"G": {"cells": np.diag([1e308, 1]), "left": np.diag([1e308, 1])}}, r"Cell \[1, 1\] of G is not a finite"),
        ({"U": [[10**400], [0]]}, r"Cell \[1, 1\] of U is not a finite number"),
        ({"x0": DESIGN | {"D": [[10**400], [0]]}}, "D must be a matrix"),
    ],
)
def test_cells_that_cannot_be_used_are_named(letters, message):
    with pytest.raises(ModelError, match=message):
        km.MARSS(**letters).fit(Y)


def test_a_loading_that_overflows_the_score_gives_no_converged_fit():
    with suppress(km.KalmanacError):
        assert not km.MARSS(H=[[1, 1e308], [0, 1]]).fit(Y, max_iter=1).converged


def test_a_long_cell_is_read_without_backtracking():
    """Each would take the square of its length in steps."""
    assert parse(" " * 200_000 + "?") is None
    assert parse(name := "1" * 200_000 + "a") == (0.0, ((name, 1.0),))
