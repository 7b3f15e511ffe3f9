"""A growth economy with several steady states, caused by a subsidy that only rich economies pay.

After Baxter (1991), section 3.3, which prints no schedule. Here the share of output that a firm
keeps rises smoothly from `poor` to `rich` as aggregate capital passes `threshold`. The tax or
subsidy is settled lump sum. Where the economy ends up depends on where it starts. Near the
threshold expectations decide, so the policy jumps there, and the solution is one of several.
"""

import jax
import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    kept = p.poor + (p.rich - p.poor) * jax.nn.sigmoid((lag.K - p.threshold) / p.width)
    y = now.A * lag.k**p.alpha
    c = kept * y + (1 - kept) * now.A * lag.K**p.alpha + (1 - p.delta) * lag.k - now.k
    return jnp.log(c), {"y": y, "c": c}


model = jd.Bellman(
    period,
    choices={"k": 1.5},
    discount="beta",
    aggregates={"K": "k"},
    exogenous=lambda p: {"A": jd.MarkovChain(jnp.array([p.low, p.high]), jnp.full((2, 2), 0.5))},
    params={
        "alpha": 0.33,
        "beta": 0.95,
        "delta": 0.1,
        "poor": 0.55,
        "rich": 1.3,
        "threshold": 2.8,
        "width": 0.4,
        "low": 0.98,
        "high": 1.02,
    },
)
method = jd.TimeIteration(grid={"k": jnp.linspace(0.5, 6.0, 221)}, interpolation="linear")
