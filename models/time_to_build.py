"""The benchmark real-business-cycle model, with capital that takes four quarters to build.

The planner starts projects of size `start`. `projects[j]` is finished in j + 1 quarters, and
`omega[j]` is the share of its cost that falls due at that stage. `theta` makes steady-state hours
0.13. Kydland and Prescott (1982), "Time to build and aggregate fluctuations", as in Heer and
Maussner (2009), "Dynamic general equilibrium modeling", section 2.6.2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd

QUARTERS = 4


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    under_way = jnp.append(lag.projects, now.start)
    y = jnp.exp(now.z) * lag.k**p.alpha * now.n ** (1 - p.alpha)
    i = p.omega @ under_way
    return jd.crra((y - i) * (1 - now.n) ** p.theta, p.eta), {
        "k": ((1 - p.delta) * lag.k + under_way[0]) / p.a,
        "projects": under_way[1:] / p.a,
        "y": y,
        "c": y - i,
        "i": i,
        "w": (1 - p.alpha) * y / now.n,
    }


model = jd.Bellman(
    period,
    choices={"start": 0.05, "n": 0.13},
    variables={"k": 3.0, "projects": np.full(QUARTERS - 1, 0.05)},
    discount=lambda lag, now, p: p.beta * p.a ** (1 - p.eta),
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"a": 1.005, "alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0}
    | {"theta": 5.792841, "omega": np.full(QUARTERS, 1 / QUARTERS), "rho": 0.9, "sigma": 0.0072},
)
