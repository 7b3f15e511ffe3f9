"""The least-squares kernel, against NumPy."""

import jax
import numpy as np
from hypothesis import given, strategies as st

from jaxdsge.kernels import _regression


@jax.jit
def regress(X, weights, ridge, y):
    design = _regression.design(X, weights, ridge)
    return design.fit(y), design.rank


@given(st.integers(0, 10**6), st.sampled_from([0.0, 1e-6, 1.0]))
def test_weights_and_ridge_whatever_the_units(seed, ridge):
    generator = np.random.default_rng(seed)
    X, y, w = generator.normal(size=(30, 5)), generator.normal(size=(30, 2)), generator.random(30)
    units, gram = 10.0 ** generator.integers(-9, 9, 5), X.T * w @ X
    expected = np.linalg.solve(gram + ridge * np.diag(np.diag(gram)), X.T * w @ y)
    found, rank = regress(X * units, w, ridge, y)
    np.testing.assert_allclose(found * units[:, None], expected, atol=1e-11)
    assert rank == 5


def test_nearly_collinear_columns_beat_the_normal_equations():
    X, b = np.vander(np.linspace(0.95, 1.05, 30), 5), np.arange(10.0).reshape(5, 2)
    assert np.linalg.cond(X) > 1e7
    np.testing.assert_allclose(regress(X, np.ones(30), 0.0, X @ b)[0], b, atol=1e-6)


def test_repeated_columns_and_unused_rows():
    X = np.random.default_rng(0).normal(size=(30, 5))
    X[:, 4], X[:, 3], X[0] = 2 * X[:, 0], 0.0, np.nan
    y = np.nan_to_num(X[:, :2])
    found, rank = regress(X, (np.arange(30) > 0) * 1.0, 0.0, y)
    assert rank == 3
    np.testing.assert_allclose(X[1:] @ found, y[1:], atol=1e-12)
