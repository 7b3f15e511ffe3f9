"""The benchmark real-business-cycle model, with growth and a choice of hours.

Variables are divided by labour-augmenting technology, which grows by the factor `a`. The weight
of leisure, `theta`, makes steady-state hours 0.13; `jd.calibrate` finds it for other parameters.
Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 1.5 and Table 1.1.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.k**p.alpha * now.n ** (1 - p.alpha)
    i = p.a * now.k - (1 - p.delta) * lag.k
    c = y - i
    utility = jd.crra(c * (1 - now.n) ** p.theta, p.eta)
    return utility, {"y": y, "c": c, "i": i, "w": (1 - p.alpha) * y / now.n}


model = jd.Bellman(
    period,
    choices={"k": 3.0, "n": 0.13},
    discount=lambda lag, now, p: p.beta * p.a ** (1 - p.eta),
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={
        "a": 1.005,
        "alpha": 0.27,
        "beta": 0.994,
        "delta": 0.011,
        "eta": 2.0,
        "theta": 5.810966,
        "rho": 0.9,
        "sigma": 0.0072,
    },
)
