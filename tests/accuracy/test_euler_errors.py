"""Euler errors against formulas written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_to_cuda

import jaxdsge as jd
from jaxdsge.models import brock_mirman, hansen, ramsey

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@pytest.fixture(scope="module")
def linear():
    return jd.solve(hansen.model)


def test_first_order_conditions_are_benefit_over_cost(linear):
    p, k, z = linear.params, 12.5, 0.03

    def exact(k, z):
        rule = linear.policy(lag={"k": k}, now={"z": z})
        y = np.exp(z) * k**p.theta * rule.h ** (1 - p.theta)
        return rule.k, rule.h, y, y + (1 - p.delta) * k - rule.k

    saved, h, y, c = exact(k, z)
    _, _, y_next, c_next = exact(saved, p.rho * z + p.sigma * NODES)
    euler = p.beta * c * WEIGHTS @ ((1 - p.delta + p.theta * y_next / saved) / c_next) - 1
    benefit = (1 - p.theta) * y / h / c
    hours = (benefit - p.B) / (benefit * (p.theta + (1 - p.theta) * y / c))
    errors = jd.euler_errors(linear, lag={"k": k}, now={"z": z})
    assert list(errors) == ["foc_k", "foc_h"]
    np.testing.assert_allclose([errors.foc_k, errors.foc_h], [euler, hours], rtol=1e-8)


def test_an_exact_rule_has_no_error_on_the_ergodic_set_or_in_bounds():
    solution = jd.solve(brock_mirman.model, jd.Perturbation(log=True))
    for bounds in None, {"k": (0.05, 0.3), "z": (-0.3, 0.3)}:
        errors = jd.euler_errors(solution, bounds, points=49).foc_k
        assert errors.shape == (49,)
        assert np.abs(errors).max() < 1e-12


def test_a_markov_chain_is_summed_exactly_in_each_state():
    levels, moves = np.array([-0.1, 0.3]), np.array([[0.9, 0.1], [0.3, 0.7]])
    model = jd.Model(
        lambda lag, now, E, p: {"price": now.q - 0.9 * E(lambda nxt: nxt.q + jnp.exp(nxt.d))},
        {"q": 9.0},
        {"d": jd.MarkovChain(levels, moves)},
    )
    solution = jd.solve(model)
    q = solution.policy(now={"d": levels}).q
    expected = q - 0.9 * moves @ (q + np.exp(levels))
    np.testing.assert_allclose(jd.euler_errors(solution, {}).price, expected, rtol=1e-10)
    visited = np.asarray(jd.euler_errors(solution).price)
    assert np.isclose(visited, expected[0]).mean() == pytest.approx(0.75, abs=0.08)


def test_a_model_without_shocks_is_judged_away_from_its_steady_state():
    errors = jd.euler_errors(jd.solve(ramsey.model), points=21).foc_k
    assert abs(errors[10]) < 1e-12
    assert min(abs(errors[0]), abs(errors[-1])) > 1e-5


def test_errors_have_gradients_and_lower_to_cuda(linear):
    def error(k):
        return jd.euler_errors(linear, lag={"k": k}).foc_k

    slope = (error(12.5 + 1e-5) - error(12.5 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(error)(12.5), slope, rtol=1e-5)
    assert_lowers_to_cuda(lambda solution: jd.euler_errors(solution, points=10), linear)


def test_infeasible_states_are_reported(linear):
    with pytest.warns(jd.SolveWarning, match="foc_k.*infeasible"):
        assert np.isnan(jd.euler_errors(linear, lag={"k": -1.0}, now={"z": 0.0}).foc_k)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"h": (0, 1)}}, "not a state"),
        ({"bounds": {"k": (2, 1)}}, "low < high"),
        ({"bounds": {"k": (1, 2)}, "lag": {"k": 1.0}}, "either"),
        ({"points": 0}, "points"),
        ({"key": 3}, "random key"),
    ],
)
def test_bad_input_is_named(linear, options, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.euler_errors(linear, **options)


def test_forecast_errors_are_chi_squared_only_under_an_accurate_rule():
    def equations(lag, now, E, p):
        payoff = E(lambda nxt: 1 + 0.5 * nxt.q + nxt.d + p.bend * nxt.d**2)
        return {"price": now.q / payoff - 1}  # not linear in E; the rule is linear if bend is 0

    model = jd.Model(equations, {"q": 2.0}, {"d": jd.AR1(0.5, 0.2)}, {"bend": 0.0})
    exact, rough = (
        jd.den_haan_marcet(jd.solve(model, params={"bend": bend}), jax.random.key(0), 1000, 400, 10)
        for bend in (0.0, 1.0)
    )
    assert (exact.degrees_of_freedom == 2).all()
    assert exact.statistic.mean() == pytest.approx(2, abs=0.3)
    assert 0.005 < exact.below < 0.05
    assert 0.005 < exact.above < 0.05
    assert rough.above > 0.9


def test_instruments_that_repeat_others_do_not_count(linear):
    test = jd.den_haan_marcet(linear, jax.random.key(0), 200, 2, instruments=["k", "z"], lags=3)
    assert (test.degrees_of_freedom == 5).all()  # k is a sum of its lag and z
    with pytest.raises(jd.ModelError, match="foc_h"):
        jd.den_haan_marcet(linear, jax.random.key(0), equations=["foc_h"])
