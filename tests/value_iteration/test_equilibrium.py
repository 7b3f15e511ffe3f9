"""The recursive competitive equilibrium on v(k, K)."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdsge as jd
from jaxdsge.models import markup_externality

CLOSED = {"delta": 1.0, "eta": 1.0, "alpha": 0.33, "beta": 0.96}
K, Z = np.array([0.09, 0.1, 0.11]), 0.02


def test_markups_and_spillovers_match_the_closed_form_with_its_derivative():
    def saving(markup):
        method = jd.ValueIteration(shock_nodes=7, interpolation="cubic")
        solution = jd.solve(markup_externality.model, method, CLOSED | {"markup": markup})
        return solution.policy({"K": K}, {"z": Z})["K"]

    level, slope = jax.jit(lambda x: jax.jvp(saving, (x,), (1.0,)))(1.2)
    exact = 0.33 * 0.96 / 1.2 * np.exp(Z) * K**0.43
    np.testing.assert_allclose(level, exact, rtol=1e-5)
    np.testing.assert_allclose(slope, -exact / 1.2, rtol=1e-4)


def test_one_household_on_a_grid_follows_its_own_rule():
    """With log utility and full depreciation, k' = αβ K^(α - 1) k."""

    def period(lag, now, p):
        return jnp.log(0.3 * lag.K**-0.7 * lag.k + 0.7 * lag.K**0.3 - now.k)

    model = jd.Bellman(period, {"k": 0.2}, 0.9, aggregates={"K": "k"})
    grid = {"k": np.linspace(0.05, 0.3, 251), "K": np.linspace(0.12, 0.19, 15)}
    solution = jd.solve(model, jd.ValueIteration(grid))
    k, crowd = np.array([[0.12], [0.15], [0.19]]), np.array([0.135, 0.15, 0.17])
    found = solution.policy({"k": k, "K": crowd})
    np.testing.assert_allclose(found["K"], 0.27 * crowd**0.3 + 0 * k, rtol=1e-4)
    np.testing.assert_allclose(found["k"], 0.27 * crowd**-0.7 * k, atol=1.5e-3)
