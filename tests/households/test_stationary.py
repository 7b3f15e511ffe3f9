"""Stationary equilibria: hard calibrations, failures, derivatives and each kind of distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_to_cuda, central_difference

import jaxdsge as jd


def period(lag, now, p):
    c = (1 + now.r) * lag.a + now.w * now.e - now.a
    return jd.crra(c, p.eta), {"c": c}


def firms(lag, now, E, p):
    y = lag.K**0.36 * now.N**0.64
    return {"rate": now.r + p.delta - 0.36 * y / lag.K, "wage": now.w - 0.64 * y / now.N}


household = jd.Household(
    period,
    choices={"a": 5.0},
    discount="beta",
    constraints=lambda lag, now, p: {"borrowing": now.a - p.limit},
    idiosyncratic=lambda lag, now, p: {"e": jd.MarkovChain(p.levels, p.moves)},
)
PARAMS = {
    "beta": 0.95,
    "eta": 1.0,
    "limit": 0.0,
    "levels": [0.5, 1.5],
    "moves": [[0.9, 0.1], [0.1, 0.9]],
}
partial = jd.Economy(
    household, aggregates={"A": "a", "C": "c"}, params=PARAMS | {"r": 0.04, "w": 1.0}
)
general = jd.Economy(
    household,
    firms,
    aggregates={"K": "a", "N": "e"},
    variables={"r": 0.02, "w": 1.0},
    params=PARAMS | {"delta": 0.08},
)


def on_grid(top=40.0, bottom=0.0, **options):
    grid = bottom + (top - bottom) * np.linspace(0, 1, 500) ** 2
    return jd.Stationary(grid={"a": grid}, **options)


def test_fixed_prices():
    solution = jd.solve(partial, on_grid())
    assert solution.steady_state["A"] == pytest.approx(3.537, abs=0.01)
    assert solution.steady_state["C"] == pytest.approx(1.141, abs=0.001)
    people = {name: np.asarray(x) for name, x in solution.distribution.items()}
    assert people["mass"].min() >= 0
    assert people["mass"].sum() == pytest.approx(1, abs=1e-12)
    assert people["lag_a"][people["a"] > people["lag_a"]].max() == pytest.approx(16.9, abs=0.2)

    c, saved = people["c"][0, 100], people["a"][0, 100]
    later = solution.policy({"a": saved}, {"e": [0.5, 1.5]})["c"]
    assert 1 / c == pytest.approx(0.95 * 1.04 * np.dot([0.9, 0.1], 1 / later), rel=1e-4)
    assert len(solution.distribution.to_frame()) == 1000
    assert len(solution.plot().axes[0].lines) == 2
    assert solution.distribution.plot().axes[0].patches


@pytest.mark.slow
def test_a_very_fine_grid_takes_newton_to_the_same_answer():
    fine = jd.Stationary(grid={"a": 40 * np.linspace(0, 1, 30_000) ** 2})
    for params in {}, {"eta": 4.0, "r": 0.0}, {"beta": 0.99, "r": 0.005}:
        found, expected = (jd.solve(partial, x, params).steady_state.A for x in (fine, on_grid()))
        np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.parametrize(
    ("method", "params", "status", "words"),
    [
        (on_grid(2.0), {}, "GRID_TOO_SHORT", "grid's upper end"),
        (on_grid(), {"limit": -1.0}, "GRID_TOO_SHORT", "Start the grid at the limit"),
        (on_grid(), {"r": 0.06}, "UNBOUNDED_WEALTH", "grows without bound"),
        (on_grid(bottom=-13.0), {"limit": -13.0}, "INFEASIBLE", "looser than the natural"),
        (on_grid(), {"moves": np.eye(2)}, "DISTRIBUTION_NOT_UNIQUE", "no single stationary"),
        (on_grid(), {"levels": [1, 1], "r": 1 / 0.95 - 1}, "DISTRIBUTION_NOT_UNIQUE", "risk"),
        (on_grid(), {"moves": [[0.9, 0.2], [0.1, 0.9]]}, "BAD_INPUT", "Row 0 .* sums to 1.1"),
        (on_grid(), {"r": np.nan}, "BAD_INPUT", "not finite: r"),
        (on_grid(), {"beta": 1.01}, "INFINITE_VALUE", "discount factor is 1.01"),
        (on_grid(), {"eta": -1.0}, "NOT_CONCAVE", "value_iteration"),
    ],
)
def test_a_failure_names_its_cause(method, params, status, words):
    with pytest.raises(jd.SolveError, match=words) as caught:
        jd.solve(partial, method, params)
    assert caught.value.status == jd.Status[status]
    assert np.isnan(jd.solve(partial, method, params, throw=False).steady_state["A"])


def test_the_natural_limit_itself_is_allowed():
    steady = jd.solve(partial, on_grid(bottom=-12.5), {"limit": -12.5}).steady_state
    np.testing.assert_allclose(steady["C"], 1 + 0.04 * steady["A"], atol=1e-9)


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"beta": 0.99, "delta": 0.025},  # the guess makes wealth explode
        {"beta": 0.6},  # the guess makes nobody save
        {"eta": 8.0, "levels": [0.05, 1.5]},
        {"eta": 5.0, "levels": [0.0, 1.0], "moves": [[0.5, 0.5], [0.04, 0.96]]},
        {"moves": [[0.998, 0.002], [0.002, 0.998]]},
        {"levels": [50.0, 150.0]},
        {"limit": -10.0},
    ],
    ids=str,
)
def test_the_goods_market_clears_by_itself(params):
    solution = jd.solve(general, jd.Stationary(), params)
    steady, p = solution.steady_state, solution.params
    output = steady.K**0.36 * steady.N**0.64
    np.testing.assert_allclose(solution.distribution.mean("c") + p["delta"] * steady.K, output)
    assert p["beta"] * (1 + steady.r) < 1


def test_markets_that_cannot_clear():
    with pytest.raises(jd.SolveError, match="Markets do not clear.* K is .* mean a is"):
        jd.solve(general, jd.Stationary(), {"delta": -0.5})


def test_gradients_pass_through_the_equilibrium():
    def statistics(x):
        stay = x[4]
        params = {"beta": x[0], "eta": x[1], "limit": x[2], "delta": x[3]}
        params["moves"] = jnp.array([[stay, 1 - stay], [0.1, 0.9]])
        solution = jd.solve(general, jd.Stationary(), params)
        people = solution.distribution
        top = jd.quantile_shares(people["c"], people["mass"])[-1]
        gini = jd.gini(people["a"], people["mass"])
        return jnp.array([solution.steady_state["K"], gini, top, people.mean("value")])

    @jax.jit
    def both(x, weights):
        values, pull_back = jax.vjp(statistics, x)
        return values, pull_back(weights)[0]

    x, none = np.array([0.95, 2.0, -0.5, 0.08, 0.85]), np.zeros(4)
    ours = np.array([both(x, weights)[1] for weights in np.eye(4)])
    for column, unit in zip(ours.T, np.eye(5), strict=True):
        expected = central_difference(lambda h, unit=unit: both(x + h * unit, none)[0], 0.0, 1e-5)
        np.testing.assert_allclose(column, expected, rtol=2e-3, atol=1e-4)


def test_only_the_failed_member_of_a_batch_fails():
    solve = jax.vmap(lambda r: jd.solve(partial, on_grid(), {"r": r}))
    batch = solve(jnp.array([0.02, 0.06, 0.04]))
    assert batch.status.tolist() == [0, jd.Status.UNBOUNDED_WEALTH, 0]
    alone = [jd.solve(partial, on_grid(), {"r": r}).steady_state["A"] for r in (0.02, 0.04)]
    np.testing.assert_allclose(batch.steady_state["A"], [alone[0], np.nan, alone[1]], rtol=1e-9)


def test_calibration_to_a_price_and_a_gini():
    def gini(people):
        return jd.gini(people["a"], people["mass"])

    targets = {
        "beta": lambda ss, p: ss.r - 0.03,
        "limit": lambda ss, p: gini(ss.distribution) - 0.55,
    }
    solution = jd.solve(general, jd.Stationary(), jd.calibrate(general, targets))
    assert solution.steady_state["r"] == pytest.approx(0.03, abs=1e-8)
    assert gini(solution.distribution) == pytest.approx(0.55, abs=1e-7)


@pytest.mark.parametrize(("kind", "error"), [("cdf", 0.01), ("panel", 0.03), ("density", 0.1)])
def test_other_distributions_are_near_the_histogram(kind, error):
    expected = float(jd.solve(partial, on_grid()).steady_state["A"])
    steady = jd.steady_state(partial, method=on_grid(distribution=kind))
    assert steady["A"] == pytest.approx(expected, rel=error)
    assert steady["A"] != pytest.approx(expected, rel=1e-7)


def test_value_iteration_lowers_to_cuda():
    method = jd.Stationary(solver="value_iteration")
    assert_lowers_to_cuda(lambda r: jd.solve(partial, method, {"r": r}).steady_state["A"], 0.04)
