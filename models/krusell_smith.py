"""Households who save against unemployment, which is higher in recessions.

Krusell and Smith (1998), "Income and wealth heterogeneity in the macroeconomy". The quarterly
defaults are those of den Haan, Judd and Juillard (2010), "Computational suite of models with
heterogeneous agents": benefits are a share of the wage, paid from a tax on labour.

`params=HEER_MAUSSNER` gives the annual Example 8.3.1 of Heer and Maussner (2009). There the tax
falls on interest too, and benefits are a share of the net wage. The book omits that share: 0.25 is
the one in its section 8.2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd

# Over (bad and unemployed, bad and employed, good and unemployed, good and employed).
_JOINT = np.array(
    [
        [0.525, 0.35, 0.03125, 0.09375],
        [0.038889, 0.836111, 0.002083, 0.122917],
        [0.09375, 0.03125, 0.291667, 0.583333],
        [0.009115, 0.115885, 0.024306, 0.850694],
    ]
)
_BLOCKS = _JOINT.reshape(2, 2, 2, 2).swapaxes(1, 2)


def employment_moves(bad: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The moves [last state, this state] between (unemployed, employed), from those within each.

    When a recession starts nobody finds a job, and when it ends nobody loses one. Unemployment
    goes at once to its new level.
    """
    u_bad, u_good = (moves[1, 0] / (moves[1, 0] + moves[0, 1]) for moves in (bad, good))
    kept, left = (1 - u_bad) / (1 - u_good), u_good / u_bad
    return np.array([[bad, [[left, 1 - left], [0, 1]]], [[[1, 0], [1 - kept, kept]], good]])


HEER_MAUSSNER = {
    "beta": 0.96,
    "delta": 0.1,
    "eta": 1.5,
    "hours": 1.0,
    "replacement": 0.25,
    "income_tax": 1.0,
    "Z": [0.97, 1.03],
    "stay": 0.8,
    "moves": employment_moves(
        np.array([[0.6048, 0.3952], [0.0475, 0.9525]]),
        np.array([[0.0419, 0.9581], [0.0385, 0.9615]]),
    ),
}


def benefit(now: jd.Period, p: jd.Period) -> Array:
    return p.replacement * (1 - p.income_tax * now.tau) * now.w


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    earnings = jnp.where(now.employed == 1, (1 - now.tau) * now.w * p.hours, benefit(now, p))
    c = (1 + (1 - p.income_tax * now.tau) * now.r) * lag.a + earnings - now.a
    return jd.crra(c, p.eta), {"c": c}


def employment(lag: jd.Period, now: jd.Period, p: jd.Period) -> dict[str, jd.MarkovChain]:
    """Blending the four matrices also gives the stationary equilibrium one, at `good` = 0.5."""
    before, after = (jnp.array([1 - x.good, x.good]) for x in (lag, now))
    return {"employed": jd.MarkovChain([0, 1], jnp.einsum("i,j,ijef->ef", before, after, p.moves))}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    labour = p.hours * now.N
    taxed = now.w * labour + p.income_tax * now.r * lag.K
    return {
        "output": now.Y - now.z * lag.K**p.alpha * labour ** (1 - p.alpha),
        "rate": now.r + p.delta - p.alpha * now.Y / lag.K,
        "wage": now.w - (1 - p.alpha) * now.Y / labour,
        "budget": now.tau * taxed - benefit(now, p) * (1 - now.N),
    }


def cycle(p: jd.Period) -> dict[tuple[str, str], jd.MarkovChain]:
    moves = jnp.array([[p.stay, 1 - p.stay], [1 - p.stay, p.stay]])
    return {("z", "good"): jd.MarkovChain(jnp.stack([p.Z, jnp.arange(2.0)], axis=1), moves)}


household = jd.Household(
    period,
    choices={"a": 10.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a},
    idiosyncratic=employment,
)

model = jd.Economy(
    household,
    markets,
    aggregates={"K": "a", "N": "employed", "C": "c"},
    variables={"Y": 3.0, "r": 0.01, "w": 2.0, "tau": 0.01},
    exogenous=cycle,
    params={
        "alpha": 0.36,
        "beta": 0.99,
        "delta": 0.025,
        "eta": 1.0,
        "hours": 1 / 0.9,
        "replacement": 0.15,
        "income_tax": 0.0,
        "Z": [0.99, 1.01],
        "stay": 0.875,
        "moves": _BLOCKS / _BLOCKS.sum(axis=3, keepdims=True),
    },
)

method = jd.KrusellSmith()
