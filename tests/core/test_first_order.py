import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_to_cuda, assert_replicates, central_difference

import jaxdsge as jd
from jaxdsge._published import business_cycles
from jaxdsge.models import brock_mirman, hansen, ramsey

SOLVERS = pytest.mark.parametrize("solver", ["reduction", "schur"])


def test_ritter_table_1():
    assert_replicates(business_cycles.ritter_table_1)


def test_book_table_2_2():
    assert_replicates(business_cycles.table_2_2_moments)


def test_logs_give_the_closed_form_of_brock_and_mirman():
    solver = "schur" if jax.default_backend() == "cpu" else "reduction"
    solution = jd.solve(brock_mirman.model, jd.Perturbation(log=True, solver=solver))
    k, z = np.array([[0.05], [0.4]]), np.array([-0.2, 0.0, 0.3])
    rule = solution.policy(lag={"k": k}, now={"z": z})
    np.testing.assert_allclose(rule["k"], 0.27 * 0.994 * np.exp(z) * k**0.27, rtol=1e-11)
    np.testing.assert_allclose(rule["c"], (1 - 0.27 * 0.994) * rule["y"], rtol=1e-11)


def test_ramsey_has_the_slope_of_the_book():
    frame = jd.solve(ramsey.model).to_frame()
    np.testing.assert_allclose(frame.loc["c"], [2.2942265, 0.021081], atol=5e-7)
    with pytest.raises(jd.SolveError, match="discount factor is 1.005"):
        jd.solve(ramsey.model, params={"beta": 1.005})


@SOLVERS
def test_a_model_without_expectations(solver):
    model = jd.Model(
        lambda lag, now, E, p: [now.y - p.a * lag.y + 0.72 * lag.w - now.e, now.w - lag.y],
        {"y": 1.0, "w": 1.0},
        {"e": jd.Normal(1.0)},
        {"a": 1.2},
    )
    solution = jd.solve(model, jd.Perturbation(solver=solver))
    np.testing.assert_allclose(sorted(solution.roots, key=np.imag), [0.6 - 0.6j, 0.6 + 0.6j])
    np.testing.assert_allclose(
        jd.irf(solution, "e", 5)["y"], [1, 1.2, 0.72, 0, -0.5184], atol=1e-12
    )
    assert jd.moments(solution).std["y"] == pytest.approx(2.011371, abs=1e-6)
    with pytest.raises(jd.SolveError, match="no stable solution.*1.52915"):
        jd.solve(model, jd.Perturbation(solver=solver), {"a": 2.0})


@SOLVERS
def test_indeterminacy_fails_alone_in_a_batch(solver):
    model = jd.Model(
        lambda lag, now, E, p: [now.x - E(lambda nxt: nxt.x) / p.phi - jnp.exp(now.e) + 1],
        {"x": 0.0},
        {"e": jd.Normal(0.1)},
        {"phi": 1.5},
    )
    method = jd.Perturbation(solver=solver)
    with pytest.raises(jd.SolveError, match="indeterminate.*0.8"):
        jd.solve(model, method, {"phi": 0.8})
    batch = jax.vmap(lambda phi: jd.solve(model, method, {"phi": phi}))(jnp.array([0.8, 1.5]))
    assert batch.status.tolist() == [jd.Status.INDETERMINATE, 0]
    np.testing.assert_allclose(batch.policy(now={"e": 0.1})["x"], [np.nan, 0.1])
    with pytest.raises(jd.ModelError, match="batch"):
        jd.moments(batch)


@SOLVERS
def test_the_right_count_of_roots_in_the_wrong_place_is_no_solution(solver):
    model = jd.Model(
        lambda lag, now, E, p: [now.k - 2 * lag.k, E(lambda nxt: nxt.x) - 0.5 * now.x],
        {"k": 0.0, "x": 0.0},
        steady_state={"k": 0.0, "x": 0.0},
    )
    with pytest.raises(jd.SolveError, match="rank condition"):
        jd.solve(model, jd.Perturbation(solver=solver))


def test_a_unit_root_spoils_only_its_own_moments():
    model = jd.Model(
        lambda lag, now, E, p: [now.x - lag.x - now.g, now.d - now.x + lag.x],
        {"x": 0.0, "d": 0.0},
        lambda p: {"g": jd.AR1(0.5, p.sigma)},
        {"sigma": 0.01},
        steady_state=lambda p: {"x": 0.0, "d": 0.0},
    )
    solution = jd.solve(model)
    np.testing.assert_allclose(jd.irf(solution, "g", 3)["x"], [0.01, 0.015, 0.0175])
    with pytest.warns(jd.SolveWarning, match="x: nonstationary"):
        found = jd.moments(solution)
    assert np.isnan(found.std["x"]) and np.isnan(found.corr["x"]["d"])
    np.testing.assert_allclose([found.std["d"], found.autocorr["d"]], [0.01 / 0.75**0.5, 0.5])
    assert jd.moments(solution, hp=1600).std["x"] == pytest.approx(0.021307, abs=1e-6)
    slope = jax.jit(jax.grad(lambda s: jd.moments(jd.solve(model, params={"sigma": s})).std["d"]))
    assert slope(0.01) == pytest.approx(1 / 0.75**0.5)


def test_kinks_and_logs_of_zero_are_named():
    model = jd.Model(
        lambda lag, now, E, p: {"floor": now.gap - jnp.maximum(now.e, p.floor)},
        {"gap": 0.0},
        {"e": jd.Normal(0.1)},
        {"floor": -1.0},
        steady_state={"gap": 0.0},
    )
    assert jd.solve(model).ok
    with pytest.raises(jd.SolveError, match="'floor' is not differentiable"):
        jd.solve(model, params={"floor": 0.0})
    with pytest.raises(jd.SolveError, match="log of gap"):
        jd.solve(model, jd.Perturbation(log=["gap"]))


def test_gradients_in_both_modes_match_differences():
    def volatility(beta):
        return jd.moments(jd.solve(hansen.model, params={"beta": beta}), 1600, True).std["c"]

    expected = central_difference(volatility, 0.99)
    assert jax.jit(jax.grad(volatility))(0.99) == pytest.approx(expected, rel=1e-6)
    assert jax.jit(jax.jacfwd(volatility))(0.99) == pytest.approx(expected, rel=1e-6)
    assert_lowers_to_cuda(jax.grad(volatility), 0.99)


def test_many_unlinked_copies_keep_every_digit():
    def copies(lag, now, E, p):
        ahead = E(lambda nxt: {"x": nxt.x, "pi": nxt.pi})
        return [
            now.x - ahead["x"] + 8 * (now.i - ahead["pi"]) - now.e,
            now.pi - 0.7 * ahead["pi"] - 0.29 * lag.pi - 0.002 * now.x,
            now.i - 0.9 * lag.i - 0.15 * now.pi,
        ]

    def rule(n):
        zeros = np.zeros(n)
        model = jd.Model(
            copies, dict.fromkeys(["x", "pi", "i"], zeros), {"e": jd.AR1(0.95, 1 + zeros)}
        )
        return jd.solve(model).to_frame().to_numpy()[:, 1:]

    np.testing.assert_allclose(rule(50), np.kron(rule(1), np.eye(50)), atol=1e-10)
