"""The recursive competitive equilibrium on v(k, K)."""

import jax
import numpy as np

import jaxdsge as jd
from jaxdsge.models import markup_externality

CLOSED = {"delta": 1.0, "eta": 1.0, "alpha": 0.33, "beta": 0.96, "sigma": 0.002}
K, Z = np.array([0.09, 0.1, 0.11]), 0.002


def test_markups_and_spillovers_match_the_closed_form_with_its_derivative():
    def saving(markup):
        method = jd.ValueIteration(
            {"k": np.linspace(0.085, 0.115, 13)}, shock_nodes=4, interpolation="cubic"
        )
        solution = jd.solve(markup_externality.model, method, CLOSED | {"markup": markup})
        return solution.policy({"K": K}, {"z": Z})["K"]

    level, slope = jax.jit(lambda x: jax.jvp(saving, (x,), (1.0,)))(1.2)
    exact = 0.33 * 0.96 / 1.2 * np.exp(Z) * K**0.43
    np.testing.assert_allclose(level, exact, rtol=1e-4)
    np.testing.assert_allclose(slope, -exact / 1.2, rtol=1e-3)
