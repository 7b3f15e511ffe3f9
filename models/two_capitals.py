"""Growth with physical and human capital, on a grid of nine million states.

Human capital is costly to adjust. The technology is that of Mankiw, Romer and Weil (1992), "A
contribution to the empirics of economic growth". The calibration is illustrative.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.k**p.alpha * lag.h**p.gamma
    i = now.k + now.h - (1 - p.delta) * (lag.k + lag.h)
    c = y - i - p.phi / 2 * (now.h - lag.h) ** 2
    return jd.crra(c, 2.0), {"y": y, "c": c, "i": i}


model = jd.Bellman(
    period,
    choices={"k": 2.2, "h": 1.3},
    discount="beta",
    exogenous=lambda p: {"z": jd.rouwenhorst(jd.AR1(p.rho, p.sigma), 9)},
    params={
        "alpha": 0.25,
        "gamma": 0.15,
        "beta": 0.96,
        "delta": 0.1,
        "phi": 1.0,
        "rho": 0.9,
        "sigma": 0.02,
    },
)

method = jd.ValueIteration(grid={"k": np.linspace(1, 3.5, 1000), "h": np.linspace(0.6, 2, 1000)})
