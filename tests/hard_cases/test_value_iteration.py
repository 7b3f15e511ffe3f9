"""Value iteration with idle choices, large units, wide default grids and tiny feasible sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import central_difference

import jaxdsge as jd


def test_a_choice_is_stuck_at_an_edge_only_where_it_matters():
    def period(lag, now, p):
        i = now.adjust * (now.target - 0.9 * lag.k)
        return 0.5 * lag.k**0.6 - i - 0.05 * now.adjust, {"k": 0.9 * lag.k + i}

    choices = {"target": 5.0, "adjust": jd.Discrete([0, 1])}
    firm, k = jd.Bellman(period, choices, 0.95, variables={"k": 5.0}), np.linspace(1, 20, 60)
    solution = jd.solve(firm, jd.ValueIteration({"k": k, "target": k}))  # a warning is an error
    assert solution.policy({"k": np.array([2.0, 7.0])})["adjust"].tolist() == [1, 0]
    with pytest.warns(jd.SolveWarning, match="'target' is stuck at the upper edge") as caught:
        jd.solve(firm, jd.ValueIteration({"k": k, "target": np.linspace(2, 4, 60)}))
    assert "lower" not in str(caught[0].message)


def ces_growth(lag, now, p):
    """The elasticity of substitution is 1 / eta, so a constant share of output is saved."""
    r = 1 - p.eta
    y = p.A * (0.3 * (lag.k / p.A) ** r + 0.7 * jnp.exp(r * now.z)) ** (1 / r)
    return jd.crra((y - now.k) / p.unit, p.eta), {"y": y, "c": y - now.k}


GROWTH = jd.Bellman(
    ces_growth,
    choices={"k": 0.3},
    discount=0.96,
    exogenous=lambda p: {"z": jd.AR1(0.9, p.sigma)},
    params={"eta": 5.0, "sigma": 0.02, "A": 1.0, "unit": 1.0},
)


def consumption_error(method, **params):
    solution = jd.solve(GROWTH, method, params=params)
    k = solution.steady_state["k"] * np.linspace(0.95, 1.05, 41)
    rule, saved = solution.policy({"k": k}, {"z": 0.0}), (0.96 * 0.3) ** (1 / params["eta"])
    return np.abs(rule["c"] / ((1 - saved) * rule["y"]) - 1).max()


@pytest.mark.parametrize("dtype", [pytest.param(None, marks=pytest.mark.slow), jnp.float32])
def test_in_any_units_the_rule_is_right_or_the_constant_is_blamed(dtype):
    method, refused = jd.ValueIteration(dtype=dtype), []
    for size in 1.0, 10.0, 30.0, 100.0, 1e3, 3e3, 1e4, 5e4:
        try:
            assert consumption_error(method, eta=5.0, A=size) < 0.02
        except jd.SolveError as error:
            assert "crra(c / unit" in str(error)
            refused.append(size)
    assert 5e4 in refused and 10.0 not in refused
    assert consumption_error(method, eta=5.0, A=5e4, unit=5e4) < 0.02


def test_the_default_grid_of_volatile_capital_stays_positive():
    solution = jd.solve(GROWTH, jd.ValueIteration(), params={"eta": 2.0, "sigma": 0.2})
    assert solution.rule.domain()[0][0] > 0
    assert consumption_error(jd.ValueIteration(), eta=2.0, sigma=0.2) < 0.02


CAKE = jd.Bellman(
    lambda lag, now, p: jnp.sqrt(lag.w - now.w),
    choices={"w": 0.5},
    discount=0.9,
    constraints=lambda lag, now, p: {"left": now.w},
)


@pytest.mark.parametrize(
    ("interpolation", "rtol"), [(None, 0.02), ("linear", 0.02), ("cubic", 1e-4)]
)
def test_a_feasible_set_may_be_one_point(interpolation, rtol):
    grid = np.linspace(0, 1, 201) ** 2
    solution = jd.solve(CAKE, jd.ValueIteration({"w": grid}, interpolation=interpolation))
    w = np.append(0.0, grid[80:])
    rule = solution.policy({"w": w})
    assert_allclose(rule["w"], 0.81 * w, rtol=rtol, atol=1e-12)
    assert_allclose(rule["value"], np.sqrt(w / 0.19), rtol=rtol / 4, atol=1e-8)


def cautious_growth(lag, now, p):
    c = jnp.exp(now.z) * lag.k**0.36 + 0.9 * lag.k - now.k
    return c ** (1 - p.eta) / (1 - p.eta), {"c": c}


CAUTIOUS = jd.Bellman(cautious_growth, {"k": 4.0}, 0.96, {"z": jd.AR1(0.9, 0.05)}, {"eta": 20.0})


@pytest.mark.slow
def test_a_default_grid_is_refined_until_the_spline_follows_the_value():
    """On the first grid the spline swings, and consumption is four times too large."""
    solution = jd.solve(CAUTIOUS, jd.ValueIteration(interpolation="cubic"))
    error = jd.euler_errors(solution, lag={"k": 5.0}, now={"z": 0.0})["foc_k"]
    assert abs(error) / 20 < 1e-3  # in units of consumption


@pytest.mark.parametrize(
    "method",
    [
        jd.ValueIteration(),
        pytest.param(jd.TimeIteration(), marks=pytest.mark.slow),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_default_grid_grows_from_a_borrowing_limit(method):
    """Without risk this saver holds nothing. With it, wealth reaches many years of income."""

    def period(lag, now, p):
        c = 1.03 * lag.a + now.y - now.a
        return c**-2 / -2, {"c": c}

    chain = jd.MarkovChain([0.3, 1.0, 3.0], [[0.9, 0.1, 0], [0.05, 0.9, 0.05], [0, 0.1, 0.9]])
    saver = jd.Bellman(
        period, {"a": 1.0}, 0.95, {"y": chain}, constraints=lambda lag, now, p: {"limit": now.a}
    )
    a, y = np.linspace(0, 20, 2000)[:, None] ** 2, np.asarray(chain.values).ravel()
    c = 1.03 * a + y
    for _ in range(500):  # Carroll's endogenous grid
        today = (0.95 * 1.03 * c**-3 @ np.asarray(chain.transition).T) ** (-1 / 3)
        saved = [np.interp(1.03 * a + y[i], a[:, 0] + today[:, i], a[:, 0]) for i in range(3)]
        c = 1.03 * a + y - np.hstack(saved)
    found = jd.solve(saver, method).policy({"a": a[300:500:50, 0]}, {"y": 1.0})["c"]
    assert_allclose(found, c[300:500:50, 1], 0.01)


def test_a_grid_that_is_too_coarse_is_measured():
    def solve(k):
        return jd.solve(CAUTIOUS, jd.ValueIteration({"k": k}, interpolation="cubic"), {"eta": 5.0})

    fine = solve(np.geomspace(0.5, 40, 30))
    with pytest.warns(jd.SolveWarning) as doubts:
        coarse = solve(np.linspace(0.5, 300, 30))
    assert any("'foc_k' is off by" in str(doubt.message) for doubt in doubts)
    assert fine.stats["accuracy"] < 1e-3 < coarse.stats["accuracy"]


@pytest.mark.slow
@pytest.mark.parametrize("eta", [10.0, 14.0, 20.0])
def test_a_sharp_bend_in_the_value_does_not_trap_the_search_of_a_grid(eta):
    solution = jd.solve(CAUTIOUS, jd.ValueIteration(), {"eta": eta}, time_limit=120)
    assert solution.stats["monotone_search"]
    assert jnp.abs(jd.euler_errors(solution)["foc_k"]).mean() / eta < 0.005


def test_a_shock_gets_more_nodes_if_the_value_is_too_steep_in_it():
    """On eleven nodes, negative weights make the value of a negative reward positive."""
    k = np.linspace(0.25, 30, 150)
    with pytest.raises(jd.SolveError, match=r"too fast .* 11 nodes.*`shock_nodes`"):
        jd.solve(CAUTIOUS, jd.ValueIteration({"k": k}, shock_nodes=11))

    z = np.linspace(-0.7, 0.7, 41)
    moves = fine_chain(0.9, 0.05, z)
    c = np.exp(z)[:, None, None] * k[:, None] ** 0.36 + 0.9 * k[:, None] - k
    reward, value = np.maximum(c, 1e-6) ** -19 / -19, np.zeros((41, 150))
    for _ in range(300):
        value = (reward + 0.96 * (moves @ value)[:, None]).max(axis=2)
    found = jd.solve(CAUTIOUS, jd.ValueIteration({"k": k})).policy({"k": k[20:60]}, {"z": 0.0})
    assert_allclose((found["value"] / value[20, 20:60]) ** (1 / 19), 1, 0.005)  # in consumption


def shareholder(lag, now, p):
    return jd.crra(lag.s * (now.q + jnp.exp(now.z)) - now.q * now.s, p.eta)


@pytest.mark.slow
@pytest.mark.parametrize("eta", [2.0, 10.0])
def test_an_asset_in_fixed_supply_is_priced(eta):
    """With 2% more shares than there are, no price clears the market."""
    tree = jd.Bellman(
        shareholder,
        choices={"s": 1.0},
        discount=0.95,
        exogenous={"z": jd.AR1(0.9, 0.05)},
        params={"eta": eta},
        aggregates={"S": "s"},
        variables={"q": 19.0},
        equations=lambda lag, now, E, p: {"shares": now.S - 1},
    )
    t = np.arange(1, 1000)
    exact = (0.95**t * np.exp((0.05 * (1 - eta)) ** 2 * (1 - 0.81**t) / 0.19 / 2)).sum()
    price = jd.solve(tree, jd.ValueIteration()).policy({"S": 1.0}, {"z": 0.0})["q"]
    assert_allclose(price, exact, 0.005)


@pytest.mark.slow
def test_sensitivity_is_taken_on_the_widened_grid():
    def period(lag, now, p):
        c = p.R * lag.a + now.y - now.a
        return jd.crra(c, 3.0), {"c": c}

    def consumption(solution):
        return {"c": solution.policy({"a": 0.0}, {"y": 3.0})["c"]}

    income = {"y": jd.MarkovChain([0.3, 3.0], [[0.9, 0.1], [0.1, 0.9]])}
    saver = jd.Bellman(
        period, {"a": 1.0}, 0.95, income, {"R": 1.03}, constraints=lambda lag, now, p: {"b": now.a}
    )
    method = jd.solve(saver, jd.ValueIteration()).method
    slope = central_difference(
        lambda R: consumption(jd.solve(saver, method, {"R": R}))["c"], 1.03, 1e-5
    )
    assert_allclose(jd.sensitivity(saver, consumption, jd.ValueIteration()).jacobian, slope, 0.02)


def fine_chain(rho, sigma, z):
    moves = np.exp(-(((z - rho * z[:, None]) / sigma) ** 2) / 2)
    return moves / moves.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("scale", [0.0, pytest.param(0.05, marks=pytest.mark.slow)])
def test_the_option_to_exit_is_valued_between_the_nodes(scale):
    """The value has a kink in the shock. On eleven nodes it is up to 40% too high."""
    firm = jd.Bellman(
        lambda lag, now, p: now.on * (jnp.exp(now.z) - 1.1),
        choices={"on": jd.Discrete([0, 1], scale=scale)},
        discount=0.95,
        exogenous={"z": jd.AR1(0.95, 0.05)},
        constraints=lambda lag, now, p: {"final": lag.on - now.on},
    )
    z, value, least = np.linspace(-1, 1, 401), np.zeros(401), max(scale, 1e-9)
    moves = fine_chain(0.95, 0.05, z)
    for _ in range(400):
        value = least * np.logaddexp((np.exp(z) - 1.1 + 0.95 * moves @ value) / least, 0)
    found = jd.solve(firm, jd.ValueIteration()).policy({"on": 1}, {"z": z[225:280]})
    assert_allclose(found["value"], value[225:280], 0.01)
    with pytest.warns(jd.SolveWarning, match="'value' is off by.*`shock_nodes`"):
        jd.solve(firm, jd.ValueIteration(shock_nodes=11))


def test_a_menu_cost_is_avoided_between_the_nodes(tmp_path):
    """An average of the nodes' choices would leave the grid, and then change every period."""
    seller = jd.Bellman(
        lambda lag, now, p: -((now.price - now.z) ** 2) - 0.002 * (now.price != lag.price),
        choices={"price": 0.0},
        discount=0.99,
        exogenous={"z": jd.AR1(0.95, 0.03)},
    )
    prices, z = np.linspace(-0.5, 0.5, 101), np.linspace(-0.45, 0.45, 361)
    moves, value = fine_chain(0.95, 0.03, z), np.zeros((361, 101))
    for _ in range(100):
        keep = -((prices - z[:, None]) ** 2) + 0.99 * moves @ value
        value = np.maximum(keep, keep.max(axis=1, keepdims=True) - 0.002)
    exact = np.where(value == keep, prices, prices[keep.argmax(axis=1), None])[120:240, 50]

    solution = jd.solve(seller, jd.ValueIteration({"price": prices, "z": z[::2]}))
    jd.save(solution, tmp_path / "seller.npz")
    for rule in solution.policy, jd.load(tmp_path / "seller.npz", seller).policy:
        found = rule({"price": prices[50]}, {"z": z[120:240]})["price"]
        assert ((found == prices[50]) == (exact == prices[50])).all()
        assert_allclose(found, exact, atol=0.0101)
        assert (rule({"price": 0.0037}, {"z": z[170:190]})["price"] == 0.0037).all()
    moves = solution.rule.grids.transition
    assert moves.diagonal().max() < 1  # or else the value of a poor policy diverges
    assert_allclose(moves @ z[::2], 0.95 * z[::2], atol=1e-12)


@pytest.mark.slow
def test_the_error_in_a_price_schedule_is_measured():
    """The price is the chance that z exceeds 0.01. The value is nearly linear, and hides that."""
    debtor = jd.Bellman(
        lambda lag, now, p: -1e-3 * now.default * (now.z - 0.01) + now.z + 0 * now.q,
        choices={"default": jd.Discrete([0, 1])},
        discount=0.9,
        exogenous={"z": jd.AR1(0.9, 0.05)},
        schedules={"q": lambda lag, now, E, p: E(lambda nxt: 1 - nxt.default)},
    )
    with pytest.warns(jd.SolveWarning, match="'q' is off by"):
        jd.solve(debtor, jd.ValueIteration(shock_nodes=11))


def wary(reward, lag, now, E, p):
    return 0.04 * reward - 0.96 / 9 * jnp.log(E(lambda nxt: jnp.exp(-9 * nxt.value)))


@pytest.mark.slow
def test_a_recursion_is_refined_between_the_points_of_its_default_grids():
    """With logs and full depreciation, risk aversion leaves the saving rate as it is."""

    def period(lag, now, p):
        y = jnp.exp(now.z) * lag.k**0.36 * lag.h**0.3
        return jnp.log(y - now.k - now.h), {"rate": (now.k + now.h) / y}

    shocks = {"z": jd.rouwenhorst(jd.AR1(0.9, 0.1), 3)}
    model = jd.Bellman(period, {"k": 0.04, "h": 0.03}, recursion=wary, exogenous=shocks)
    solution = jd.solve(model, jd.ValueIteration())
    rate = jd.simulate(solution, jax.random.key(0), 100, 20, 50)["rate"]
    assert_allclose(rate, 0.96 * 0.66, rtol=2e-3)
    assert len(solution.method.grid["k"]) > 25


@pytest.mark.slow
def test_the_default_grid_of_a_recursion_is_widened():
    def period(lag, now, p):
        y = jnp.exp(now.z) * lag.k**0.36
        return jnp.log(y - now.k), {"rate": now.k / y}

    model = jd.Bellman(period, {"k": 0.2}, recursion=wary, exogenous={"z": jd.AR1(0.9, 0.1)})
    found = jd.solve(model, jd.ValueIteration()).policy({"k": 0.6}, {"z": 0.9})
    assert_allclose(found["rate"], 0.96 * 0.36, rtol=1e-3)


def test_a_kink_is_measured_between_the_points_of_a_default_grid():
    def period(lag, now, p):
        y = jnp.exp(now.z) * lag.k**0.36
        return jnp.log(y - now.k) - jnp.maximum(now.k - 100, 0), {"rate": now.k / y}

    model = jd.Bellman(period, {"k": 0.2}, 0.96, {"z": jd.rouwenhorst(jd.AR1(0.9, 0.05), 3)})
    solution = jd.solve(model, jd.ValueIteration(interpolation="linear"))
    rate = jd.simulate(solution, jax.random.key(0), 100, 20, 50)["rate"]
    error = np.abs(rate / (0.96 * 0.36) - 1).mean()
    assert error / 2 < solution.stats["accuracy"] < 4 * error
