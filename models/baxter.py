"""A growth economy with an output tax that depends on a firm's size relative to the average.

Baxter (1991), "Approximating suboptimal dynamic equilibria", sections 3.1 and 3.2. A firm keeps
the share M (k/K)^-phi of its output, and the tax is rebated. With delta = 1 the equilibrium is
k' = beta M (alpha - phi) A k^alpha.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = now.A * lag.k**p.alpha
    kept = p.M * (lag.k / lag.K) ** -p.phi
    rebate = (1 - p.M) * now.A * lag.K**p.alpha
    c = kept * y + rebate + (1 - p.delta) * lag.k - now.k
    return jnp.log(c), {"y": y, "c": c}


model = jd.Bellman(
    period,
    choices={"k": 1.0},
    discount="beta",
    aggregates={"K": "k"},
    exogenous=lambda p: {"A": jd.MarkovChain(jnp.array([p.low, p.high]), jnp.full((2, 2), 0.5))},
    params={"alpha": 0.33, "beta": 0.95, "delta": 0.1, "M": 0.7, "phi": 0.0, "low": 1, "high": 1.2},
)
method = jd.TimeIteration()
