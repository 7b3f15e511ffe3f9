"""Huggett's exchange economy, in which households lend to each other up to a credit limit.

Huggett (1993), "The risk-free rate in heterogeneous-agent incomplete-insurance economies", as in
Heer and Maussner (2009), section 7.3.1. A bond costs q and pays one. There are six periods a year.
"""

from jax import Array

import jaxdsge as jd


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    c = lag.a + now.e - now.q * now.a
    return jd.crra(c, p.eta), {"c": c}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    return {"credit": now.A, "rate": now.r - (1 / now.q - 1)}


household = jd.Household(
    period,
    choices={"a": 0.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a - p.limit},
    idiosyncratic=lambda lag, now, p: {"e": jd.MarkovChain(p.endowments, p.moves)},
)

model = jd.Economy(
    household,
    markets,
    aggregates={"A": "a", "C": "c"},
    variables={"q": 1.0, "r": 0.0},
    params={
        "beta": 0.99322,
        "eta": 1.5,
        "limit": -2.0,
        "endowments": [1.0, 0.1],
        "moves": [[0.925, 0.075], [0.5, 0.5]],
    },
)

method = jd.Stationary()
