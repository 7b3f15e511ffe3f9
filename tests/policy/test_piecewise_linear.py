"""The piecewise-linear solution, against Dynare's OccBin and against perfect foresight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_to_cuda, assert_replicates, central_difference

import jaxdsge as jd
from jaxdsge._published import policy

MODEL = policy.INVESTMENT_FLOOR


def test_irreversible_investment_agrees_with_dynare():
    assert_replicates(policy.investment_floor)


def test_its_gradient_is_that_of_differences():
    @jax.jit
    def mean_consumption(phi):
        solution = jd.solve(MODEL, jd.PiecewiseLinear(horizon=60), {"phi": phi})

        def mean(size):  # the bound binds on only one of the two paths
            return jd.simulate(solution, shocks={"a": size * jnp.array([3, -1, 1, 0])}).c.mean()

        return jax.vmap(mean)(jnp.array([-1.0, 0.1])).mean()

    slope = jax.grad(mean_consumption)(0.975)
    assert slope == pytest.approx(central_difference(mean_consumption, 0.975), rel=1e-6)
    assert_lowers_to_cuda(jax.grad(mean_consumption), 0.975)


def corridor(lag, now, E, p):
    wanted = 0.5 * lag.i + 1.5 * now.pi + 0.2 * now.x
    real = now.i - E(lambda nxt: nxt.pi) + jnp.where(now.x < -3.0, -0.1 * (now.x + 3.0), 0.0)
    return {
        "demand": now.x - 0.8 * E(lambda nxt: nxt.x) + 0.5 * real - now.d - 0.2 * lag.d,
        "prices": now.pi - 0.9 * E(lambda nxt: nxt.pi) - 0.05 * now.x,
        "rate": now.i - jnp.clip(wanted, -1.0, 1.5),
    }


CORRIDOR = jd.Model(corridor, dict.fromkeys(["x", "pi", "i"], 0.0), {"d": jd.AR1(0.7, 1.0)})


def test_with_several_bounds_a_linear_model_follows_perfect_foresight():
    solution = jd.solve(CORRIDOR, jd.PiecewiseLinear())
    for size, bound in [(-2.5, -1.0), (3.0, 1.5)]:
        response = jd.irf(solution, "d", 60, size)
        assert np.isclose(response.i, bound).sum() > 1 and abs(response.x[0]) > 3
        path = jd.transition(CORRIDOR, 60, shocks={"d": [size]})
        np.testing.assert_allclose(response.x, path.x, atol=1e-8)


def test_a_failure_names_its_period_and_spares_other_members():
    solution = jd.solve(MODEL, jd.PiecewiseLinear(horizon=10))

    def path(size):
        return jd.simulate(solution, shocks={"a": jnp.array([0.0, 0.0, 0.0, size])})

    with pytest.raises(jd.SolveError, match="still binds.*period 3"):
        path(-4.0)
    assert jax.vmap(path)(jnp.array([-4.0, -1.5])).ok.tolist() == [False, True]


def test_a_kink_that_makes_no_regime_is_refused():
    def equations(lag, now, E, p):
        return [now.x - jnp.max(jnp.stack([0.5 * lag.x, now.x - 1]))]

    with pytest.raises(jd.ModelError, match="reduce_max"):
        jd.solve(jd.Model(equations, {"x": 0.0}), jd.PiecewiseLinear())
