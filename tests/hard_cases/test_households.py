"""Rewards that jump, households who gather at a kink, and choices that some option leaves idle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge._methods import jumps
from jaxdsge.models import aiyagari, housing, huggett

productivity = {"z": jd.rouwenhorst(jd.AR1(0.9, 0.05), 5)}
capital = np.linspace(1.0, 20.0, 120)


def profit(lag, now):
    return 0.5 * jnp.exp(now.z) * lag.k**0.6 - (now.k - 0.9 * lag.k)


def firms(adjusts, constraints=lambda lag, now, p: {"floor": now.k - 1}, **choices):
    def period(lag, now, p):
        return profit(lag, now) - 0.05 * adjusts(lag, now), {"adjusts": 1.0 * adjusts(lag, now)}

    firm = jd.Household(
        period, {"k": 5.0, **choices}, 0.95, idiosyncratic=productivity, constraints=constraints
    )
    return jd.Economy(firm, aggregates={"K": "k", "share": "adjusts"})


def test_firms_whose_inaction_is_off_the_grid_are_refused():
    economy = firms(lambda lag, now: jnp.abs(now.k - 0.9 * lag.k) > 1e-9)
    with pytest.raises(jd.SolveError, match=r"jumps by 0\.05 .* 'k'.*jd\.Discrete"):
        jd.solve(economy, jd.Stationary(grid={"k": capital}))


def test_the_discrete_choice_that_the_refusal_shows_solves():
    def constraints(lag, now, p):
        change, room = now.k - 0.9 * lag.k, 100 * now.adjust
        return {"floor": now.k - 1, "down": change + room, "up": room - change}

    economy = firms(lambda lag, now: now.adjust, constraints, adjust=jd.Discrete([0, 1]))
    steady = jd.solve(economy, jd.Stationary(grid={"k": np.geomspace(1, 20, 400)})).steady_state
    np.testing.assert_allclose([steady["share"], steady["K"]], [0.180, 5.506], rtol=0.02)


@pytest.mark.parametrize(
    ("adjusts", "interpolation"),
    [(lambda i: jnp.abs(i) > 1e-9, "linear"), (lambda i: i != 0, None)],
)
def test_value_iteration_refuses_inaction_off_the_grid(adjusts, interpolation):
    def period(lag, now, p):
        return profit(lag, now) - 0.05 * adjusts(now.k - 0.9 * lag.k)

    method = jd.ValueIteration(grid={"k": capital}, interpolation=interpolation)
    with pytest.raises(jd.SolveError, match=r"jumps by 0\.05 .* 'k'.*jd\.Discrete"):
        jd.solve(jd.Bellman(period, {"k": 5.0}, 0.95, productivity), method)


@pytest.mark.parametrize(
    "adjusts", [lambda k, idle: (k - idle) ** 2 > 0, lambda k, idle: abs(jnp.log(k / idle)) > 1e-9]
)
def test_inaction_is_found_at_a_double_root_and_where_a_full_step_is_undefined(adjusts):
    def peak(idle):
        def reward(k):
            return -k[0] - 0.05 * adjusts(k[0], idle)

        return jumps.missed_peak(reward, jnp.sum, 3.7 * idle[None], jnp.array([0.01]))

    idle = jnp.linspace(1, 20, 50)
    found = jax.jit(jax.vmap(peak))(idle)
    assert found.missed.all()
    np.testing.assert_allclose(found.point[:, 0], idle, rtol=1e-8)


@pytest.mark.slow
def test_inaction_on_the_grid_and_a_threshold_are_accepted():
    def period(lag, now, p):
        adjusts = jnp.abs(now.k - 0.9 * lag.k) > 1e-9
        return profit(lag, now) - 0.05 * adjusts + 0.01 * (now.k < 6.1)

    grid = 20 * 0.9 ** (np.arange(90)[::-1] / 3)
    firm = jd.Bellman(period, {"k": 5.0}, 0.95, productivity)
    sol = jd.solve(firm, jd.ValueIteration(grid={"k": grid}))
    np.testing.assert_allclose(sol.policy({"k": grid[55]}, {"z": 0.0})["k"], 0.9 * grid[55])


@pytest.mark.slow
def test_the_default_grid_holds_those_who_neither_borrow_nor_save():
    def period(lag, now, p):
        c = now.y + (1 + jnp.where(lag.a < 0, 0.2, 0.02)) * lag.a - now.a
        return jd.crra(c, 2.0), {"nothing": 1.0 * (now.a == 0)}

    income = {"y": jd.MarkovChain([0.7, 1.3], [[0.9, 0.1], [0.1, 0.9]])}
    limit = lambda lag, now, p: {"borrowing": now.a + 1}  # noqa: E731
    saver = jd.Household(period, {"a": 1.0}, 0.92, idiosyncratic=income, constraints=limit)
    economy = jd.Economy(saver, aggregates={"A": "a", "Nothing": "nothing"})
    steady = jd.solve(economy, jd.Stationary()).steady_state
    fine = jd.solve(economy, jd.Stationary(grid={"a": np.arange(-100, 300) / 100})).steady_state
    assert fine["Nothing"] > 0.1
    np.testing.assert_allclose(steady["Nothing"], fine["Nothing"], rtol=0.05)


@pytest.mark.slow
def test_inputs_that_a_worker_leaves_idle():
    """At the prices that clear the markets, entrepreneurs hire the workers."""

    def inputs(lag, now):
        rent = now.r + 0.06
        best = (now.z * (0.3 / rent) ** 0.5 * (0.5 / now.w) ** 0.5) ** 5
        k = jnp.minimum(best, 1.5 * lag.a)
        return k, (0.5 * now.z * k**0.3 / now.w) ** 2

    def period(lag, now, p):
        profit = now.z * now.k**0.3 * now.l**0.5 - now.w * now.l - (now.r + 0.06) * now.k
        c = (1 + now.r) * lag.a + jnp.where(now.boss, profit, now.w) - now.a
        error = jnp.abs(jnp.array(inputs(lag, now)) - jnp.array([now.k, now.l])).sum()
        return jd.crra(c, 2.0), {"error": now.boss * error, "ld": now.l * now.boss}

    moves = [[0.95, 0.04, 0.01], [0.1, 0.85, 0.05], [0.05, 0.1, 0.85]]
    household = jd.Household(
        period,
        {"a": 5.0, "boss": jd.Discrete([0, 1]), "k": 3.0, "l": 1.0},
        0.92,
        idiosyncratic={"z": jd.MarkovChain([0.6, 1.2, 1.9], moves)},
        constraints=lambda lag, now, p: {"borrowing": now.a, "collateral": 1.5 * lag.a - now.k},
    )
    economy = jd.Economy(household, params={"r": -0.01883, "w": 0.81925})
    method = jd.Stationary(grid={"a": 250 * np.linspace(0, 1, 200) ** 2.5})
    people = jd.solve(economy, method).distribution
    assert people.mean("error") < 1e-6
    np.testing.assert_allclose(
        [people.mean("boss"), people.mean("ld")], [0.1533, 0.8467], rtol=0.01
    )


@pytest.mark.slow
def test_a_global_search_finds_the_hours_that_first_order_conditions_give():
    def period(lag, now, p):
        c = 1.02 * lag.a + now.e * now.n - now.a
        return jnp.log(c) + jnp.log(1 - now.n)

    household = jd.Household(
        period,
        {"a": 1.0, "n": 0.3},
        0.95,
        idiosyncratic={"e": jd.MarkovChain([0.3, 1.5], [[0.8, 0.2], [0.2, 0.8]])},
        constraints=lambda lag, now, p: {"borrowing": now.a, "hours": now.n},
    )
    economy, grid = jd.Economy(household), {"a": 12 * np.linspace(0, 1, 120) ** 2}
    searched, derived = (
        jd.solve(economy, jd.Stationary(grid=grid, solver=solver)).distribution
        for solver in ("value_iteration", "endogenous_grid")
    )
    np.testing.assert_allclose(searched["value"], derived["value"], atol=0.01)
    np.testing.assert_allclose(searched.mean("n"), derived.mean("n"), rtol=0.005)


def labour_market(scale):
    """Without taste shocks, supply steps from 0.375 to 0.875 at a wage of one."""
    moves = [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]
    worker = jd.Household(
        lambda lag, now, p: (now.work * (now.w * now.e - 1), {"n": now.work * now.e}),
        choices={"work": jd.Discrete([0, 1], scale=scale)},
        discount=0.95,
        idiosyncratic={"e": jd.MarkovChain([0.5, 1.0, 1.5], moves)},
    )
    return jd.Economy(
        worker,
        lambda lag, now, E, p: {"wage": now.w - p.A * now.N**-0.3},
        aggregates={"N": "n"},
        variables={"w": 1.1, "N": 0.6},
        params={"A": 0.87},
    )


def test_a_jump_in_supply_is_named_and_ends_the_search():
    economy = labour_market(0.0)
    for A in 0.87, 0.8:  # the search meets the jump from above, and from below
        with pytest.raises(jd.SolveError, match=r"'N' jumps past demand.* w = (1\.000|0\.999)"):
            jd.solve(economy, jd.Stationary(), {"A": A})
        assert jd.solve(economy, jd.Stationary(), {"A": A}, throw=False).stats["iterations"] < 40


def test_supply_that_is_only_steep_clears():
    found = jd.solve(labour_market(2e-5), jd.Stationary()).steady_state
    assert abs(found["N"] - 0.87 ** (1 / 0.3)) < 1e-4


def test_a_coarse_default_grid_is_named():
    """Wealth is proportional to income. In the smaller units the grid makes it 19% too high."""
    saver = jd.Household(
        lambda lag, now, p: (p.R * lag.a + p.unit * now.y - now.a) ** -2 / -2,
        choices={"a": 1.0},
        discount=0.96,
        idiosyncratic={"y": jd.MarkovChain([0.2, 0.6], [[0.9, 0.1], [0.1, 0.9]])},
        constraints=lambda lag, now, p: {"borrowing": now.a},
    )
    economy = jd.Economy(saver, aggregates={"A": "a"}, params={"unit": 1.0, "R": 1.03})
    wealth = float(jd.steady_state(economy)["A"])
    assert jd.steady_state(economy, {"unit": 0.02})["A"] == pytest.approx(0.02 * wealth, 0.01)
    for unit in 1e-3, 1e-6:
        with pytest.warns(jd.SolveWarning, match="too coarse.*guess for 'a'"):
            jd.steady_state(economy, {"unit": unit})
    # Very patient savers. On 8,000 points their mean wealth is 93.0, and on this grid 103.9.
    with pytest.warns(jd.SolveWarning, match=r"changes so slowly.*off by about (9|10)\."):
        jd.steady_state(economy, {"R": 1.0415})


@pytest.mark.slow
def test_a_search_for_prices_stops_at_the_natural_limit_and_names_it():
    params = {"limit": -50.0}
    with pytest.raises(jd.SolveError, match="looser than the natural"):
        jd.solve(aiyagari.model, jd.Stationary(), params)
    assert jd.solve(aiyagari.model, jd.Stationary(), params, throw=False).stats["iterations"] < 100


def test_a_search_for_prices_gives_up_where_every_household_must_lend():
    found = jd.solve(huggett.model, jd.Stationary(), {"limit": 0.5}, throw=False)
    assert found.status == jd.Status.MARKETS_DO_NOT_CLEAR
    assert found.stats["iterations"] < 100


@pytest.mark.slow
def test_a_discount_above_one_is_named_though_some_states_have_no_choice():
    with pytest.raises(jd.SolveError, match=r"discount factor is 1\.02"):
        jd.solve(housing.model, jd.Stationary(grid=housing.grid(8, 16)), {"beta": 1.02})
