"""Seventy generations who choose their hours under individual and aggregate productivity risk.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 10.2.2. Households work
for 45 years. The pension is the share `zeta` of the net earnings of `usual_hours`: the same for
all, or with `linked=1` in proportion to the permanent type. It is net of today's tax, where the
book's is net of the steady state's. Households forecast both capital and labour. The book does not
print `efficiency`. This is a stand-in, so the numbers differ from its own. Pass your 45 values in
`params=`.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import _ages

AGES, WORKING = 70, 45


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    labour = now.type * now.luck * jnp.pad(p.efficiency, (0, AGES - WORKING))[now.age] * now.n
    claim = (now.age >= WORKING) * (1 + p.linked * (now.type - 1))
    income = now.r * lag.k + now.w * labour + claim * now.b
    c = lag.k + income - now.tau * now.w * labour - now.k
    composite = c**p.gamma * (1 - now.n) ** (1 - p.gamma)
    return jd.crra(composite, p.eta), {"c": c, "labour": labour, "income": income}


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    return {
        "output": now.Y - now.A * lag.K**p.alpha * now.N ** (1 - p.alpha),
        "rate": now.r + p.delta - p.alpha * now.Y / lag.K,
        "wage": now.w - (1 - p.alpha) * now.Y / now.N,
        "pension": now.b - p.zeta * (1 - now.tau) * now.w * p.usual_hours,
        "contributions": now.tau * now.w * now.N - now.b * (1 - WORKING / AGES),
    }


def two_states(values: Array, stay: Array) -> jd.MarkovChain:
    return jd.MarkovChain(values, jnp.array([[stay, 1 - stay], [1 - stay, stay]]), [0.5, 0.5])


household = jd.Household(
    period,
    choices={"k": 1.0, "n": 0.3},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.k, "hours": now.n},
    idiosyncratic=lambda lag, now, p: {
        "type": jd.MarkovChain([0.57, 1.43], np.eye(2), [0.5, 0.5]),
        "luck": two_states(p.luck_levels, p.luck_stays),
    },
    ages=AGES,
)

model = jd.Economy(
    household,
    markets,
    aggregates={"K": "k", "N": "labour", "C": "c"},
    variables={"Y": 0.35, "r": 0.03, "w": 1.2, "b": 0.1, "tau": 0.1, "N": 0.2},
    exogenous=lambda p: {"A": two_states(p.A_levels, p.A_stays)},
    params={
        "alpha": 0.35,
        "beta": 0.99,
        "delta": 0.08,
        "eta": 2.0,
        "gamma": 0.28,
        "zeta": 0.3,
        "usual_hours": 0.3,
        "linked": 0.0,
        "luck_levels": [0.727, 1.273],
        "luck_stays": 0.98,
        "A_levels": [0.98, 1.02],
        "A_stays": 2 / 3,
        "efficiency": _ages.efficiency(WORKING),
    },
)

method = jd.KrusellSmith(grid={"k": 12 * np.linspace(0, 1, 50) ** 2})
