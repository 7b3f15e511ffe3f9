"""Stochastic growth with investment that cannot be negative.

Heer and Maussner (2009), sections 4.3.1, 5.3.1 and 6.3.2. With sigma = 0.05 the constraint binds
in deep recessions; with 0.0072 it never does. Solutions hold its multiplier as `irreversible`.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.k**p.alpha
    i = now.k - (1 - p.delta) * lag.k
    return jd.crra(y - i, p.eta), {"y": y, "c": y - i, "i": i}


model = jd.Bellman(
    period,
    choices={"k": 44.0},
    discount="beta",
    constraints=lambda lag, now, p: {"irreversible": now.i},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0, "rho": 0.9, "sigma": 0.05},
)
