"""A New Keynesian economy whose nominal interest rate cannot fall below zero.

Prices are costly to change, as in Rotemberg (1982), "Sticky prices in the United States". A rise in
`patience` lowers the natural rate, and from about four standard deviations the bound binds. Rates
are gross and quarterly. `shadow` is the rate that the Taylor rule asks for.
"""

import jax.numpy as jnp
from jax import Array

import jaxdsge as jd


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    def marginal_adjustment(x: jd.Period) -> Array:
        return x.phi * (x.inflation / x.target - 1) * x.inflation / x.target * x.y / x.c

    discount, rest = p.beta * jnp.exp(now.patience), now.steady_state
    marginal_cost = now.c * now.y**p.nu
    gaps = (now.inflation / p.target) ** p.phi_pi * (now.y / rest.y) ** p.phi_y
    markup_gap = p.epsilon * marginal_cost - (p.epsilon - 1)
    pricing = marginal_adjustment(now) - discount * E(marginal_adjustment)
    return {
        "euler": discount * now.R * E(lambda nxt: now.c / (nxt.c * nxt.inflation)) - 1,
        "phillips": (pricing * now.c / now.y - markup_gap) / p.phi,
        "resources": now.c - now.y * (1 - p.phi / 2 * (now.inflation / p.target - 1) ** 2),
        "taylor": now.shadow - lag.shadow**p.smoothing * (rest.R * gaps) ** (1 - p.smoothing),
        "bound": jd.complement(now.R - 1, now.R - now.shadow),
    }


def steady_state(p: jd.Period) -> dict[str, Array]:
    y, R = (1 - 1 / p.epsilon) ** (1 / (1 + p.nu)), p.target / p.beta
    return {"y": y, "c": y, "inflation": p.target, "R": R, "shadow": R}


model = jd.Model(
    equations,
    variables={"y": 0.9, "c": 0.9, "inflation": 1.005, "R": 1.01, "shadow": 1.01},
    exogenous=lambda p: {"patience": jd.AR1(p.rho, p.sigma)},
    params={
        "beta": 0.995,
        "epsilon": 6.0,
        "nu": 1.0,
        "phi": 100.0,
        "phi_pi": 1.5,
        "phi_y": 0.125,
        "smoothing": 0.5,
        "target": 1.005,
        "rho": 0.8,
        "sigma": 0.0025,
    },
    steady_state=steady_state,
)
method = jd.ExtendedPath(horizon=60)
