"""The stochastic growth model, with fixed labour.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 1.3 and Table 1.1.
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
    choices={"k": 40.0},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0, "rho": 0.9, "sigma": 0.0072},
    steady_state=lambda p: {"k": (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))},
)
