"""The sixty cohorts of `models.cohorts`, declared as a `Household`, without risk and with it."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.models import cohorts

MOVES, NEWBORN = np.array([[0.7, 0.3], [0.2, 0.8]]), np.array([0.9, 0.1])


def period(lag, now, p):
    labour = (now.age < 40) * now.e * now.n
    c = (1 + now.r) * lag.k + (1 - now.tau) * now.w * labour + (now.age >= 40) * now.b - now.k
    weight = jnp.exp(p.gamma * jnp.log(1 - now.n))  # a square would reward hours above one
    return jd.crra((c + p.psi) * weight, p.eta), {"c": c, "labour": labour}


def markets(lag, now, E, p):
    return {
        "rate": now.r + p.delta - p.alpha * (now.N / lag.K) ** (1 - p.alpha),
        "wage": now.w - (1 - p.alpha) * (lag.K / now.N) ** p.alpha,
        "pension": now.b - p.zeta * (1 - now.tau) * now.w * 1.5 * now.N,
        "contributions": now.tau * now.w * now.N - now.b / 3,
    }


ECONOMY = jd.Economy(
    jd.Household(
        period,
        choices={"k": 1.0, "n": 0.3},
        discount="beta",
        constraints=lambda lag, now, p: {"borrowing": now.k, "hours": now.n},
        idiosyncratic=lambda lag, now, p: {"e": jd.MarkovChain(p.levels, MOVES, NEWBORN)},
        ages=60,
    ),
    markets,
    aggregates={"K": "k", "N": "labour"},
    variables={"r": 0.02, "w": 1.0, "b": 0.1, "tau": 0.1},
    params=cohorts.PARAMS | {"levels": [1.0, 1.0]},
)


def solve(top, **params):
    method = jd.Stationary(grid={"k": top * np.linspace(0, 1, 200) ** 1.5})
    return jd.solve(ECONOMY, method, params=params)


def test_both_declarations_give_one_equilibrium():
    """Choices are linear in wealth but for the step into retirement, so the grid errs little."""
    solution = solve(2.6)
    steady, means = jd.steady_state(cohorts.model), jd.by_age(solution)
    for name, value in solution.steady_state.items():
        assert_allclose(value, steady[name], rtol=5e-5)
    assert_allclose(means.c, steady.c, rtol=5e-5)
    assert_allclose(means.k, np.append(steady.k, 0), atol=5e-5)
    assert_allclose(means.n, np.append(steady.n, np.zeros(20)), atol=5e-5)


def test_corners_in_hours_and_assets():
    solution = solve(8.0, levels=[0.4, 1.4])
    steady, people = jax.tree.map(np.asarray, (solution.steady_state, solution.distribution))
    mass, c, leisure = people.mass, people.c + 0.001, 1 - people.n
    assert_allclose(mass[0, :, 0] / mass[0].sum(), NEWBORN)
    assert not people.n[40:].any()
    assert mass[:40][people.n[:40] == 0].sum() > 0.01
    assert mass[:40][people.k[:40] == 0].sum() > 0.01

    wage = (1 - steady.tau) * steady.w * people.e * (people.age < 40)
    assert_allclose(np.minimum(people.n, 1 - wage * leisure / (2 * c)), 0, atol=1e-8)

    grid, marginal, errors = people.lag_k[0, 0], (c * leisure) ** -2, np.zeros_like(mass)
    for age, state in np.ndindex(59, 2):
        saved = people.k[age, state]
        later = MOVES[state] @ [np.interp(saved, grid, x) for x in marginal[age + 1]]
        errors[age, state] = np.minimum(
            saved, 1 - 0.99 * (1 + steady.r) * later / marginal[age, state]
        )
    assert (mass * np.abs(errors)).sum() < 1e-3  # this check interpolates too
