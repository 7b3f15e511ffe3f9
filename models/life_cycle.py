"""Life cycles with risky earnings and mortality, a borrowing limit, and pay-as-you-go pensions.

Households work for 40 years and are retired for up to 20. The pension is the share `zeta` of a
worker's mean net earnings. The government consumes the savings of those who die, `G`. Totals are
per head, and the goods market, Y = C + G + I, clears by itself.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 10.1, after Huggett
(1996). The book does not print `survival` or `efficiency`. These are stand-ins, so the numbers
differ from its own. Pass yours in `params=`: 59 chances of reaching the next age, and 40
efficiencies.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

import jaxdsge as jd
from jaxdsge.models import _ages

AGES, WORKING = 60, 40


def productivity(lag: jd.Period, now: jd.Period, p: jd.Period) -> dict[str, jd.MarkovChain]:
    """An AR(1) in logs, on nine points within two standard deviations of the newborn's."""
    entry, innovation = jnp.sqrt(p.entry_variance), jnp.sqrt(p.variance)
    width = 2 * entry * jnp.sqrt(1 - p.rho**2) / innovation
    chain = jd.tauchen(jd.AR1(p.rho, innovation), 9, width)
    below = ndtr((chain.values[1:] + chain.values[:-1]) / 2 / entry)
    newborn = jnp.diff(below, prepend=0.0, append=1.0)
    return {"e": jd.MarkovChain(jnp.exp(chain.values), chain.transition, initial=newborn)}


def period(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple[Array, dict[str, Array]]:
    retired = now.age >= WORKING
    labour = p.hours * now.e * jnp.pad(p.efficiency, (0, AGES - WORKING))[now.age]
    c = (1 + now.r) * lag.k + (1 - now.tau) * now.w * labour + retired * now.b - now.k
    return jd.crra(c, p.eta), {
        "c": c,
        "labour": labour,
        "bequest": (1 - jnp.append(p.survival, 0)[now.age]) * now.k,
        "retired": retired,
        "newborn": now.age == 0,
    }


def markets(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    crowding = (1 + p.growth) * lag.births / now.births  # today's population over yesterday's
    capital = lag.K / crowding
    return {
        "output": now.Y - capital**p.alpha * now.N ** (1 - p.alpha),
        "rate": now.r + p.delta - p.alpha * now.Y / capital,
        "wage": now.w - (1 - p.alpha) * now.Y / now.N,
        "pension": now.b - p.zeta * (1 - now.tau) * now.w * now.N / (1 - now.retirees),
        "contributions": now.tau * now.w * now.N - now.b * now.retirees,
        "spending": now.G - (1 + now.r) * lag.bequests / crowding,
        "investment": now.I - now.K + (1 - p.delta) * capital,
    }


household = jd.Household(
    period,
    choices={"k": 3.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.k},
    idiosyncratic=productivity,
    ages=AGES,
    survival="survival",
    growth="growth",
)

model = jd.Economy(
    household,
    markets,
    aggregates={
        "K": "k",
        "N": "labour",
        "C": "c",
        "bequests": "bequest",
        "retirees": "retired",
        "births": "newborn",
    },
    variables={"Y": 0.6, "I": 0.15, "G": 0.02, "r": 0.02, "w": 1.5, "b": 0.14, "tau": 0.1},
    params={
        "alpha": 0.36,
        "beta": 1.011,
        "delta": 0.06,
        "eta": 1.5,
        "growth": 0.0,
        "hours": 0.3,
        "zeta": 0.3,
        "rho": 0.96,
        "variance": 0.045,
        "entry_variance": 0.38,
        "survival": _ages.survival(AGES),
        "efficiency": _ages.efficiency(WORKING),
    },
)

method = jd.Stationary(grid={"k": 40 * np.linspace(0, 1, 500) ** 2})
