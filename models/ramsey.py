"""The deterministic Ramsey growth model.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 1.2 and Table 1.1.
"""

from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = lag.k**p.alpha
    c = y + (1 - p.delta) * lag.k - now.k
    return jd.crra(c, p.eta), {"y": y, "c": c}


model = jd.Bellman(
    period,
    choices={"k": 40.0},
    discount="beta",
    params={"alpha": 0.27, "beta": 0.994, "delta": 0.011, "eta": 2.0},
    steady_state=lambda p: {"k": (p.alpha / (1 / p.beta - 1 + p.delta)) ** (1 / (1 - p.alpha))},
)
