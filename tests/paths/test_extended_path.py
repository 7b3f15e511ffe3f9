"""The extended path, against closed forms and a path stacked by hand."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from support import assert_replicates

import jaxdsge as jd
from jaxdsge._published import paths
from jaxdsge.models import ramsey, zero_lower_bound


@pytest.mark.parametrize("name", ["ramsey_paths", "extended_path"])
def test_it_replicates(name):
    assert_replicates(getattr(paths, name))


def stacked_by_hand(patience, periods=50):
    """Output and the interest rate of the library's model, by SciPy."""
    rest_y, rest_R = (5 / 6) ** 0.5, 1.005 / 0.995
    discount = 0.995 * np.exp(patience * 0.8 ** np.arange(periods))

    def unpack(x):
        y, gap, shadow = x.reshape(3, periods)
        return np.append(y, rest_y), np.append(gap, 1.0), shadow

    def residuals(x):
        y, gap, shadow = unpack(x)
        c = y * (1 - 50 * (gap - 1) ** 2)
        cost, rule = 100 * (gap - 1) * gap * y / c, rest_R * gap**1.5 * (y / rest_y) ** 0.125
        euler = discount * np.maximum(shadow, 1) * c[:-1] / (c[1:] * 1.005 * gap[1:]) - 1
        pricing = (cost[:-1] - discount * cost[1:]) * (c / y)[:-1] - (6 * c * y - 5)[:-1]
        taylor = shadow - np.sqrt(np.append(rest_R, shadow[:-1]) * rule[:-1])
        return np.concatenate([euler, pricing / 100, taylor])

    y, _, shadow = unpack(root(residuals, np.repeat([rest_y, 1.0, rest_R], periods), tol=1e-12).x)
    return y[0], max(shadow[0], 1)


def test_the_zero_lower_bound_binds_after_a_large_shock():
    solution, shocks = jd.solve(zero_lower_bound.model, zero_lower_bound.method), [0.002, 0.018]
    found = solution.policy({"shadow": 1.005 / 0.995}, {"patience": np.array(shocks)})
    assert_allclose(np.c_[found["y"], found["R"]], list(map(stacked_by_hand, shocks)), rtol=1e-7)
    assert found["R"][0] > 1.005
    assert found["R"][1] == pytest.approx(1, abs=1e-12)
    with pytest.raises(jd.SolveError, match="no feasible path"):
        solution.policy({"shadow": -1.0}, {"patience": np.array(shocks)})


def test_a_short_horizon_is_refused():
    with pytest.raises(jd.SolveError, match="horizon of 5 periods is too short.*Raise `horizon`"):
        jd.solve(ramsey.model, jd.ExtendedPath(horizon=5))


def test_its_gradient_is_that_of_the_closed_form():
    def equations(lag, now, E, p):
        c = lag.k**0.3 - now.k
        return [p.beta * c * E(lambda nxt: 0.3 * now.k**-0.7 / (now.k**0.3 - nxt.k)) - 1]

    model = jd.Model(equations, {"k": 0.2}, params={"beta": 0.95})

    @jax.grad
    def slope(beta):
        return jd.solve(model, jd.ExtendedPath(20), {"beta": beta}).policy({"k": 0.01})["k"]

    assert_allclose(jax.jit(slope)(0.95), 0.3 * 0.01**0.3, rtol=1e-9)
