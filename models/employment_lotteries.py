"""Indivisible labour when utility is not separable in consumption and leisure.

A share `n` of households works a `shift` of fixed length. Insurance equates marginal utilities, so
for eta > 1 the employed consume more than the idle; eta = 1 is the model `hansen` with
B = -A log(1 - shift) / shift. The planner chooses the total paid to the idle, `insurance`, since
utility is concave in that and `n`. Hansen and Prescott (1995), "Recursive methods for computing
equilibria of business cycle models", section 2. The paper has no calibration: this one is
illustrative.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    h = now.n * p.shift
    y = jnp.exp(now.z) * lag.k**p.theta * h ** (1 - p.theta)
    i = now.k - (1 - p.delta) * lag.k
    c_idle, c_employed = now.insurance / (1 - now.n), (y - i - now.insurance) / now.n
    employed = jd.crra(c_employed * (1 - p.shift) ** p.A, p.eta)
    utility = now.n * employed + (1 - now.n) * jd.crra(c_idle, p.eta)
    return utility, {"y": y, "c": y - i, "i": i, "h": h, "c_employed": c_employed, "c_idle": c_idle}


model = jd.Bellman(
    period,
    choices={"k": 11.0, "n": 0.55, "insurance": 0.3},
    discount="beta",
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={"theta": 0.36, "delta": 0.025, "beta": 0.99, "eta": 1.5, "A": 2.0, "shift": 0.53}
    | {"rho": 0.95, "sigma": 0.00717},
)
