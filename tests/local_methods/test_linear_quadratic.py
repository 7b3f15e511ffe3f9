"""`LinearQuadratic`, against SciPy's Riccati solver, closed forms and perturbation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_are
from support import assert_lowers_to_cuda

import jaxdsge as jd
from jaxdsge.kernels import _riccati

LQ = jd.LinearQuadratic()
regulate = jax.jit(_riccati.solve_regulator)


@given(st.integers(0, 2**30))
def test_doubling_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    root, motion = rng.normal(size=(5, 7)), rng.normal(size=(3, 5))
    cost, (A, B) = root @ root.T, np.split(0.95**0.5 * motion, [3], axis=1)
    found = regulate(_riccati.Regulator(-cost, motion, np.zeros((1, 5)), 0.95, np.ones(5)))
    expected = solve_discrete_are(A, B, cost[:3, :3], cost[3:, 3:], s=cost[:3, 3:])
    assert found.ok
    assert_allclose(-found.value, expected, atol=1e-8 * np.abs(expected).max())


def tracking(lag, now, p):
    """Follow the target z at a cost of moving."""
    loss = p.miss * (now.x - now.z) ** 2 + (now.x - lag.x) ** 2
    return -loss - p.kink * jnp.abs(now.x)


TRACKING = jd.Bellman(
    tracking,
    {"x": 0.0},
    discount="beta",
    exogenous={"z": jd.AR1(0.8, 0.1)},
    params={"miss": 2.0, "beta": 0.9, "kink": 0.0},
)


def test_a_quadratic_problem_is_solved_exactly():
    solution = jd.solve(TRACKING, LQ)
    A, B = 0.9**0.5 * np.diag([0, 0.8]), 0.9**0.5 * np.eye(2, 1)
    P = solve_discrete_are(A, B, np.diag([1.0, 2.0]), 3.0, s=np.array([[-1.0], [-2.0]]))
    value = solution.value_function
    assert value.states == ("lag.x", "z")
    assert_allclose(value.hessian, -2 * P)
    assert_allclose(value.constant, -9 * 0.01 * P[1, 1])
    s = np.array([0.7, -0.4])
    assert_allclose(solution.policy({"x": 0.7}, {"z": -0.4}).value, value.constant - s @ P @ s)
    assert np.abs(jd.euler_errors(solution, {"x": (-1, 1), "z": (-1, 1)}).foc_x).max() < 1e-10


@pytest.mark.parametrize("method", [LQ, jd.Perturbation(2)], ids=["LQ", "order 2"])
def test_bad_returns_are_named(method):
    for params, message in [
        ({"miss": -3.0}, "convex in 'x'"),
        ({"beta": 1.0}, "discount factor is 1, so the value is infinite"),
        ({"kink": 0.5}, "kink"),
    ]:
        with pytest.raises(jd.SolveError, match=message):
            jd.solve(TRACKING, method, params)


def test_a_flat_return_and_an_unstable_rule_are_named():
    def period(lag, now, p):
        return -((now.x - p.root * lag.x) ** 2) - p.weight * (now.u - now.x) ** 2 - now.u**4

    problem = jd.Bellman(
        period, {"x": 0.0, "u": 0.0}, discount=0.5, params={"root": 1.2, "weight": 1.0}
    )
    with pytest.raises(jd.SolveError, match="no stable solution.*modulus 1.2"):
        jd.solve(problem, LQ)
    with pytest.raises(jd.SolveError, match="'u'|'foc_u'"):
        jd.solve(problem, LQ, {"root": 0.5, "weight": 0.0})


def test_it_needs_an_objective():
    model = jd.Model(lambda lag, now, E, p: now.x - 0.5 * lag.x, {"x": 0.0})
    with pytest.raises(jd.ModelError, match="Bellman.*Perturbation"):
        jd.solve(model, LQ)


def test_curved_laws_and_constraints_and_a_varying_discount_agree_with_perturbation():
    def period(lag, now, p):
        k = 0.9 * lag.k + 0.5 * now.i**0.7 * lag.k**0.3
        return jd.crra(now.c - 0.3 * lag.c, 2.0), {"k": k}

    problem = jd.Bellman(
        period,
        {"c": 0.9, "i": 0.2},
        variables={"k": 2.0},
        discount=lambda lag, now, p: 0.95 * now.c**-0.02,
        constraints=lambda lag, now, p: {"goods": jnp.exp(now.z) * lag.k**0.3 - now.c - now.i},
        exogenous={"z": jd.AR1(0.9, 0.01)},
    )
    state = {"k": np.array([1.5, 2.5]), "c": np.array([[0.8], [1.1]])}, {"z": 0.05}
    ours, linear = (jd.solve(problem, method).policy(*state) for method in (LQ, jd.Perturbation()))
    for name in "c", "i", "k", "goods":
        assert_allclose(ours[name], linear[name], rtol=1e-9)


def market(lag, now, p):
    """Log utility and full depreciation, so that an agent saves alpha beta (1 - tax) of income."""
    income = (1 - p.tax) * p.alpha * jnp.exp(now.z) * lag.K ** (p.alpha - 1) * lag.k
    return jd.crra(income - now.k, 1.0)


MARKET = jd.Bellman(
    market,
    {"k": 0.1},
    aggregates={"K": "k"},
    discount="beta",
    exogenous={"z": jd.AR1(0.9, 0.01)},
    params={"alpha": 0.3, "beta": 0.95, "tax": 0.2},
)


def test_the_individual_rule_and_value_match_the_closed_form():
    """The exact rule is k = beta r lag.k, and the value is log(lag.k) / (1 - beta) + ...."""
    solution = jd.solve(MARKET, LQ)
    k = (0.8 * 0.3 * 0.95) ** (1 / 0.7)
    found = solution.policy({"k": 1.2 * k, "K": 0.9 * k}, {"z": 0.03})
    assert_allclose([found["k"], found["K"]], k * np.array([1.2 + 0.07 + 0.03, 1 - 0.03 + 0.03]))
    value = solution.value_function
    assert value.states == ("lag.k", "lag.K", "z")
    assert_allclose(
        value.gradient, np.array([1 / k, -0.7 / 0.715 / k, 0.05 / 0.715 / 0.145]) / 0.05
    )
    assert_allclose(value.hessian[0], [-20 / k**2, 0, 0], atol=1e-7)


def test_gradients_batches_and_cuda():
    def slope(beta):
        solution = jd.solve(MARKET, LQ, {"beta": beta})
        at = solution.steady_state.k
        return solution.value_function.hessian[0, 0] * at**2, solution.ok

    betas = jnp.array([0.9, 0.95, 1.01])
    with_slopes = jax.vmap(jax.grad(slope, has_aux=True))
    found, ok = jax.jit(with_slopes)(betas)
    assert ok.tolist() == [True, True, False]
    assert_allclose(found[:2], -((1 - betas[:2]) ** -2))

    def spread(beta):
        solution = jd.solve(TRACKING, LQ, {"beta": beta})
        return jd.simulate(solution, jax.random.key(0), periods=5)["x"].std()

    assert_lowers_to_cuda(jax.grad(spread), 0.9)
