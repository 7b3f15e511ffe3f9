"""Aiyagari's economy: households save in capital against risky wages, with productivity shocks.

Aiyagari (1994), "Uninsured idiosyncratic risk and aggregate saving". The quarterly calibration is
that of the Krusell-Smith example in Auclert, Bardóczy, Rognlie and Straub (2021), "Using the
sequence-space Jacobian to solve and estimate heterogeneous-agent models": r is 1% and Y is 1.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    c = (1 + now.r) * lag.a + now.w * now.e - now.a
    return jd.crra(c, p.eta), {"c": c}


def skills(lag: jd.Period, now: jd.Period, p: jd.Period) -> dict[str, jd.MarkovChain]:
    """Seven skills with mean one, whose log has persistence `rho_e` and deviation `sd_e`."""
    logs = jd.rouwenhorst(jd.AR1(p.rho_e, p.sd_e * jnp.sqrt(1 - p.rho_e**2)), 7)
    levels, shares = jnp.exp(logs.values), np.array([1, 6, 15, 20, 15, 6, 1]) / 64
    return {"e": jd.MarkovChain(levels / (shares @ levels), logs.transition)}


def firms(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    return {
        "output": now.Y - p.Z * jnp.exp(now.z) * lag.K**p.alpha,
        "rate": now.r + p.delta - p.alpha * now.Y / lag.K,
        "wage": now.w - (1 - p.alpha) * now.Y,
    }


household = jd.Household(
    period,
    choices={"a": 3.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a - p.limit},
    idiosyncratic=skills,
)

model = jd.Economy(
    household,
    firms,
    aggregates={"K": "a", "C": "c"},
    variables={"Y": 1.0, "r": 0.005, "w": 1.0},
    exogenous=lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    params={
        "alpha": 0.11,
        "beta": 0.98195,
        "delta": 0.025,
        "eta": 1.0,
        "limit": 0.0,
        "rho_e": 0.966,
        "sd_e": 0.5,
        "Z": 0.88165,
        "rho": 0.8,
        "sigma": 0.01,
    },
)

method = jd.SequenceSpace(grid={"a": np.geomspace(0.25, 200.25, 500) - 0.25})
