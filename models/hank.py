"""A New Keynesian economy whose households differ in skill and hold government bonds.

The one-asset model of Auclert, Bardóczy, Rognlie and Straub (2021), "Using the sequence-space
Jacobian to solve and estimate heterogeneous-agent models". Dividends and taxes fall in proportion
to skill. `beta` and `vphi` are calibrated so that r is 0.5% a quarter and output is 1.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    labour = now.e * now.n
    c = (1 + now.r) * lag.a + now.w * labour + now.transfer * now.e - now.a
    effort = p.vphi * now.n ** (1 + 1 / p.frisch) / (1 + 1 / p.frisch)
    return jd.crra(c, p.eta) - effort, {"c": c, "labour": labour}


def skills(lag: jd.Period, now: jd.Period, p: jd.Period) -> dict[str, jd.MarkovChain]:
    """Seven skills with mean one, whose log has persistence `rho_e` and deviation `sd_e`."""
    logs = jd.rouwenhorst(jd.AR1(p.rho_e, p.sd_e * jnp.sqrt(1 - p.rho_e**2)), 7)
    levels, shares = jnp.exp(logs.values), np.array([1, 6, 15, 20, 15, 6, 1]) / 64
    return {"e": jd.MarkovChain(levels / (shares @ levels), logs.transition)}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    inflation, productivity = jnp.log1p(now.pi), jnp.exp(now.z)
    ahead = E(lambda nxt: nxt.Y / now.Y * jnp.log1p(nxt.pi) / (1 + nxt.r))
    adjustment = p.mu / (p.mu - 1) / (2 * p.kappa) * inflation**2 * now.Y
    dividend = now.Y - now.w * now.N - adjustment
    return {
        "output": now.Y - productivity * now.N,
        "phillips": p.kappa * (now.w / productivity - 1 / p.mu) + ahead - inflation,
        "taylor": now.i - p.r_star - p.phi * now.pi - now.m,
        "fisher": (1 + now.r) * (1 + now.pi) - (1 + lag.i),
        "transfer": now.transfer - (dividend - now.r * p.B),
        "bonds": now.A - p.B,
    }


household = jd.Household(
    period,
    choices={"a": 5.0, "n": 1.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a, "hours": now.n},
    idiosyncratic=skills,
)

model = jd.Economy(
    household,
    markets,
    aggregates={"A": "a", "N": "labour", "C": "c"},
    variables={"Y": 1.0, "w": 0.8, "pi": 0.0, "i": 0.005, "r": 0.005, "transfer": 0.1},
    exogenous=lambda p: {"m": jd.AR1(p.rho_m, p.sigma_m), "z": jd.AR1(p.rho_z, p.sigma_z)},
    params={
        "beta": 0.982244,
        "eta": 2.0,
        "frisch": 0.5,
        "vphi": 0.786433,
        "rho_e": 0.966,
        "sd_e": 0.5,
        "B": 5.6,
        "mu": 1.2,
        "kappa": 0.1,
        "phi": 1.5,
        "r_star": 0.005,
        "rho_m": 0.61,
        "sigma_m": 0.0025,
        "rho_z": 0.8,
        "sigma_z": 0.01,
    },
)

method = jd.SequenceSpace(grid={"a": np.geomspace(0.25, 150.25, 500) - 0.25})
