"""Natural declarations of models with constraints, by time iteration and projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import central_difference

import jaxdsge as jd
from jaxdsge.kernels import _natural_newton


@pytest.mark.parametrize("power", [0.2, 0.4, 0.8, 1.5])
def test_newton_finds_a_root_on_or_near_a_steep_boundary(power):
    generator, margin = np.random.default_rng(0), _natural_newton.margin(float)
    magnitudes = 10 ** generator.uniform([-5, -13, -13], 0, (2000, 3))
    gap, x, multiplier = (magnitudes * generator.choice([-1, 1], (2000, 3))).T
    found = steep_roots(gap, np.column_stack([np.abs(x), multiplier]), power)
    exact = np.maximum(np.maximum(gap, 0) ** (1 / power), margin)
    assert found.ok.all()
    assert_allclose(found.y, np.column_stack([exact, exact**power - gap]), atol=1e-7)


@jax.jit
def steep_roots(gaps, starts, power):
    def root(gap, start):
        def f(y):
            slack = jnp.minimum(*y) - _natural_newton.margin(float)
            return jnp.array([y[0] ** power - y[1] - gap, slack])

        def linearize(y):
            return jax.jacfwd(f)(y), f(y)

        steep = jnp.array([False, True])
        return _natural_newton.solve(linearize, start, start, jnp.ones(2), 1e-8, steep=steep)

    return jax.vmap(root)(gaps, starts)


PRODUCTIVITY = jd.rouwenhorst(jd.AR1(0.95, 0.01), 7)
COST, CURVATURE, SURVIVAL = 0.58, 0.407, 0.98


def job_creation(lag, now, E, p):
    """Petrosky-Nadeau and Zhang (2017). The cost of a hire has an infinite slope at theta = 0."""

    def job(t):
        return COST * (1 + t.theta**CURVATURE) ** (1 / CURVATURE) - t.lam

    def payoff(nxt):
        return 0.948 * (jnp.exp(nxt.z) - p.b) - 0.052 * COST * nxt.theta + SURVIVAL * job(nxt)

    return {
        "creation": job(now) - 0.997 * E(payoff),
        "vacancies": jd.complement(now.lam, now.theta),
    }


GUESS = {"theta": 0.3, "lam": 0.0}
matching = jd.Model(job_creation, GUESS, {"z": PRODUCTIVITY}, {"b": 0.985})


def tightness(b):
    """By iterating on the value of a job, from which theta follows in closed form."""
    z, moves = np.asarray(PRODUCTIVITY.values).ravel(), np.asarray(PRODUCTIVITY.transition)
    job = np.ones(len(z))
    for _ in range(3000):
        theta = (np.maximum(job / COST, 1) ** CURVATURE - 1) ** (1 / CURVATURE)
        job = 0.997 * moves @ (0.948 * (np.exp(z) - b) - 0.052 * COST * theta + SURVIVAL * job)
    return theta


def test_a_constraint_binds_where_the_slope_is_infinite(tmp_path):
    assert tightness(0.985)[0] == 0 < tightness(0.985)[-1]
    for b in 0.95, 0.97, 1.0, 0.985:
        solution = jd.solve(matching, jd.Projection(), {"b": b})
        found = solution.policy(now={"z": PRODUCTIVITY.values})["theta"]
        assert_allclose(found, tightness(b), atol=1e-7)
    jd.save(solution, tmp_path / "matching.npz")
    loaded = jd.load(tmp_path / "matching.npz", matching)
    assert_allclose(loaded.policy(now={"z": PRODUCTIVITY.values})["theta"], found, rtol=1e-9)


def test_a_gradient_passes_through_that_constraint():
    def mean(b):
        solution = jd.solve(matching, jd.Projection(), {"b": b})
        path = jd.simulate(solution, jax.random.key(0), periods=200, paths=4)
        return path["theta"].mean(), path["z"].ravel()

    slope, z = jax.grad(mean, has_aux=True)(0.985)
    visited = np.abs(z[:, None] - PRODUCTIVITY.values.ravel()).argmin(axis=1)
    assert (tightness(0.985)[visited] == 0).any()
    exact = central_difference(lambda b: tightness(b)[visited].mean(), 0.985)
    assert slope == pytest.approx(exact, 1e-5)


@pytest.mark.slow
def test_polynomials_that_miss_the_kink_say_so():
    model = jd.Model(job_creation, GUESS, {"z": jd.AR1(0.95, 0.01)}, {"b": 0.985})
    with pytest.warns(jd.SolveWarning, match="inaccurate: 'theta'"):
        solution = jd.solve(model, jd.Projection(14))
    found = solution.policy(now={"z": PRODUCTIVITY.values[-1]})["theta"]
    assert found != pytest.approx(tightness(0.985)[-1], 0.05)


def spending(lag, now, p):
    """Bianchi (2011), "Overborrowing and systemic externalities in the business cycle"."""
    cT = 1.04 * lag.b + jnp.exp(now.z) + now.pn * (1 - now.cN) - now.b
    eta = 1 / 0.83 - 1
    return jd.crra((0.31 * cT**-eta + 0.69 * now.cN**-eta) ** (-1 / eta), 2.0), {"cT": cT}


collateral = jd.Bellman(
    spending,
    {"b": -0.9, "cN": 1.0},
    0.91,
    {"z": jd.rouwenhorst(jd.AR1(0.54, 0.059 * np.sqrt(1 - 0.54**2)), 5)},
    variables={"pn": 2.1},
    equations=lambda lag, now, E, p: {"nontradables": now.cN - 1},
    constraints=lambda lag, now, p: {"collateral": now.b + 0.32 * (now.pn + jnp.exp(now.z))},
)


def on_grid(least):
    return jd.TimeIteration({"b": np.linspace(least, -0.3, 100)}, interpolation="linear")


@pytest.mark.parametrize(
    "method",
    [on_grid(-1.0), pytest.param(jd.TimeIteration(interpolation="linear"), marks=pytest.mark.slow)],
    ids=["grid", "default"],
)
def test_a_collateral_constraint_solves_without_a_first_order_rule(method):
    # The default box lies about the steady state, at which debt is near what can be repaid.
    guess = None if method.grid else {"b": -0.99, "pn": 2.12, "collateral": 0.02}
    solution = jd.solve(collateral, method, guess=guess)
    crisis = brentq(
        lambda c: 1.32 * np.exp(-0.118) + 0.32 * 0.69 / 0.31 * c ** (1 / 0.83) - 1.04 - c, 0.1, 1
    )
    assert solution.policy({"b": -1.0}, {"z": -0.118})["cT"] == pytest.approx(crisis, 1e-6)
    path = jd.simulate(solution, jax.random.key(0), periods=5000, paths=4, burn_in=100)
    debt = -path["b"] / (path["pn"] + np.exp(path["z"]))
    assert debt.mean() == pytest.approx(0.291, abs=0.002)


@pytest.mark.slow
def test_debt_that_cannot_be_repaid_is_named_soon():
    with pytest.raises(
        jd.SolveError, match="no solution of the equations at lag.b = -1.3, z = -0.118"
    ):
        jd.solve(collateral, on_grid(-1.3))
    assert jd.solve(collateral, on_grid(-1.3), throw=False).stats["iterations"] < 100


def test_a_steady_state_at_infinity_is_no_success():
    found = jd.steady_state(collateral, throw=False)
    assert not found.ok or found["b"] == pytest.approx(-0.998138, abs=1e-6)


def test_a_resource_is_exhausted_on_a_grid_that_reaches_zero():
    """Hotelling (1931): the price rises at the rate of interest."""

    def period(lag, now, p):
        q = lag.S - now.S
        return p.price * q - q**2 / 2e3, {"q": q}

    def limits(lag, now, p):
        return {"left": now.S, "taken": lag.S - now.S}

    def taken(rent, price):
        return np.maximum(1e3 * (price - rent / 0.95 ** np.arange(200)), 0)

    mine = jd.Bellman(period, {"S": 1e5}, 0.95, params={"price": 100.0}, constraints=limits)
    for price in (80.0, 84.0, 86.0, 100.0, 104.0):
        rent = scipy.optimize.brentq(lambda x, price: taken(x, price).sum() - 5e5, 1, 100, price)
        sol = jd.solve(mine, jd.TimeIteration({"S": np.linspace(0, 1e6, 200)}), {"price": price})
        found = sol.policy({"S": np.array([0, 1e3, 5e5])})["q"]
        np.testing.assert_allclose(found, [0, 1e3, taken(rent, price)[0]], rtol=2e-3, atol=1e-2)
