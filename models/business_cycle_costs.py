"""Unemployment over the business cycle, when borrowing costs more than saving pays.

İmrohoroğlu (1989), "Cost of business cycles with indivisibilities and liquidity constraints", as
in Heer and Maussner (2009), section 8.4.1. Prices are fixed and a period is six weeks. `limit=0`
is the storage economy, and `moves=WITHOUT_CYCLES` removes the cycle. The return has a kink at zero
wealth, so the households are solved by value iteration.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd

# (employed, boom) in each state. The printed rows are rescaled to sum to one.
STATES = np.array([[1, 1], [0, 1], [1, 0], [0, 0]])
_PRINTED = np.array(
    [
        [0.9141, 0.0234, 0.0587, 0.0038],
        [0.5625, 0.3750, 0.0269, 0.0356],
        [0.0608, 0.0016, 0.8813, 0.0563],
        [0.0375, 0.0250, 0.4031, 0.5344],
    ]
)
WITH_CYCLES = _PRINTED / _PRINTED.sum(axis=1, keepdims=True)
WITHOUT_CYCLES = np.kron(np.full((2, 2), 0.5), [[0.9565, 0.0435], [0.5, 0.5]])


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    interest = p.r_borrow * jnp.minimum(lag.a, 0.0) + p.r_lend * jnp.maximum(lag.a, 0.0)
    c = lag.a + interest + jnp.where(now.employed == 1, 1.0, p.theta) - now.a
    utility = jd.crra(c, p.eta)
    debt, deposit = jnp.maximum(-now.a, 0.0), jnp.maximum(now.a, 0.0)
    return utility, {"c": c, "utility": utility, "debt": debt, "deposit": deposit}


def cost(with_cycles: Array, without: Array, eta: float) -> Array:
    """The share by which consumption must rise under cycles to match the mean utility U without."""
    if eta == 1:
        return jnp.expm1(without - with_cycles)
    return ((1 + (1 - eta) * without) / (1 + (1 - eta) * with_cycles)) ** (1 / (1 - eta)) - 1


household = jd.Household(
    period,
    choices={"a": 1.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a - p.limit},
    idiosyncratic=lambda lag, now, p: {("employed", "boom"): jd.MarkovChain(STATES, p.moves)},
)

model = jd.Economy(
    household,
    aggregates={"A": "a", "C": "c", "U": "utility", "borrowed": "debt", "saved": "deposit"},
    params={
        "beta": 0.995,
        "eta": 1.5,
        "theta": 0.25,
        "r_borrow": 0.01,
        "r_lend": 0.0,
        "limit": -8.0,
        "moves": WITH_CYCLES,
    },
)

method = jd.Stationary(grid={"a": np.linspace(-8, 8, 641)})
