"""A competitive economy with taxes on labour and capital, and government purchases.

The household takes the aggregates K and H, and so prices and its transfer, as given. The tax rates
and purchases are random, as in McGrattan's model in Ritter (1995), "An outsider's guide to real
business cycle modeling". With constant rates and no purchases this is section 4.1 of Hansen and
Prescott (1995), "Recursive methods for computing equilibria of business cycle models". Labour is
indivisible at gamma = 0, and leisure enters in logs at 1. The fiscal numbers are illustrative.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    y = jnp.exp(now.z) * lag.K**p.theta * now.H ** (1 - p.theta)
    w, r = (1 - p.theta) * y / now.H, p.theta * y / lag.K - p.delta
    transfer = now.labour_tax * w * now.H + now.capital_tax * r * lag.K - now.purchases
    income = (1 - now.labour_tax) * w * now.h + (1 - now.capital_tax) * r * lag.k + transfer
    c = income + lag.k - now.k
    i = now.k - (1 - p.delta) * lag.k
    utility = jd.crra(c, 1.0) + p.B * jd.crra(1 - now.h, p.gamma)
    return utility, {"y": y, "c": c, "i": i, "w": w, "r": r, "transfer": transfer}


model = jd.Bellman(
    period,
    choices={"k": 9.0, "h": 0.27},
    aggregates={"K": "k", "H": "h"},
    discount="beta",
    exogenous=lambda p: {
        "z": jd.AR1(p.rho, p.sigma),
        "labour_tax": jd.AR1(p.rho_fiscal, p.sigma_h, mean=p.tau_h),
        "capital_tax": jd.AR1(p.rho_fiscal, p.sigma_k, mean=p.tau_k),
        "purchases": jd.AR1(p.rho_fiscal, p.sigma_g, mean=p.g),
    },
    params={"theta": 0.36, "delta": 0.025, "beta": 0.99, "B": 2.85, "gamma": 0.0}
    | {"rho": 0.95, "sigma": 0.00717, "tau_h": 0.25, "tau_k": 0.4, "g": 0.15}
    | {"rho_fiscal": 0.95, "sigma_h": 0.004, "sigma_k": 0.008, "sigma_g": 0.002},
)
