"""An ageing economy: 75 cohorts of two skill types, with mortality, taxes and pensions.

`jd.transition(model, periods=300, values={"growth": 0.0})` stops the growth in births. Arrays run
over (age, type). Totals are per head, and divided by technology. `mass` is the size of each cohort
relative to the newborn. The government takes the savings of those who die.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 9.3. The book does not
print `survival`, `efficiency`, `alpha`, `delta`, `progress` or the shares of the types. These are
stand-ins, so the numbers differ from its figures. Pass your own in `params=`: 74 chances of
reaching the next age, and 45 efficiencies.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import _ages

AGES, WORKING = 75, 45


def leisure(x: jd.Period) -> Array:
    return 1 - jnp.pad(x.n, ((0, AGES - WORKING), (0, 0)))


def utility(x: jd.Period, p: jd.Period) -> Array:
    """In one period, by age and type. Its discount factor is `discount(p)`."""
    return jd.crra(x.c**p.gamma * leisure(x) ** (1 - p.gamma), p.eta)


def discount(p: jd.Period) -> Array:
    """From each age to the next."""
    return p.beta * p.survival * (1 + p.progress) ** (p.gamma * (1 - p.eta))


def log_marginal_utility(x: jd.Period) -> Array:
    log_c = jnp.log(x.c)
    return (1 - x.eta) * (x.gamma * log_c + (1 - x.gamma) * jnp.log(leisure(x))) - log_c


def gross_return(x: jd.Period) -> Array:
    return 1 + (1 - x.tau_r) * x.r


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    people, savers = now.mass / now.mass.sum(), lag.mass[:-1] / (1 + p.growth) / now.mass.sum()
    shares = p.shares / p.shares.sum()
    capital = savers @ lag.k @ shares
    bequests = gross_return(now) * (savers * (1 - lag.survival)) @ lag.k @ shares
    productivity = jnp.outer(p.efficiency, p.skills)
    net_wage = (1 - p.tau_w - now.tau_b) * now.w
    pension = p.zeta * net_wage * p.skills
    income = jnp.vstack([net_wage * productivity * now.n, jnp.tile(pension, (AGES - WORKING, 1))])
    wealth = gross_return(now) * jnp.pad(lag.k, ((1, 0), (0, 0)))
    saving = (1 + p.progress) * jnp.pad(now.k, ((0, 1), (0, 0)))
    value_of_time = (1 - p.gamma) / p.gamma * now.c[:WORKING] / (1 - now.n)
    future = E(lambda nxt: gross_return(nxt) * jnp.exp(log_marginal_utility(nxt)[1:]))
    patience = discount(p)[:, None] / (1 + p.progress)
    taxes = p.tau_w * now.w * now.L + p.tau_r * now.r * capital
    return {
        "ageing": now.mass - jnp.append(1, lag.mass[:-1] * lag.survival / (1 + p.growth)),
        "budget": now.c + saving - wealth - income - now.transfer,
        "euler": jnp.log(patience * future) - log_marginal_utility(now)[:-1],
        "hours": jd.complement(now.n, 1 - net_wage * productivity / value_of_time),
        "workers": now.workers - people[:WORKING].sum(),
        "labour": now.L - people[:WORKING] @ (productivity * now.n) @ shares,
        "capital": now.K - capital,
        "consumption": now.C - people @ now.c @ shares,
        "investment": now.I - people @ saving @ shares + (1 - p.delta) * capital,
        "output": now.Y - capital**p.alpha * now.L ** (1 - p.alpha),
        "wage": now.w - (1 - p.alpha) * now.Y / now.L,
        "rate": now.r + p.delta - p.alpha * now.Y / capital,
        "government": p.spending * now.Y + now.transfer - taxes - bequests,
        "pensions": now.tau_b * now.w * now.L - (1 - now.workers) * pension @ shares,
    }


model = jd.Model(
    equations,
    variables={
        "k": np.full((AGES - 1, 2), 0.8),
        "c": np.full((AGES, 2), 0.2),
        "n": np.full((WORKING, 2), 0.3),
        "mass": np.linspace(1.0, 0.1, AGES),
        **{"K": 0.8, "L": 0.25, "Y": 0.4, "C": 0.2, "I": 0.1, "workers": 0.8},
        **{"w": 1.1, "r": 0.07, "transfer": 0.02, "tau_b": 0.08},
    },
    params={
        "alpha": 0.35,
        "beta": 0.99,
        "delta": 0.08,
        "eta": 2.0,
        "gamma": 0.32,
        "growth": 0.011,
        "progress": 0.02,
        "spending": 0.195,
        "tau_r": 0.429,
        "tau_w": 0.248,
        "zeta": 0.15,
        "skills": [0.57, 1.43],
        "shares": [0.5, 0.5],
        "survival": _ages.survival(AGES),
        "efficiency": _ages.efficiency(WORKING),
    },
    limits={"survival": (0, 1)}
    | dict.fromkeys(["efficiency", "skills", "shares", "c"], (0, np.inf)),
)
