"""Overlapping generations: 60 cohorts who work, save and retire on a pay-as-you-go pension.

Arrays run over age. `k[j]` is what cohort j saves for its next age; the oldest save nothing, and
the newborn own nothing. The pension is the share `zeta` of a worker's mean net earnings.
Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 9.1.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd

PARAMS = {
    "alpha": 0.3,
    "beta": 0.99,
    "delta": 0.1,
    "eta": 2.0,
    "gamma": 2.0,
    "psi": 0.001,
    "zeta": 0.3,
}
LIMITS = {"c": (0, np.inf), "n": (0, 1)}


def by_age(hours: Array, ages: int) -> Array:
    """Workers' hours, and zero for the retired."""
    return jnp.pad(hours, (0, ages - len(hours)))


def utility(x: jd.Period, p: jd.Period) -> Array:
    """Each cohort's utility in one period."""
    return jd.crra((x.c + p.psi) * (1 - by_age(x.n, len(x.c))) ** p.gamma, p.eta)


def log_marginal_utility(x: jd.Period) -> Array:
    leisure = 1 - by_age(x.n, len(x.c))
    return -x.eta * jnp.log(x.c + x.psi) + x.gamma * (1 - x.eta) * jnp.log(leisure)


def markets(
    lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period, tfp: Array | float = 1.0
) -> dict[str, Array]:
    """Every condition but the rule for pensions. The goods market then clears by itself."""
    ages, working = len(now.c), len(now.n)
    capital, net_wage = lag.k.sum() / ages, (1 - now.tau) * now.w
    income = jnp.concatenate([net_wage * now.n, jnp.full(ages - working, now.b)])
    future = E(lambda nxt: (1 + nxt.r) * jnp.exp(log_marginal_utility(nxt)[1:]))
    return {
        "budget": now.c + jnp.append(now.k, 0) - (1 + now.r) * jnp.append(0, lag.k) - income,
        "euler": jnp.log(p.beta * future) - log_marginal_utility(now)[:-1],
        "hours": p.gamma * (now.c[:working] + p.psi) - net_wage * (1 - now.n),
        "saving": now.K - now.k.sum() / ages,
        "labour": now.N - now.n.sum() / ages,
        "consumption": now.C - now.c.mean(),
        "investment": now.I - now.K + (1 - p.delta) * capital,
        "output": now.Y - tfp * capital**p.alpha * now.N ** (1 - p.alpha),
        "wage": now.w - (1 - p.alpha) * now.Y / now.N,
        "rate": now.r + p.delta - p.alpha * now.Y / capital,
        "contributions": now.tau * now.w * now.N - (1 - working / ages) * now.b,
    }


def pension(x: jd.Period) -> Array:
    return x.zeta * (1 - x.tau) * x.w * x.n.mean()


def equations(lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period) -> dict[str, Array]:
    return markets(lag, now, E, p) | {"pension": now.b - pension(now)}


def guesses(working: int, retired: int, params: dict[str, float]) -> dict[str, np.ndarray | float]:
    """A start for the steady state: flat lives, at the interest rate that would keep them so."""
    alpha, delta, r = params["alpha"], params["delta"], 1 / params["beta"] - 1
    ages, ratio = working + retired, (alpha / (r + delta)) ** (1 / (1 - alpha))
    N = 0.35 * working / ages
    K, Y, w = ratio * N, ratio**alpha * N, (1 - alpha) * ratio**alpha
    profiles = {"k": np.full(ages - 1, K), "c": np.full(ages, 0.7 * Y), "n": np.full(working, 0.35)}
    totals = {"K": K, "N": N, "Y": Y, "C": 0.7 * Y, "I": 0.3 * Y}
    return profiles | totals | {"w": w, "r": r, "tau": 0.1, "b": 0.1 * w}


def build(working: int, retired: int, **params: float) -> jd.Model:
    """The economy with these numbers of working and retired cohorts."""
    params = PARAMS | params
    return jd.Model(equations, guesses(working, retired, params), params=params, limits=LIMITS)


model = build(working=40, retired=20)
