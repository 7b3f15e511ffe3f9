"""Households with risky wages who choose their hours, under income and consumption taxes.

Heer and Trede (2003), as in Heer and Maussner (2009), section 7.3.2. The consumption tax balances
the budget. Spending is `G` plus a share `g` of output, so a reform can hold either fixed.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd

# The first state is unemployment. The printed last row sums to 1.0001, so rows are rescaled.
PRODUCTIVITY = np.array([0.0, 0.4476, 0.7851, 1.0544, 1.7129])
MOVES = np.array(
    [
        [0.35, 0.65, 0.0, 0.0, 0.0],
        [0.08, 0.6751, 0.1702, 0.0364, 0.0383],
        [0.08, 0.1651, 0.5162, 0.2003, 0.0384],
        [0.08, 0.0422, 0.1995, 0.5224, 0.1559],
        [0.08, 0.0371, 0.0345, 0.1606, 0.6879],
    ]
)


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    labour = now.e * now.n
    income = (1 - p.tau_y) * (now.r * lag.k + now.w * labour) + jnp.where(now.e == 0, now.b, 0.0)
    c = (lag.k + income - now.k) / (1 + now.tau_c)
    low_paid = now.e == PRODUCTIVITY[1]
    return jd.crra(c, p.eta) + p.gamma0 * jd.crra(1 - now.n, p.gamma1), {
        "c": c,
        "labour": labour,
        "unemployed": now.e == 0,
        "low_paid": low_paid,
        "low_paid_labour": low_paid * labour,
    }


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    revenue = p.tau_y * (now.Y - p.delta * lag.K) + now.tau_c * now.C
    return {
        "output": now.Y - lag.K**p.alpha * now.N ** (1 - p.alpha),
        "rate": now.r + p.delta - p.alpha * now.Y / lag.K,
        "wage": now.w - (1 - p.alpha) * now.Y / now.N,
        "benefit": now.b - p.replacement * now.w * now.N_low / now.L,
        "budget": revenue - p.G - p.g * now.Y - now.b * now.U,
    }


household = jd.Household(
    period,
    choices={"k": 3.0, "n": 0.3},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.k, "hours": now.n},
    idiosyncratic={"e": jd.MarkovChain(PRODUCTIVITY, MOVES / MOVES.sum(axis=1, keepdims=True))},
)

model = jd.Economy(
    household,
    markets,
    aggregates={
        "K": "k",
        "N": "labour",
        "C": "c",
        "H": "n",
        "U": "unemployed",
        "L": "low_paid",
        "N_low": "low_paid_labour",
    },
    variables={"Y": 0.6, "r": 0.03, "w": 1.5, "b": 0.1, "tau_c": 0.15},
    params={
        "alpha": 0.36,
        "beta": 0.96,
        "delta": 0.04,
        "eta": 2.0,
        "gamma0": 0.13,
        "gamma1": 10.0,
        "tau_y": 0.174,
        "g": 0.196,
        "G": 0.0,
        "replacement": 0.52,
    },
)

method = jd.Stationary(grid={"k": 40 * np.linspace(0, 1, 300) ** 2})
