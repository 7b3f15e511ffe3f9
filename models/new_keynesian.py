"""A business-cycle model with Calvo prices, and money that saves transaction costs.

A share `phi` of firms cannot reset its price, and fixed costs absorb steady-state profits. Price
setting enters by its log-linear Phillips curve, which also covers perfect competition (markup = 1,
phi = 0), so solve it to first order. `gamma` and `theta` make the velocity of money 0.84 and hours
0.13. Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 2.6.3.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    def friction(t: jd.Period) -> Array:
        """Transaction costs for each unit of consumption."""
        return p.gamma * (t.c / t.m) ** p.kappa

    def wealth(t: jd.Period) -> Array:
        """The marginal utility of wealth."""
        marginal = t.c**-p.eta * (1 - t.n) ** (p.theta * (1 - p.eta))
        return marginal / (1 + (1 + p.kappa) * friction(t))

    def gap(t: jd.Period) -> Array:
        return jnp.log(t.inflation * p.a / p.mu)

    discount = p.beta * p.a**-p.eta
    on_capital = E(lambda nxt: discount * wealth(nxt) * (1 - p.delta + nxt.r)) / wealth(now)
    on_money = E(lambda nxt: discount * wealth(nxt) / nxt.inflation) / wealth(now)
    gross = jnp.exp(now.z) * lag.k**p.alpha * now.n ** (1 - p.alpha)
    pressure = (1 - p.phi) * (1 - p.phi * discount) * jnp.log(p.markup * now.cost)
    return {
        "capital": on_capital - 1,
        "money_demand": on_money + p.kappa * friction(now) * now.c / now.m - 1,
        "labour_supply": now.w * (1 - now.n)
        - p.theta * now.c * (1 + (1 + p.kappa) * friction(now)),
        "wage": now.w - now.cost * (1 - p.alpha) * gross / now.n,
        "rent": now.r - now.cost * p.alpha * gross / lag.k,
        "phillips_curve": p.phi * (gap(now) - discount * E(gap)) - pressure,
        "output": now.y - gross + (p.markup - 1) * now.steady_state.y,
        "investment": now.i - p.a * now.k + (1 - p.delta) * lag.k,
        "resources": now.y - now.i - (1 + friction(now)) * now.c,
        "money_supply": now.m - p.mu * jnp.exp(now.money_growth) * lag.m / (p.a * now.inflation),
    }


model = jd.Model(
    equations,
    variables={"y": 0.24, "c": 0.2, "i": 0.04, "k": 2.4, "n": 0.13, "w": 1.3, "r": 0.027}
    | {"cost": 0.83, "m": 0.24, "inflation": 1.01},
    exogenous=lambda p: {
        "z": jd.AR1(p.rho, p.sigma),
        "money_growth": jd.AR1(p.rho_mu, p.sigma_mu),
    },
    params={"a": 1.005, "alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0}
    | {"theta": 5.627278, "gamma": 0.0176578, "kappa": 4.0, "phi": 0.25, "markup": 1.2}
    | {"rho": 0.9, "sigma": 0.0072, "mu": 1.0167, "rho_mu": 0.0, "sigma_mu": 0.0173},
)
