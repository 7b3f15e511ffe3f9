"""Households with laws of motion, lasting options and two continuous states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_replicates, central_difference

import jaxdsge as jd
from jaxdsge._published import states
from jaxdsge.models import housing, retirement

SKILLS = {"e": jd.MarkovChain([0.5, 1.5], [[0.9, 0.1], [0.1, 0.9]])}
METHOD = jd.SequenceSpace(grid={"a": np.geomspace(0.25, 60.25, 120) - 0.25}, horizon=120)


def spending(lag, now, p):
    return jnp.log(now.c), {"a": (1 + now.r) * lag.a + now.w * now.e - now.c}


def saving(lag, now, p):
    return jnp.log((1 + now.r) * lag.a + now.w * now.e - now.a)


def firms(lag, now, E, p):
    y = jnp.exp(now.z) * lag.K**0.36
    return {"rate": now.r + 0.08 - 0.36 * y / lag.K, "wage": now.w - 0.64 * y}


def aiyagari(period, choices, **more):
    limit = {"constraints": lambda lag, now, p: {"borrowing": now.a}, "idiosyncratic": SKILLS}
    household = jd.Household(period, choices, "beta", **limit, **more)
    shock, guesses = lambda p: {"z": jd.AR1(0.7, 0.01)}, {"r": 0.04, "w": 1.2}
    return jd.Economy(household, firms, {"K": "a"}, guesses, shock, {"beta": 0.94})


by_law = aiyagari(spending, {"c": 1.0}, variables={"a": 5.0})


def test_a_law_of_motion_gives_what_endogenous_grid_points_do():
    ours, theirs = jd.solve(by_law, METHOD), jd.solve(aiyagari(saving, {"a": 5.0}), METHOD)
    assert ours.steady_state["K"] == pytest.approx(float(theirs.steady_state["K"]), rel=1e-3)
    response = jd.irf(ours, "z", periods=30)["K"]
    np.testing.assert_allclose(response, jd.irf(theirs, "z", periods=30)["K"], rtol=0.01)
    mass = ours.distribution["mass"]
    assert mass.min() >= 0 and mass.sum() == pytest.approx(1)


def test_its_gradient_matches_a_difference():
    def capital(beta):
        return jd.solve(by_law, jd.Stationary(METHOD.grid), {"beta": beta}).steady_state["K"]

    assert jax.grad(capital)(0.94) == pytest.approx(central_difference(capital, 0.94, 1e-5), 1e-4)


def test_a_short_grid_is_named():
    with pytest.raises(jd.SolveError, match="top of the grid for 'a'"):
        jd.solve(by_law, jd.Stationary({"a": METHOD.grid["a"] / 7}))


def test_an_edge_also_holds_back_those_who_have_no_future():
    def bequeathing(lag, now, p):
        oldest = now.age == 1
        return jnp.log(lag.a + 1 + 9 * oldest - now.a) + oldest * jnp.log(now.a + 0.1)

    household = jd.Household(bequeathing, choices={"a": 0.5}, discount=0.95, ages=2, exits=0.01)
    economy = jd.Economy(household, aggregates={"A": "a"})
    with pytest.raises(jd.SolveError, match="top of the grid for 'a'"):
        jd.solve(economy, jd.Stationary({"a": np.linspace(0, 2, 9)}))
    solution = jd.solve(economy, jd.Stationary({"a": np.linspace(0, 8, 9)}))
    np.testing.assert_allclose(solution.distribution["a"][1, 0, 0], 4.95)


@pytest.mark.slow
def test_a_law_of_motion_is_no_debt():
    """The log of a durable, with the closed form x = w / (1 + w)."""

    def period(lag, now, p):
        stock = (lag.s + jnp.log(now.x)) / 2
        return jnp.log(1 - now.x) + stock, {"s": stock}

    household = jd.Household(
        period, choices={"x": 0.3}, variables={"s": -0.5}, discount=0.9, ages=2
    )
    economy = jd.Economy(household, aggregates={"X": "x"})
    solution = jd.solve(economy, jd.Stationary({"s": np.linspace(-3, 2, 21)}))
    w = np.array([0.5 * (1 + 0.9 * 0.5), 0.5])
    np.testing.assert_allclose(solution.steady_state["X"], np.mean(w / (1 + w)))


@pytest.mark.slow
def test_the_oldest_repay_an_asset_and_no_other_state():
    """An asset, one with a bequest motive, one with linear utility; then a log, and a target."""

    def period(lag, now, p):
        cash, oldest = 2 + lag.x - now.x, now.age == 1
        rewards = [
            jnp.log(cash),
            jnp.log(cash) + oldest * jnp.log(now.x + 4),
            cash,
            jnp.log(1 - jnp.exp(now.x / 2) / 2 + 1e-9 * jnp.exp(lag.x)) + now.x / 4,
            -((now.x - lag.x / 2 + 0.5) ** 2),
        ]
        return jnp.array(rewards)[jnp.int32(p.case)]

    def limit(lag, now, p):
        return {"limit": now.x + 1}

    household = jd.Household(period, {"x": -0.1}, 0.9, constraints=limit, ages=2, exits=0.0)
    economy = jd.Economy(household, aggregates={"X": "x"}, params={"case": 0})
    method = jd.Stationary({"x": np.linspace(-1, 1, 11)})
    for case, left in enumerate([0, 0, 0, 2 * np.log(2 / 3), -0.75]):
        people = jd.solve(economy, method, {"case": case}).distribution
        mean = np.average(people["x"][1], weights=people["mass"][1])
        assert mean == pytest.approx(left, abs=1e-6)


@pytest.mark.slow
def test_a_few_newcomers_with_nothing_to_live_on_are_an_error():
    """They arrive at a point of one grid, and between two of the other."""
    income = jd.MarkovChain([0.0, 1.0], [[0.5, 0.5], [0.05, 0.95]], initial=[0.02, 0.98])
    household = jd.Household(
        lambda lag, now, p: (jnp.log(1.02 * lag.a + now.y - now.a), {"s": lag.s / 2}),
        choices={"a": 1.0},
        variables={"s": 0.3},
        newborn={"s": 0.3},
        discount=0.9,
        exits=0.05,
        idiosyncratic={"y": income},
    )
    economy = jd.Economy(household, aggregates={"A": "a"})
    with pytest.raises(jd.SolveError, match=r"no feasible choice, most of them at lag\.a = 0"):
        jd.solve(economy, jd.Stationary({"a": np.linspace(0, 8, 160), "s": [0, 0.5, 1]}))


@pytest.mark.slow
def test_the_last_state_to_escape_a_poverty_trap_finds_the_higher_peak():
    z, moves = np.array([0.6, 1.0, 1.6]), np.array([[6, 3, 1], [2, 6, 2], [1, 3, 6]]) / 10

    def cash(k, z):
        return z * (0.5 + 3 * jax.nn.sigmoid(3 * (k - 3))) + 0.8 * k

    household = jd.Household(
        lambda lag, now, p: jnp.log(cash(lag.k, now.z) - now.k),
        choices={"k": 0.3},
        discount="beta",
        idiosyncratic={"z": jd.MarkovChain(z, moves)},
        exits=0.02,
    )
    economy = jd.Economy(household, aggregates={"K": "k"}, params={"beta": 0.9})
    k = np.linspace(0, 14, 701)
    utility = np.log(np.maximum(cash(k[:, None], z[:, None, None]) - k, 1e-300))
    for beta in 0.8, 0.9:
        value = np.zeros((3, len(k)))
        for _ in range(100):
            value = (utility + 0.98 * beta * (moves @ value)[:, None]).max(axis=2)
        found = jd.solve(economy, jd.Stationary({"k": k[::5]}), {"beta": beta}).distribution
        np.testing.assert_allclose(found["value"], value[:, ::5], atol=0.05)


def test_retirement_has_its_closed_form():
    assert_replicates(states.retirement_thresholds)


def test_retirement_under_taste_shocks_matches_a_search_of_fine_grids():
    model, a = retirement.economy(ages=4, nodes=3), np.linspace(0, 12, 1201)
    solution = jd.solve(model, jd.Stationary({"a": 20 * np.linspace(0, 1, 100) ** 2}))
    p, (luck, weights) = model.params, np.polynomial.hermite_e.hermegauss(3)
    later = np.zeros((2, len(a)))
    for age in range(3, -1, -1):
        wage = np.exp(0.75 + 0.04 * (20 + age) - 0.0002 * (20 + age) ** 2 + 0.35 * luck)
        cash = np.maximum(1.05 * a + np.append(0, wage)[:, None], 1e-3)  # a retiree, then workers
        c = cash[..., None] - a
        utility = np.where(c > 0, (1 - np.maximum(c, 1e-9) ** -0.95) / 0.95, -np.inf)
        retire, work = ((utility + later[d] / 1.05).max(axis=2) - 0.35 * d for d in (0, 1))
        value = 0.2 * np.logaddexp(retire[1:] / 0.2, work[1:] / 0.2)
        later = np.stack([retire[0], weights @ value / weights.sum()])
    lag, now = {"a": a[:500:100], "work": 1}, {"luck": 0.0, "age": 0}
    np.testing.assert_allclose(solution.policy(lag, now)["value"], value[1, :500:100], atol=1e-4)
    chance = np.exp((work[2] - value[1]) / p["taste"])[:500:100]
    np.testing.assert_allclose(solution.probabilities(lag, now)["work"][:, 1], chance, atol=1e-4)
    retired = solution.policy(lag, now | {"work": 0})["value"]
    np.testing.assert_allclose(retired, retire[2, :500:100], atol=1e-4)


def test_lumpy_investment():
    assert_replicates(states.lumpy_investment)


@pytest.fixture(scope="module")
def owners():
    return jd.solve(housing.model, jd.Stationary(housing.grid(15, 30)))


@pytest.mark.slow
def test_housing_matches_a_search_of_fine_grids(owners):
    chain = jd.rouwenhorst(jd.AR1(0.9, 0.15), 3)
    y, moves = np.exp(np.asarray(chain.values)), np.asarray(chain.transition)
    h, b = np.linspace(1, 5, 17)[:, None], np.linspace(-4, 12, 321)
    wealth, allowed = np.linspace(0, 20, 400), b >= -0.8 * h - 1e-9

    def utility(c, h):
        return np.where(c > 0, 1 - np.maximum(c, 1e-9) ** -0.85 * h**-0.15, -1e6)

    cash = y[:, None, None] + 1.03 * b
    staying = utility((cash - 0.03 * h)[..., None] - b, h[..., None]).astype(np.float32)
    buying = utility(wealth[:, None, None] - 1.03 * h - b, h).astype(np.float32)
    value = np.zeros((3, 17, 321), np.float32)
    for _ in range(60):
        later = np.where(allowed, 0.95 * np.tensordot(moves, value, 1), -1e6).astype(np.float32)
        bought = (buying + later[:, None]).max(axis=(2, 3))
        move = np.stack(
            [np.interp(x + 0.95 * h, wealth, v) for x, v in zip(cash, bought, strict=True)]
        )
        value, last = np.maximum((staying + later[:, :, None]).max(axis=3), move), value
    moved = value <= move
    value += 19 * (value - last)
    rows, columns = np.array([2, 6, 6, 12]), np.array([160, 50, 100, 80])
    rule = owners.policy({"h": h[rows, 0], "b": b[columns]}, {"y": 0.0})
    # The solution's grids are coarse. A gap of 0.2 is 1% of consumption for ever.
    np.testing.assert_allclose(rule["value"], value[1, rows, columns], atol=0.2)
    np.testing.assert_array_equal(rule["move"], moved[1, rows, columns])


def test_two_states_are_drawn(owners):
    assert [x.get_xlabel() for x in owners.distribution.plot().axes][2] == "lag_b"
    assert owners.plot(["c"], state="h").axes[0].get_xlabel() == "lag.h"


@pytest.mark.parametrize(
    "model, method, message",
    [
        (housing.model, jd.Stationary({"h": [1, 2, 3]}), "lacks b"),
        (housing.model, jd.Stationary(housing.grid() | {"c": [1, 2, 3]}), "in `grid`"),
        (housing.model, jd.KrusellSmith(), "one state is an asset"),
        (retirement.model, jd.Stationary({"a": [1, 2, 3]}), "lag.a = 0, outside its grid"),
    ],
)
def test_bad_grids_are_refused(model, method, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.solve(model, method)
