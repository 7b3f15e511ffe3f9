"""A small open economy, whose foreign assets have a unit root.

The world interest rate averages the rate at which the country neither saves nor borrows, so a
passing shock moves bonds `b` and consumption for ever, and `bonds` pins the steady state. Capital
is costly to adjust, with the elasticity `zeta`. `theta` makes steady-state hours 0.13. Heer and
Maussner (2009), "Dynamic general equilibrium modeling", section 3.3.2.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    r = (p.a**p.eta / p.beta - 1) * jnp.exp(now.world_rate)
    y = jnp.exp(now.z) * lag.k**p.alpha * now.n ** (1 - p.alpha)
    trade_balance = p.a * now.b - (1 + r) * lag.b
    c = y - now.i - trade_balance
    upkeep = (p.a - 1 + p.delta) * lag.k
    installed = upkeep * (1 + jd.crra(now.i / upkeep, p.zeta))
    utility = jd.crra(c - p.theta * now.n ** (1 + p.nu) / (1 + p.nu), p.eta)
    return utility, {
        "k": ((1 - p.delta) * lag.k + installed) / p.a,
        "y": y,
        "c": c,
        "trade_balance": trade_balance,
        "q": (now.i / upkeep) ** p.zeta,
    }


model = jd.Bellman(
    period,
    choices={"i": 0.048, "n": 0.13, "b": 0.0},
    variables={"k": 3.0},
    discount=lambda lag, now, p: p.beta * p.a ** (1 - p.eta),
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma), "world_rate": jd.AR1(p.rho_r, p.sigma_r)},
    params={"a": 1.005, "alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0, "nu": 5.0}
    | {"theta": 45998.8, "zeta": 1 / 30, "bonds": 0.0}
    | {"rho": 0.9, "sigma": 0.0072, "rho_r": 0.9, "sigma_r": 0.01},
    steady_state=lambda p: {"b": p.bonds},
)
