"""A competitive economy with markups and knowledge spillovers, which no planner's problem solves.

Households rent out capital at the marginal product over the markup, and receive wages and
profits. Output is e^z k^alpha K^spillover. With delta = eta = 1 the equilibrium is
K' = (alpha beta / markup) e^z K^(alpha + spillover). After Greenwood and Huffman (1995).
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.K ** (p.alpha + p.spillover)
    r = p.alpha * y / lag.K / p.markup
    wages_and_profits = y - r * lag.K
    c = (1 + r - p.delta) * lag.k + wages_and_profits - now.k
    return jd.crra(c, p.eta), {"y": y, "c": c, "r": r}


model = jd.Bellman(
    period,
    choices={"k": 0.5},
    discount="beta",
    aggregates={"K": "k"},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={
        "alpha": 0.33,
        "beta": 0.96,
        "delta": 0.08,
        "eta": 2.0,
        "markup": 1.2,
        "spillover": 0.1,
        "rho": 0.8,
        "sigma": 0.02,
    },
)
