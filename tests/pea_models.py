"""A small model for the tests of PEA, and a measure of its errors that is free of the library."""

import jax.numpy as jnp
import numpy as np

import jaxdsge as jd


def _growth(lag, now, E, p):
    def payoff(nxt):
        return nxt.c**-p.eta * (1 - p.delta + p.alpha * jnp.exp(nxt.z) * now.k ** (p.alpha - 1))

    return {
        "resources": now.c + now.k - jnp.exp(now.z) * lag.k**p.alpha - (1 - p.delta) * lag.k,
        "euler": p.beta * now.c**p.eta * E(payoff) - 1,
    }


GROWTH = jd.Model(
    _growth,
    {"k": 1.0, "c": 0.5},
    lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    {"alpha": 0.3, "beta": 0.95, "delta": 1.0, "eta": 1.0, "rho": 0.9, "sigma": 0.01},
)
PARTIAL = {"delta": 0.1, "eta": 2.0}


def growth_errors(solution, width=0.05, z=0.03):
    """Absolute Euler errors along a diagonal through the steady state."""
    p = {name: float(value) for name, value in solution.params.items()}
    steps = np.linspace(-1, 1, 7)[:, None] * np.ones(7)
    now = solution.policy({"k": solution.steady_state.k * (1 + width * steps)}, {"z": z * steps})
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    k, z = np.asarray(now.k), p["rho"] * z * steps + p["sigma"] * nodes
    growth = np.asarray(solution.policy({"k": k}, {"z": z}).c) / np.asarray(now.c)
    payoff = growth ** -p["eta"] * (1 - p["delta"] + p["alpha"] * np.exp(z) * k ** (p["alpha"] - 1))
    return np.abs(p["beta"] * payoff @ weights / weights.sum() - 1)
