"""Stochastic growth with Epstein-Zin utility, which parts risk aversion from substitution.

`gamma` is risk aversion and `psi` the elasticity of intertemporal substitution; neither may be
exactly one. With gamma = 1 / psi the allocation is that of `stochastic_growth`. Risk aversion
first matters at second order, and the equity premium first moves at third. Epstein and Zin (1989),
"Substitution, risk aversion, and the temporal behavior of consumption and asset returns".
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    power = 1 - 1 / p.psi
    certain = now.v * E(lambda nxt: (nxt.v / now.v) ** (1 - p.gamma)) ** (1 / (1 - p.gamma))

    def discount(nxt: jd.Period) -> Array:
        return p.beta * (nxt.c / now.c) ** (power - 1) * (nxt.v / certain) ** (1 - power - p.gamma)

    def payoff(nxt: jd.Period) -> Array:
        return 1 - p.delta + p.alpha * nxt.y / now.k

    return {
        "output": now.y - jnp.exp(now.z) * lag.k**p.alpha,
        "resources": now.c + now.k - now.y - (1 - p.delta) * lag.k,
        "utility": (1 - p.beta) * (now.c / now.v) ** power
        + p.beta * (certain / now.v) ** power
        - 1,
        "euler": E(lambda nxt: discount(nxt) * payoff(nxt)) - 1,
        "bond": now.rate * E(discount) - 1,
        "premium": now.premium - (E(payoff) - now.rate),
    }


def steady_state(p: jd.Period) -> dict[str, Array]:
    k = (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))
    c = k**p.alpha - p.delta * k
    return {"k": k, "y": k**p.alpha, "c": c, "v": c, "rate": 1 / p.beta, "premium": 0 * k}


model = jd.Model(
    equations,
    variables={"k": 44.0, "y": 2.8, "c": 2.3, "v": 2.3, "rate": 1.0, "premium": 0.0},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={
        "alpha": 0.27,
        "beta": 0.994,
        "delta": 0.011,
        "gamma": 40.0,
        "psi": 0.5,
        "rho": 0.9,
        "sigma": 0.0072,
    },
    steady_state=steady_state,
)
method = jd.Perturbation(order=3)
