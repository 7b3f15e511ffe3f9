"""The tape that evaluates large models agrees with straight-line code, derivatives included."""

import jax
import numpy as np
import pytest
from support import assert_lowers_to_cuda

from jaxdsge._files.mod import program
from jaxdsge._files.mod.expressions import TWO, apply, compute, constant, parameter, variable

X = [variable(name) for name in "xyz"]
P = [parameter(name) for name in "ab"]
POINT = np.array([0.7, -1.3, 0.0, 2.0, 0.4])


def roots():
    (x, y, z), (a, b) = X, P
    shared = apply("exp", x * y) / (a + b)
    return [
        a * (x - y / b) - apply("log", a) + constant(3),
        -(shared + shared * apply("^", x, b)) - x,
        apply("^", y, a) + apply("^", z, a) + apply("^", z - x, TWO),
        apply("max", x, y) * apply("abs", y) + apply("erfc", z) * apply("<", y, x),
        b,
    ]


@pytest.fixture(params=[0, 1000], ids=["tape", "unrolled"])
def function(request, monkeypatch):
    monkeypatch.setattr(program, "MOST_UNROLLED", request.param)
    compiled = program.compile_model(roots(), X, P)
    return lambda point: compiled(point[:3], list(point[3:]))


def in_numpy(point):
    return np.array(compute(roots(), dict(zip(X + P, point, strict=True))))


def test_values_and_two_derivatives(function):
    def with_slopes(point):
        return function(point), jax.jacrev(function)(point), jax.hessian(function)(point)

    value, slopes, curvature = jax.jit(with_slopes)(POINT)
    np.testing.assert_allclose(value, in_numpy(POINT), rtol=1e-14)
    for i in (0, 1, 2, 4):  # a negative number has no power near 2
        step = 1e-4 * np.eye(5)[i]
        up, down = in_numpy(POINT + step), in_numpy(POINT - step)
        np.testing.assert_allclose(slopes[:, i], (up - down) / 2e-4, rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(curvature[:, i, i], (up + down - 2 * value) / 1e-8, 1e-5, 1e-6)
    assert_lowers_to_cuda(function, POINT)


def test_nan_stays_in_its_own_equation(function):
    value = jax.jit(function)(POINT * np.array([-1, 1, 1, 1, 1]))
    assert np.isnan(value).tolist() == [False, True, False, False, False]
