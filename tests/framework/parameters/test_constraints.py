import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kalmanac as km
from kalmanac.parameters import constraints as c
from kalmanac.parameters.affine import Affine
from kalmanac.parameters.space import ParameterSpace
from support.dense import assert_close, central_difference

BLOCK_SYMMETRIC = np.array([[0, 1, 2, 2], [1, 0, 2, 2], [2, 2, 3, 4], [2, 2, 4, 3]])
CONSTRAINTS = [
    (c.Square(), 3),
    (c.Logarithmic(), 2),
    (c.Interval(-1.0, 4.0), 2),
    (c.HalfLine(2.0, -1), 2),
    (c.Polynomial(), 4),
    (c.Polynomial(-1), 3),
    (c.Cholesky(3), 6),
    (c.SharedCovariance(BLOCK_SYMMETRIC), 5),
    (c.Rotated(np.array([1.0, 2.0]), np.array([[1.0, 3.0], [0.0, 0.5]])), 2),
]


@pytest.mark.parametrize(("constraint", "size"), CONSTRAINTS)
@settings(max_examples=20, derandomize=True, deadline=None)
@given(seed=st.integers(0, 10**6))
def test_any_coordinates_give_valid_values_that_can_be_released_and_differentiated(constraint, size, seed):
    x, direction, gradient = np.random.default_rng(seed).normal(size=(3, 2, size))
    values = constraint.constrain(x)
    assert constraint.fault(values[0]) is None
    assert_close(constraint.constrain(constraint.release(values)), values, 1e-8)
    slope = central_difference(lambda point: (gradient * constraint.constrain(point)).sum(), x, direction)
    assert (constraint.pull_back(x, gradient) * direction).sum() == pytest.approx(slope, rel=1e-6, abs=1e-8)


def test_polynomials_have_their_roots_outside_the_unit_circle():
    for coefficients in c.Polynomial().constrain(np.random.default_rng(0).normal(size=(50, 5))):
        assert np.abs(np.roots([1, *-coefficients])).max() < 1


def test_only_patterns_that_squaring_preserves_are_shared_covariances():
    assert c.SharedCovariance.suits(BLOCK_SYMMETRIC)
    assert not c.SharedCovariance.suits(np.array([[0, 1, -1], [1, 0, 1], [-1, 1, 0]]))
    assert not c.SharedCovariance.suits(np.array([[0, 1, 1], [1, 2, 1], [1, 1, 3]]))


def test_an_affine_map_equals_its_dense_matrix():
    rng = np.random.default_rng(0)
    cells, params, coefficients = [0, 0, 3, 5, 2], [1, 2, 2, 1, 3], rng.normal(size=5)
    affine, dense = Affine(rng.normal(size=(2, 3)), cells, params, coefficients), np.zeros((6, 4))
    dense[cells, params] = coefficients
    values, gradient = rng.normal(size=(2, 4)), rng.normal(size=(2, 2, 3))
    assert_close(affine.value(values), affine.fixed + (values @ dense.T).reshape(2, 2, 3))
    assert_close(affine.adjoint(gradient), gradient.reshape(2, 6) @ dense[:, 1:])
    assert_close(affine.nearest(affine.value(values)), values[:, 1:])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ar": [0.5, 0.1]}, r"No value was given for noise\.\(a,a\)"),
        ({"ar.3": 0.1}, "no parameter 'ar.3'. Did you mean"),
        ({"ar": 0.5}, "needs 2 number"),
        ({"ar": [0.9, 0.9], "noise": np.eye(2)}, "must be stationary"),
        ({"ar": [0, 0], "noise": [[1, 2], [2, 1]]}, "positive semi-definite"),
        ({"ar": [0, 0], "noise": [[1, 0.5], [0, 1]]}, "symmetric"),
        ([0.5, 0.1], "dict or Series"),
    ],
)
def test_bad_values_are_refused_by_name(given, message):
    space = ParameterSpace()
    space.add("ar", [1, 2], c.Polynomial())
    space.add_covariance("noise", "ab")
    with pytest.raises(km.KalmanacError, match=message):
        space.read(given)
