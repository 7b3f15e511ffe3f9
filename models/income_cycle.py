"""The income distribution over the business cycle, with five skills and cyclical unemployment.

Castañeda, Díaz-Giménez and Ríos-Rull (1998), as in Heer and Maussner (2009), section 8.4.2. A
period is an eighth of a year. `z` is productivity times the effect of hours, so `w` is the pay of
a job at skill one. `mobility=np.eye(5)` makes skills permanent.

The book reassigns households so that each skill keeps a fifth of them. Here the shares follow from
`mobility`. Its capital stock of 219 does not follow from its calibration, which gives about 140.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import krusell_smith

SKILLS = np.array([0.509, 0.787, 1.0, 1.29, 2.081])
# By skill, in bad and in good times. A spell of unemployment lasts 14 or 10 weeks.
EMPLOYMENT = np.array(
    [[0.8232, 0.8612], [0.8854, 0.9246], [0.9024, 0.9376], [0.9081, 0.9399], [0.9125, 0.9375]]
)
FINDING = np.array([6 / 14, 6 / 10])
FIVE_YEAR_MOBILITY = np.array(
    [
        [0.58, 0.28, 0.09, 0.03, 0.02],
        [0.22, 0.44, 0.22, 0.08, 0.03],
        [0.10, 0.15, 0.43, 0.23, 0.09],
        [0.06, 0.09, 0.18, 0.46, 0.21],
        [0.06, 0.02, 0.06, 0.21, 0.65],
    ]
)


def matrix_root(moves: np.ndarray, n: int) -> np.ndarray:
    """The n-th root of a transition matrix, with its few negative entries set to zero."""
    roots, vectors = np.linalg.eig(moves / moves.sum(axis=1, keepdims=True))
    root = np.maximum((vectors * (roots + 0j) ** (1 / n) @ np.linalg.inv(vectors)).real, 0)
    return root / root.sum(axis=1, keepdims=True)


def jobs(employment: np.ndarray) -> np.ndarray:
    """One skill's moves [last state, this state] between (unemployed, employed)."""
    losing = FINDING * (1 - employment) / employment
    within = [np.array([[1 - f, f], [s, 1 - s]]) for f, s in zip(FINDING, losing, strict=True)]
    return krusell_smith.employment_moves(*within)


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    earnings = jnp.where(now.employed == 1, now.w * now.skill, now.home)
    income = earnings + now.r * lag.a
    c = lag.a + income - now.a
    return jd.crra(c, p.eta), {
        "c": c,
        "earnings": earnings,
        "income": income,
        "labour": now.employed * now.skill,
    }


def risks(lag: jd.Period, now: jd.Period, p: jd.Period) -> dict[tuple[str, str], jd.MarkovChain]:
    """The chance of a job depends on last period's skill, and on both periods' aggregate state."""
    before, after = (jnp.array([1 - x.good, x.good]) for x in (lag, now))
    moves = jnp.einsum("b,a,ibaef,ij->iejf", before, after, p.jobs, p.mobility)
    states = np.stack([np.repeat(SKILLS, 2), np.tile([0, 1], 5)], axis=1)
    shares = np.tile([0.02, 0.18], 5)
    return {("skill", "employed"): jd.MarkovChain(states, moves.reshape(10, 10), shares)}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    return {
        "output": now.Y - now.z * lag.K**p.alpha * now.N ** (1 - p.alpha),
        "rate": now.r + p.delta - p.alpha * now.Y / lag.K,
        "wage": now.w - (1 - p.alpha) * now.Y / now.N,
        "home": now.home - p.home_share * (1 - p.alpha) * now.steady_state.Y,
    }


def cycle(p: jd.Period) -> dict[tuple[str, str], jd.MarkovChain]:
    moves = jnp.array([[p.stay, 1 - p.stay], [1 - p.stay, p.stay]])
    return {("z", "good"): jd.MarkovChain(jnp.stack([p.Z, jnp.arange(2.0)], axis=1), moves)}


household = jd.Household(
    period,
    choices={"a": 100.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a},
    idiosyncratic=risks,
)

model = jd.Economy(
    household,
    markets,
    aggregates={"K": "a", "N": "labour", "C": "c"},
    variables={"Y": 6.0, "r": 0.004, "w": 3.5, "home": 1.0},
    exogenous=cycle,
    params={
        "alpha": 0.375,
        "beta": 0.96 ** (1 / 8),
        "delta": 1 - 0.9 ** (1 / 8),
        "eta": 1.5,
        "home_share": 0.25,
        "Z": [0.913, 1.0],
        "stay": 0.9722,
        "jobs": np.array([jobs(employment) for employment in EMPLOYMENT]),
        "mobility": matrix_root(FIVE_YEAR_MOBILITY, 40),
    },
)

method = jd.KrusellSmith(grid={"a": 3000 * np.linspace(0, 1, 150) ** 3})
