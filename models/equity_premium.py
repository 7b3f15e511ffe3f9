"""Asset prices in a production economy with habits and capital adjustment costs.

Jermann (1998), as set out in Heer and Maussner (2009), section 6.3.4. `equity` is the expected
gross return on shares, `riskless` that on a one-period bond, and `premium` their difference.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    def marginal_utility(c: Array, last_c: Array) -> Array:
        return (c - p.habit * last_c) ** -p.eta

    def ahead(nxt: jd.Period) -> dict[str, Array]:
        payoff = (p.alpha * nxt.y - nxt.i + nxt.q * nxt.k) / now.k
        discount = p.beta * nxt.wealth / now.wealth
        return {
            "marginal_utility": marginal_utility(nxt.c, now.c),
            "payoff": payoff,
            "discount": discount,
            "price": discount * payoff,
        }

    expected = E(ahead)
    rate = now.i / (p.delta * lag.k)
    installed = p.delta * (rate ** (1 - p.zeta) - p.zeta) / (1 - p.zeta)
    habit_cost = p.beta * p.habit * expected["marginal_utility"]
    return {
        "output": now.y - jnp.exp(now.z) * lag.k**p.alpha,
        "resources": now.c + now.i - now.y,
        "capital": now.k / lag.k - (1 - p.delta + installed),
        "investment": rate - now.q ** (1 / p.zeta),
        "wealth": (now.wealth + habit_cost) / marginal_utility(now.c, lag.c) - 1,
        "euler": expected["price"] / now.q - 1,
        "equity": now.equity - expected["payoff"] / now.q,
        "riskless": now.riskless * expected["discount"] - 1,
        "premium": now.premium - (now.equity - now.riskless),
    }


def steady_state(p: jd.Period) -> dict[str, Array | float]:
    k = (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))
    c = k**p.alpha - p.delta * k
    wealth = (1 - p.beta * p.habit) * ((1 - p.habit) * c) ** -p.eta
    return {"k": k, "y": k**p.alpha, "c": c, "i": p.delta * k, "q": 1.0, "wealth": wealth}


model = jd.Model(
    equations,
    variables={
        "k": 44.0,
        "y": 2.8,
        "c": 2.3,
        "i": 0.5,
        "q": 1.0,
        "wealth": 1.0,  # its marginal utility
        "equity": 1.0,
        "riskless": 1.0,
        "premium": 0.0,
    },
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={
        "alpha": 0.27,
        "beta": 0.994,
        "delta": 0.011,
        "eta": 2.0,
        "habit": 0.8,
        "zeta": 1 / 0.23,
        "rho": 0.9,
        "sigma": 0.0072,
    },
    steady_state=steady_state,
)
