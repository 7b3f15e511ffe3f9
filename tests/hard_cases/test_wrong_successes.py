"""Problems on which a solver could report a wrong answer as a success."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from scipy.optimize import brentq
from scipy.stats import norm
from support import central_difference

import jaxdsge as jd

logistic = jd.Model(
    lambda lag, now, E, p: [now.x - p.r * lag.x * (1 - lag.x)], {"x": 0.2}, params={"r": 2.5}
)


@pytest.mark.parametrize("r", [2.5, 3.2, 3.9, 0.5])
def test_a_backward_map_follows_its_recursion(r):
    x, exact = 0.2, []
    for _ in range(40):
        exact.append(x := r * x * (1 - x))
    path = jd.transition(logistic, 40, initial={"x": 0.2}, params={"r": r})
    np.testing.assert_allclose(path["x"], exact, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize(
    "trend", [lambda lag, now: now.a - 1.02 * lag.a, lambda lag, now: jnp.log(now.a / lag.a) - 0.02]
)
def test_a_trend_is_named(trend):
    def equations(lag, now, E, p):
        return {
            "progress": trend(lag, now),
            "output": now.y - lag.k**0.3 * now.a**0.7,
            "goods": now.c + now.k - now.y - 0.9 * lag.k,
            "euler": 1 / now.c - 0.95 * E(lambda nxt: (0.9 + 0.3 * nxt.y / now.k) / nxt.c),
        }

    with pytest.raises(jd.SolveError, match="'a', in equation 'progress', has a trend"):
        jd.steady_state(jd.Model(equations, {"a": 1.0, "y": 1.3, "c": 1.0, "k": 2.6}))


def lucas_tree(lag, now, E, p):
    payoff = E(lambda nxt: jnp.exp(-p.eta * (nxt.z - now.z)) * (nxt.q + p.A * jnp.exp(nxt.z)))
    return {"price": p.beta * payoff / now.q - 1}


tree = jd.Model(
    lucas_tree,
    {"q": 24.0},
    lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    {"beta": 0.96, "eta": 10.0, "rho": 0.9, "sigma": 0.1, "A": 1.0},
    steady_state=lambda p: {"q": p.A * p.beta / (1 - p.beta)},
)


def price(beta, eta, rho, sigma, A):
    """At z = 0. Burnside (1998)."""
    j = np.arange(1, 40_000)
    variance = sigma**2 * (1 - rho ** (2 * j)) / (1 - rho**2)
    return A * (beta**j * np.exp((1 - eta) ** 2 * variance / 2)).sum()


# On other ranges of z, the solves that measure the error stop too soon, or some or all fail.
DECEPTIVE_TREES = [
    (0.99821919, 7.91459326, 0.95849758, 0.06120494),
    (0.99884915, 5.16996999, 0.96751814, 0.06530603),
    (0.99335469, 8.66855151, 0.69202058, 0.11895687),
    (0.99657823, 7.21514773, 0.54140306, 0.18476736),
    (0.93584699, 8.42918772, 0.96789137, 0.07164720),  # a polynomial finds a negative price
]


def tree_parameters(draws):
    generator = np.random.default_rng(0)
    yield tree.params
    yield tree.params | {"beta": 0.999, "rho": 0.995, "sigma": 0.02}
    yield tree.params | {"beta": 0.999, "rho": 0.995, "sigma": 0.01}
    for values in DECEPTIVE_TREES:
        yield tree.params | dict(zip(("beta", "eta", "rho", "sigma"), values, strict=True))
    for _ in range(draws):
        beta, rho = 1 - 10 ** generator.uniform([-3, -2.3], [-1, -0.3])
        eta, spread, units = generator.uniform([0.5, 0.01, -6], [10, 0.3, 6])
        sigma = spread * np.sqrt(1 - rho**2)
        yield {"beta": beta, "eta": eta, "rho": rho, "sigma": sigma, "A": 10**units}


@pytest.mark.parametrize(
    "method", [pytest.param(jd.Projection(), marks=pytest.mark.slow), jd.TimeIteration()], ids=type
)
def test_a_price_is_right_or_flagged(method, draws=30):
    trusted = refined = 0
    for params in tree_parameters(draws):
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            sol = jd.solve(tree, method, params, throw=False)
        if sol.ok and not doubts:
            trusted += 1
            refined += sol.method.shock_nodes is not None
            assert sol.policy(now={"z": 0.0})["q"] == pytest.approx(price(**params), 0.01), params
    assert trusted > draws * 0.8
    assert refined


def test_pea_measures_the_error_of_its_forecast():
    """Its forecast of the payoff's log is linear in z, and the true one is convex."""
    params, z = {"beta": 0.7, "eta": 4.0, "rho": 0.7, "sigma": 0.17}, np.linspace(-0.6, 0.6, 25)
    with pytest.warns(jd.SolveWarning, match="inaccurate: 'q'"):
        sol = jd.solve(tree, jd.PEA(degree=1), params)
    j = np.arange(1, 60)[:, None]
    risk = (3 * 0.17) ** 2 * (1 - 0.49**j) / 0.51 / 2
    exact = (0.7**j * np.exp(4 * z - 3 * 0.7**j * z + risk)).sum(axis=0)
    errors = np.abs(sol.policy(now={"z": z})["q"] / exact - 1)
    mean = np.average(errors, weights=np.exp(-(z**2) * 0.51 / 0.17**2 / 2))
    assert mean / 3 < sol.stats["accuracy"] < mean * 3


convex = jd.Bellman(lambda lag, now, p: (now.k - 0.5 * lag.k) ** 2 - now.k, {"k": 1.0}, 0.9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jd.solve(convex),
        lambda: jd.solve(convex, jd.Projection(2)),
        lambda: jd.solve(convex, jd.ExtendedPath()),
        lambda: jd.transition(convex, 20, initial={"k": 1.0}),
    ],
)
def test_a_minimum_is_refused(call):
    with pytest.raises(jd.SolveError, match="not concave"):
        call()


def test_a_chain_that_almost_never_moves():
    def weights(rho):
        return jd.kernels.stationary(jd.tauchen(jd.AR1(rho, 0.1), 3).transition)

    def balance(rho):
        """Only neighbours trade places, so the flows between them are equal."""
        moves = np.asarray(jd.tauchen(jd.AR1(rho, 0.1), 3).transition)
        return 1 / (2 + moves[0, 1] / moves[1, 0])

    np.testing.assert_allclose(weights(0.99), [0.086437, 0.827127, 0.086437], atol=1e-6)
    slope = jax.grad(lambda rho: weights(rho)[0])(0.99)
    assert slope == pytest.approx(central_difference(balance, 0.99), 1e-5)
    chain = jd.tauchen(jd.AR1(0.99, 0.1), 3)
    model = jd.Model(lambda lag, now, E, p: [now.y - now.z], {"y": 0.0}, {"z": chain})
    assert jd.moments(jd.solve(model)).std["y"] == pytest.approx(0.884216, 1e-6)


def test_a_prior_with_an_infinite_density_is_named():
    model = jd.Model(
        lambda lag, now, E, p: [now.y - p.rho * lag.y - now.e],
        {"y": 0.0},
        {"e": jd.Normal(1.0)},
        {"rho": 0.15},
    )
    data = {"y": np.array([0.5, -0.7, 0.9, -0.2, 0.4, -1.1, 0.3, 0.6])}
    priors = {"rho": jd.Prior("beta", 0.15, 0.2)}
    with pytest.raises(jd.SolveError, match="prior of 'rho' is infinite at a bound"):
        jd.estimate(model, data, priors=priors)
    cut = jd.estimate(model, data, {"rho": (-1, 1)}, time_limit=1e-9, throw=False)
    assert cut.status == jd.Status.TIME_LIMIT and np.isfinite(cut.log_likelihood)


def test_one_object_is_one_model():
    share = {"alpha": 0.3}

    def equations(lag, now, E, p):
        return [now.k - jnp.exp(now.z) * lag.k ** share["alpha"] / 2]

    model = jd.Model(equations, {"k": 0.4}, {"z": jd.AR1(0.9, 0.01)})
    sol = jd.solve(model)
    share["alpha"] = 0.4
    with pytest.raises(jd.ModelError, match="changed since it was first used"):
        jd.euler_errors(sol)


def second_order(lag, now, E, p):
    return [
        now.t - p.a * lag.t - p.b * lag.earlier - now.u,
        now.earlier - lag.t,
        now.q - now.t - E(lambda nxt: nxt.q) / 2,
    ]


roots = jd.Model(
    second_order,
    {"t": 0.0, "earlier": 0.0, "q": 0.0},
    {"u": jd.Normal(0.1)},
    {"a": 2.0, "b": -1.0},
    steady_state={"t": 0.0, "earlier": 0.0, "q": 0.0},
    hidden=["earlier"],
)


@pytest.mark.parametrize("a", [2.0, -2.0, 0.0, 1.0, 1.9999])
def test_roots_on_the_unit_circle_are_stable(a):
    exact = [0.0, 0.1]
    for _ in range(80):
        exact.append(a * exact[-1] - exact[-2])
    response = jd.irf(jd.solve(roots, params={"a": a}), "u", 4)
    np.testing.assert_allclose(response["t"], exact[1:5], atol=1e-8)
    assert response["q"][0] == pytest.approx(exact[1:] @ 0.5 ** np.arange(81))


def test_a_root_just_outside_the_circle_is_not():
    with pytest.raises(jd.SolveError, match="no stable solution"):
        jd.solve(roots, params={"a": 1.00002 + 0.5, "b": -1.00002 * 0.5})


def test_a_hidden_lag_that_initial_leaves_out_is_named():
    with pytest.warns(jd.SolveWarning, match="hidden state 'earlier'"):
        jd.simulate(jd.solve(roots), periods=3, initial={"t": 1.0})


def test_a_jump_inside_an_expectation_is_measured():
    """On eleven nodes the chance of repayment is 0.32 where it should be 0.42."""
    bond = jd.Model(
        lambda lag, now, E, p: {"price": now.q - E(lambda nxt: 1.0 * (nxt.z > p.least))},
        {"q": 1.0},
        {"z": jd.AR1(0.9, 0.05)},
        {"least": -0.08},
    )
    method = jd.TimeIteration({"z": np.linspace(-0.6, 0.6, 11)})
    with pytest.warns(jd.SolveWarning, match="'q' is off by.*jumps inside E"):
        jd.solve(bond, method)
    assert jd.solve(bond, method, {"least": -5.0}).stats["accuracy"] < 1e-12


def test_pea_measures_a_forecast_that_has_no_effect_at_the_steady_state():
    """There the option is exercised at once."""
    option = jd.Model(
        lambda lag, now, E, p: now.v - jnp.maximum(jnp.exp(now.z) - 1, 0.95 * E(lambda nxt: nxt.v)),
        {"v": 0.1},
        {"z": jd.AR1(0.9, 0.1, mean=0.05)},
    )
    with pytest.warns(jd.SolveWarning, match="'v' is off by"):
        jd.solve(option, jd.PEA(degree=2))


def third_order_lag(lag, now, E, p):
    trend = p.a[0] * lag.t + p.a[1] * lag.t1 + p.a[2] * lag.t2 + p.unit * now.u
    return [now.t - trend, now.t1 - lag.t, now.t2 - lag.t1, now.y - lag.y / 2 - now.u]


rest = dict.fromkeys(["t", "t1", "t2", "y"], 0.0)
trend = jd.Model(
    third_order_lag, rest, {"u": jd.Normal(1.0)}, {"a": np.zeros(3), "unit": 1.0}, steady_state=rest
)


def solve_trend(roots, order=1, unit=1.0):
    params = {"a": -np.poly(roots)[1:], "unit": unit}
    return jd.solve(trend, jd.Perturbation(order=order), params)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("roots", [(1, 1, 0), (1, 1, 0.7), (1, 1, 1), (-1, -1, -1)], ids=str)
def test_a_repeated_unit_root_spoils_only_its_own_moments(roots, unit, order):
    sol = solve_trend(roots, order, unit)
    exact = scipy.signal.lfilter([unit], np.poly(roots), [1.0, 0, 0, 0])
    np.testing.assert_allclose(jd.irf(sol, "u", 4)["t"], exact)
    with pytest.warns(jd.SolveWarning, match="t, t1, t2: nonstationary"):
        std = jd.moments(sol).std
    np.testing.assert_allclose([std["t"], std["y"]], [np.nan, 0.75**-0.5])


def test_roots_near_the_unit_circle_have_moments():
    root = 0.99999  # rounding the coefficients moves its variance by some tenths of a percent
    exact = np.sqrt((1 + root**2) / (1 - root**2) ** 3)
    assert jd.moments(solve_trend((root, root, 0))).std["t"] == pytest.approx(exact, rel=0.01)
    frequency = np.pi * (np.arange(10**5) + 0.5) / 10**5
    gain = 1 - 1 / (1 + 1600 * (2 - 2 * np.cos(frequency)) ** 2)
    exact = np.sqrt(np.mean(np.abs(gain / (1 + 0.997 * np.exp(1j * frequency))) ** 2))
    found = jd.moments(solve_trend((-0.997, 0, 0)), hp=1600).std["t"]
    assert found == pytest.approx(exact, rel=0.005)


@pytest.mark.parametrize("order", [1, 2])
def test_the_filter_removes_a_double_unit_root_but_no_seasonal_one(order):
    gap = 2 - 2 * np.cos(np.pi * (np.arange(1000) + 0.5) / 1000)
    exact = np.sqrt(np.mean((1600 * gap / (1 + 1600 * gap**2)) ** 2))
    found = jd.moments(solve_trend((1, 1, 0), order, 1e4), hp=1600).std["t"]
    assert found == pytest.approx(1e4 * exact, rel=1e-4)
    with pytest.warns(jd.SolveWarning, match="t, t1, t2: .*seasonal"):
        assert np.isnan(jd.moments(solve_trend((-1, 0, 0), order), hp=1600).std["t"])


def test_a_life_in_any_units():
    def period(lag, now, p):
        c = 1.03 * lag.a + 6 * p.unit - now.a
        return jd.crra(c, p.eta), {"c": c}

    saver = jd.Bellman(
        period,
        {"a": 1e5},
        0.97,
        constraints=lambda lag, now, p: {"borrowing": now.a},
        params={"eta": 5.0, "unit": 1e4},
    )
    ages = np.arange(30)
    for eta, unit in itertools.product((5.0, 2.0), (1e-4, 1.0, 1e2, 1e4, 1e6)):
        growth = (0.97 * 1.03) ** (1 / eta)
        first = (1.03 * 50 + (6 / 1.03**ages).sum()) / ((growth / 1.03) ** ages).sum()
        params = {"eta": eta, "unit": unit}
        start = {"a": 50 * unit}
        path = jd.transition(saver, 30, initial=start, terminal={}, params=params, guess=start)
        np.testing.assert_allclose(path["c"] / unit, first * growth**ages, rtol=1e-8)


def test_a_tiny_negative_multiplier_is_no_solution():
    def saver(lag, now, E, p):
        euler = now.c**-5 - 0.97 * 1.03 * E(lambda nxt: nxt.c**-5) - now.mu
        return [now.c + now.a - 1.03 * lag.a - 6e4, euler, jd.complement(now.mu, now.a)]

    model = jd.Model(saver, {"c": 6e4, "a": 0.0, "mu": 0.0})
    path = jd.transition(model, 30, initial={"a": 5e5}, terminal={"a": 0.0})
    assert path["c"][0] == pytest.approx(85699.36)


@pytest.mark.slow
def test_an_impatient_saver_runs_down_wealth_in_any_units():
    def period(lag, now, p):
        c = 1.03 * lag.a + 6 * p.unit - now.a
        return jd.crra(c, 3.0), {"c": c}

    saver = jd.Bellman(
        period,
        {"a": 0.0},
        0.9,
        constraints=lambda lag, now, p: {"borrowing": now.a},
        params={"unit": 1.0},
    )
    # Each date at which wealth might run out bounds consumption, and the least bound is met.
    ages, growth = np.arange(80), (0.9 * 1.03) ** (1 / 3)
    first = ((1.03 * 50 + np.cumsum(6 / 1.03**ages)) / np.cumsum((growth / 1.03) ** ages)).min()
    for unit in 1e-4, 1.0, 1e4, 1e6:
        state, params = {"a": 50 * unit}, {"unit": unit}
        path = jd.transition(saver, 80, initial=state, params=params)
        rule = jd.solve(saver, jd.ExtendedPath(horizon=80), params).policy(state)
        np.testing.assert_allclose([path["c"][0], rule["c"]], first * unit, rtol=1e-8)


def test_a_kink_inside_an_expectation_is_measured_over_all_periods():
    """McCall's reservation wage R = (1 - beta) c + beta E max(w, R), with lognormal offers."""

    def equation(lag, now, E, p):
        return now.R - 0.005 - 0.99 * E(lambda nxt: jnp.maximum(jnp.exp(nxt.z), nxt.R))

    def exact(R):
        cut = np.log(R) / 0.5
        return R - 0.005 - 0.99 * (R * norm.cdf(cut) + np.exp(0.125) * norm.cdf(0.5 - cut))

    model = jd.Model(equation, {"R": 1.2}, {"z": jd.AR1(0.0, 0.5)})
    with pytest.warns(jd.SolveWarning, match="'R' is off by.*inside E"):
        solution = jd.solve(model, jd.TimeIteration({"z": np.linspace(-2, 2, 4)}))
    error = abs(float(solution.policy().R) / brentq(exact, 0.5, 9) - 1)
    assert solution.stats["accuracy"] == pytest.approx(error, rel=0.1)


def test_first_order_conditions_warn_of_a_fixed_cost_and_not_of_a_penalty_or_a_kink():
    def profit(lag, now, p):
        i = now.k - 0.9 * lag.k
        resale = jnp.where(i > 0, i, 0.7 * i)
        return lag.k**0.6 - resale - 0.5 * (now.k - lag.k) ** 2 / lag.k - p.cost * (i > 0.05)

    firm = jd.Bellman(profit, {"k": 30.0}, 0.95, params={"cost": 2.0})
    with pytest.warns(jd.SolveWarning, match="jumps up by 2 at"):
        jd.solve(firm)
    with pytest.warns(jd.SolveWarning, match="jumps up by 2 at"):
        jd.transition(firm, periods=80, initial={"k": 30.0})
    assert jd.solve(firm, params={"cost": 0.0}).ok

    def utility(lag, now, p):
        c = lag.k**0.3 - now.k
        return jnp.where(c > 0, -1 / c, -1e10)

    assert jd.solve(jd.Bellman(utility, {"k": 0.2}, 0.95)).ok


@pytest.mark.parametrize("guess", [0.0, 1.0])
def test_a_marginal_utility_far_below_its_guess_is_not_taken_for_zero(guess):
    """Zero would satisfy the Euler equation at any capital. `q` is tiny only through `lam`."""

    def equations(lag, now, E, p):
        def payoff(nxt):
            return nxt.q * 0.975 + nxt.lam * 7.2 * jnp.exp(nxt.z) * now.k**-0.64

        return {
            "marginal utility": now.lam - now.c**-p.sigma,
            "investment": now.q - now.lam,
            "euler": now.q - 0.99 * E(payoff),
            "budget": now.c + now.k - 20 * jnp.exp(now.z) * lag.k**0.36 - 0.975 * lag.k,
        }

    variables = {"c": 280.0, "k": 3500.0, "lam": guess, "q": guess}
    model = jd.Model(equations, variables, {"z": jd.AR1(0.9, 0.01)}, params={"sigma": 3.0})
    sigmas, k = np.array([3, 3.5, 4, 5, 6, 8, 12]), (7.2 / (1 / 0.99 - 0.975)) ** (1 / 0.64)
    found = jax.vmap(lambda sigma: jd.steady_state(model, {"sigma": sigma}))(sigmas)
    np.testing.assert_allclose(found["k"], k, rtol=1e-9)
    np.testing.assert_allclose(found["q"], (20 * k**0.36 - 0.025 * k) ** -sigmas, rtol=1e-9)
