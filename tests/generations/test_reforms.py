"""Gradients and transitions of a small life cycle with risk, growth and inherited wealth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import central_difference

import jaxdsge as jd

PARAMS = {
    "beta": 1.02,
    "growth": 0.05,
    "tau": 0.1,
    "survival": np.linspace(0.99, 0.7, 7),
    "efficiency": np.array([0.5, 1.0, 1.3, 1.3, 1.0, 0.0, 0.0, 0.0]),
}
METHOD = jd.Stationary(grid={"a": 5 * np.linspace(0, 1, 100) ** 2}, tolerance=1e-12)


def period(lag, now, p):
    labour, retired = p.efficiency[now.age] * now.e, now.age >= 5
    income = (1 - p.tau) * now.w * labour + retired * now.pension + now.inheritance
    c = (1 + now.r) * lag.a + income - now.a
    bequest = (1 - jnp.append(p.survival, 0)[now.age]) * now.a
    return jd.crra(c, 1.0), {"c": c, "labour": labour, "bequest": bequest, "retired": retired}


def markets(lag, now, E, p):
    capital, bequests = lag.K / (1 + p.growth), lag.B / (1 + p.growth)
    return {
        "output": now.Y - capital**0.3 * now.N**0.7,
        "rate": now.r + 0.3 - 0.3 * now.Y / capital,
        "wage": now.w - 0.7 * now.Y / now.N,
        "pensions": now.pension * now.R - p.tau * now.w * now.N,
        "bequests": now.inheritance - (1 + now.r) * bequests,
    }


ECONOMY = jd.Economy(
    jd.Household(
        period,
        choices={"a": 0.5},
        discount="beta",
        constraints=lambda lag, now, p: {"borrowing": now.a},
        idiosyncratic={"e": jd.MarkovChain([0.5, 1.5], [[0.7, 0.3], [0.2, 0.8]], [0.9, 0.1])},
        ages=8,
        survival="survival",
        growth="growth",
    ),
    markets,
    aggregates={"K": "a", "N": "labour", "C": "c", "B": "bequest", "R": "retired"},
    variables={"Y": 0.6, "r": 0.1, "w": 0.6, "pension": 0.1, "inheritance": 0.05},
    params=PARAMS,
)


def facts(change):
    """Capital, the Gini of wealth and the newborn's welfare, after a `change` in parameters."""
    params = {name: PARAMS[name] + change[i] for i, name in enumerate(["beta", "tau", "growth"])}
    params["survival"] = jnp.asarray(PARAMS["survival"]).at[4].add(change[3])
    solution = jd.solve(ECONOMY, METHOD, params=params)
    people, welfare = solution.distribution, jd.by_age(solution, "value").value[0]
    return jnp.array([solution.steady_state.K, jd.gini(people.a, people.mass), welfare])


def test_gradients_pass_through_the_equilibrium():
    jacobian = jax.jit(jax.jacrev(facts))(np.zeros(4))
    for column, direction in zip(jacobian.T, np.eye(4), strict=True):
        expected = central_difference(lambda x, along=direction: facts(x * along), 0.0)
        assert_allclose(column, expected, rtol=1e-4)


@pytest.fixture(scope="module")
def reform():
    """A cut in pensions, announced two periods ahead."""
    return jd.transition(ECONOMY, 40, values={"tau": [0.1, 0.1, 0.05]}, method=METHOD)


def test_goods_market_clears_along_a_reform(reform):
    before, after = (jd.solve(ECONOMY, METHOD, params={"tau": tau}) for tau in (0.1, 0.05))
    capital = np.append(before.steady_state.K, reform.K[:-1]) / 1.05
    assert_allclose(reform.C + reform.K - 0.7 * capital, reform.Y, rtol=1e-8)
    assert_allclose(reform.K[-1], after.steady_state.K, rtol=1e-6)
    lives = jd.by_cohort(reform.by_age, "c")
    assert_allclose(lives.c[7 + 30], jd.by_age(after, "c").c, rtol=1e-5)


def test_who_gains_from_a_reform(reform):
    """With log utility, a gain is a difference in value over the discounted length of life."""
    before, after = (jd.solve(ECONOMY, METHOD, params={"tau": tau}) for tau in (0.1, 0.05))
    gains = jd.welfare_gains(reform, before, by="cohort")
    life = np.cumprod(np.append(1, 1.02 * PARAMS["survival"])).sum()
    rise = jd.by_age(after, "value").value[0] - jd.by_age(before, "value").value[0]
    assert list(gains.born[:8]) == list(range(-7, 1))
    assert_allclose(gains.gain[-1], np.expm1(rise / life), rtol=1e-4)
    assert_allclose(gains.gain[0], 0, atol=1e-9)  # the oldest die before anything changes
    assert gains.gain[3] < 0 < gains.gain[-1]
    assert gains.plot().axes[0].get_xlabel() == "period of birth"
