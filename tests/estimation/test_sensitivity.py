"""`sensitivity`, against the closed form of the Brock-Mirman model."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd

ALPHA, BETA, RHO = 0.3, 0.95, 0.9


def equations(lag, now, E, p):
    return {
        "resources": now.c + now.k - jnp.exp(now.z) * lag.k**p.alpha,
        "euler": 1 - p.beta * E(lambda nxt: now.c / nxt.c * p.alpha * (nxt.c + nxt.k) / now.k),
    }


model = jd.Model(
    equations,
    variables={"k": 0.2, "c": 0.4},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma * p.weights.sum())},
    params={"alpha": ALPHA, "beta": BETA, "rho": RHO, "sigma": 0.01, "weights": [0.25, 0.75]},
)


def test_steady_state():
    with pytest.warns(jd.SolveWarning, match=r"identify rho, sigma, weights\[0\], weights\[1\]:"):
        table = jd.sensitivity(model)
    k = (ALPHA * BETA) ** (1 / (1 - ALPHA))
    np.testing.assert_allclose(table.levels["k"], k)
    np.testing.assert_allclose(table["k"]["beta"], 1 / (1 - ALPHA))
    np.testing.assert_allclose(table["k"]["alpha"], (1 + ALPHA * np.log(k)) / (1 - ALPHA))
    np.testing.assert_allclose(table.derivatives["k"]["beta"], k / BETA / (1 - ALPHA))
    assert np.isnan(table["z"]["rho"]) and table["c"]["rho"] == 0
    assert table.to_frame().shape == (3, 6) and "Elasticities" in repr(table)
    assert len(table.plot().axes) == 3


def test_any_function_of_a_solution():
    def targets(solution):
        found = jd.moments(solution)
        return {"std": {"z": found.std["z"]}, "persistence": found.autocorr["z"]}

    with pytest.warns(jd.SolveWarning, match=r"identify sigma, weights\[0\], weights\[1\]:"):
        table = jd.sensitivity(model, targets, free=["rho", "sigma", "weights"])
    np.testing.assert_allclose(table["std.z"]["rho"], RHO**2 / (1 - RHO**2))
    np.testing.assert_allclose(table["std.z"]["weights"], [0.25, 0.75])
    np.testing.assert_allclose(table["persistence"]["rho"], 1)


def test_bad_input():
    with pytest.raises(jd.ModelError, match="Unknown parameter 'delta'"):
        jd.sensitivity(model, free=["delta"])
    with pytest.raises(jd.SolveError):
        jd.sensitivity(model, params={"beta": -1.0})
