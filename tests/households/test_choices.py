"""Households' choices, against dynamic programming by brute force."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd

LEVELS, MOVES = np.array([0.5, 1.5]), np.array([[0.8, 0.2], [0.3, 0.7]])
RISK = {"e": jd.MarkovChain(LEVELS, MOVES)}


def log_of(c):
    return np.where(c > 0, np.log(np.maximum(c, 1e-300)), -1e9)


def maximise(rewards, later):
    """The value, option and next point of each (e, a), given `rewards` (e, a, option, a')."""
    totals = (rewards + (MOVES @ later)[:, None, None]).reshape(*rewards.shape[:2], -1)
    return totals.max(axis=2), *np.divmod(totals.argmax(axis=2), rewards.shape[3])


def carry(mass, saved):
    moved = [np.bincount(to, row, len(row)) for to, row in zip(saved, mass, strict=True)]
    return MOVES.T @ np.array(moved)


def for_ever(rewards, beta):
    """The value, option, next point and mass of each (e, a), with infinite lives."""
    value, mass = np.zeros(rewards.shape[:2]), np.ones(rewards.shape[:2])
    for _ in range(20):
        new, option, saved = maximise(rewards, beta * value)
        reward = new - beta * np.take_along_axis(MOVES @ value, saved, 1)
        for _ in range(100):
            value = reward + beta * np.take_along_axis(MOVES @ value, saved, 1)
    for _ in range(500):
        mass = carry(mass, saved)
    return value, option, saved, mass / mass.sum()


def test_permanent_types_who_choose_hours_with_a_corner():
    def period(lag, now, p):
        c = 1.04 * lag.a + now.e * now.n + 0.2 - now.a
        return jnp.log(c) + jnp.log(1 - now.n), {"c": c}

    betas, shares = [0.9, 0.94], [0.3, 0.7]
    household = jd.Household(
        period,
        choices={"a": 1.0, "n": 0.3},
        discount=lambda lag, now, p: now.beta,
        constraints=lambda lag, now, p: {"borrowing": now.a, "hours": now.n},
        idiosyncratic={"beta": jd.MarkovChain(betas, np.eye(2), shares)} | RISK,
    )
    people = jd.solve(jd.Economy(household), jd.Stationary()).distribution
    people = {name: np.asarray(x) for name, x in people.items()}

    grid = np.linspace(0, 5, 800)
    e, cash = LEVELS[:, None, None, None], (1.04 * grid[:, None] + 0.2 - grid)[:, None]
    hours = np.clip((1 - cash / e) / 2, 0, 0.999)
    for beta, share in zip(betas, shares, strict=True):
        value, _, saved, mass = for_ever(log_of(cash + e * hours) + np.log(1 - hours), beta)
        own = people["mass"] * (people["beta"] == beta)
        assert own.sum() == pytest.approx(share, abs=1e-12)
        assert (own * people["a"]).sum() / share == pytest.approx((mass * grid[saved]).sum(), 0.01)
        assert (own * people["value"]).sum() / share == pytest.approx((mass * value).sum(), 1e-3)

    c, n, e = people["c"], people["n"], people["e"]
    np.testing.assert_allclose(n, np.maximum(1 - c / e, 0), atol=1e-9)
    np.testing.assert_allclose(people["hours"], np.maximum(1 - e / c, 0), atol=1e-9)
    assert people["mass"][n == 0].sum() > 0.01


def test_a_kinked_return_and_indivisible_labour():
    def period(lag, now, p):
        c = lag.a * jnp.where(lag.a < 0, 1.15, 1.02) + now.e * now.work + 0.3 - now.a
        return jd.crra(c, 1.0) - 0.8 * now.work

    household = jd.Household(
        period,
        choices={"a": 1.0, "work": jd.Discrete([0, 1])},
        discount=0.92,
        constraints=lambda lag, now, p: {"borrowing": now.a + 1},
        idiosyncratic=RISK,
    )
    economy = jd.Economy(household, aggregates={"A": "a", "L": "work"})
    solution = jd.solve(economy, jd.Stationary(grid={"a": np.linspace(-1, 7, 201)}))

    grid, work = np.linspace(-1, 7, 801), np.array([[0.0], [1.0]])
    cash = (grid * np.where(grid < 0, 1.15, 1.02) + 0.3)[:, None, None] - grid
    rewards = log_of(cash + LEVELS[:, None, None, None] * work) - 0.8 * work
    value, option, saved, mass = for_ever(rewards, 0.92)
    np.testing.assert_allclose(solution.distribution["value"][0], value[:, ::4], atol=3e-3)
    assert solution.steady_state["A"] == pytest.approx((mass * grid[saved]).sum(), abs=0.02)
    assert solution.steady_state["L"] == pytest.approx((mass * option).sum(), abs=0.01)
    assert 0.1 < solution.steady_state["L"] < 0.9


def test_a_life_cycle_with_a_choice_to_retire():
    ages, survival, growth = 8, np.linspace(0.99, 0.8, 7), 0.02

    def period(lag, now, p):
        c = 1.1 * lag.a + jnp.where(now.work == 1, now.e, 0.25) - now.a
        return jd.crra(c, 1.0) - 0.2 * now.age * now.work

    household = jd.Household(
        period,
        choices={"a": 1.0, "work": jd.Discrete([0, 1])},
        discount=1.01,
        constraints=lambda lag, now, p: {"borrowing": now.a},
        idiosyncratic={"e": jd.MarkovChain(LEVELS, MOVES, initial=[0.9, 0.1])},
        ages=ages,
        survival=survival,
        growth=growth,
    )
    method = jd.Stationary(grid={"a": np.linspace(0, 6, 201)})
    people = jd.solve(jd.Economy(household), method).distribution

    grid, work = np.linspace(0, 6, 801), np.array([[0.0], [1.0]])
    income = np.where(work, LEVELS[:, None, None, None], 0.25)
    utility = log_of(1.1 * grid[:, None, None] + income - grid)
    value, rules = np.zeros((2, len(grid))), []
    for age, alive in reversed(list(enumerate([*survival, 0.0]))):
        value, *rule = maximise(utility - 0.2 * age * work, 1.01 * alive * value)
        rules.insert(0, rule)
    np.testing.assert_allclose(people["value"][0, 0], value[:, ::4], atol=2e-3)

    mass, sizes = np.outer([0.9, 0.1], grid == 0), np.cumprod([1, *survival / (1 + growth)])
    for age, (option, saved) in enumerate(rules):
        own = np.asarray(people["mass"])[age]
        assert own.sum() == pytest.approx(sizes[age] / sizes.sum(), abs=1e-12)
        for name, expected in (("work", option), ("a", grid[saved])):
            mean = (own * np.asarray(people[name])[age]).sum() / own.sum()
            assert mean == pytest.approx((mass * expected).sum(), abs=0.02)
        mass = carry(mass, saved)
