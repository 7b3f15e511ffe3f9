import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd


def growth(lag, now, E, p):
    return {
        "output": now.y - p.A * lag.k**0.3,
        "resources": now.c + now.k - now.y - 0.9 * lag.k,
        "euler": now.c**-p.eta - 0.95 * E(lambda n: (0.9 + 0.3 * n.y / now.k) * n.c**-p.eta),
    }


def capital(A):
    return (0.3 * A / (1 / 0.95 - 0.9)) ** (1 / 0.7)


GUESS, PARAMS = {"k": 1.0, "y": 1.0, "c": 1.0}, {"A": 1.0, "eta": 1.0}
MODEL = jd.Model(growth, GUESS, params=PARAMS)


@pytest.mark.parametrize("eta", [1.0, 8.0])
@pytest.mark.parametrize("A", [1e-4, 0.1, 1.0, 30.0, 1e5])
def test_a_rough_guess_and_bad_scaling(A, eta):
    found = jd.steady_state(MODEL, {"A": A, "eta": eta})
    assert found["k"] == pytest.approx(capital(A), rel=1e-12)


def test_part_of_a_closed_form_is_completed_and_verified():
    model = jd.Model(
        growth,
        GUESS,
        params=PARAMS | {"slip": 0.0},
        steady_state=lambda p: {"k": capital(p.A) + p.slip},
    )
    found = jd.steady_state(model)
    np.testing.assert_allclose(
        [found.k, found.y, found.c], [2.625746, 1.335906, 1.073331], atol=1e-6
    )
    with pytest.raises(jd.SolveError, match="closed form for k.*equation 'euler' is off"):
        jd.steady_state(model, {"slip": 3 - capital(1.0)})
    slope = jax.jit(jax.grad(lambda A: jd.steady_state(model, {"A": A}).c))(1.0)
    assert slope == pytest.approx(found.c / 0.7)


def test_a_closed_form_derives_parameters():
    def closed_form(p):
        y = p.k_target * (1 / 0.95 - 0.9) / 0.3
        return {"k": p.k_target, "y": y, "c": y - 0.1 * p.k_target, "A": y / p.k_target**0.3}

    model = jd.Model(growth, GUESS, params={"k_target": 5.0, "eta": 1.0}, steady_state=closed_form)
    solution = jd.solve(model)
    assert capital(solution.params["A"]) == pytest.approx(5)
    assert jd.solve(model, params=solution.params).ok
    with pytest.raises(jd.ModelError, match="'A' is derived"):
        jd.solve(model, params={"A": 2.0})


def test_failures_name_their_cause():
    with pytest.raises(jd.SolveError, match="At the guess, equation 'output' gives NaN"):
        jd.steady_state(MODEL, guess={"k": -1.0})
    model = jd.Model(
        lambda lag, now, E, p: {"law": now.x - p.rho * lag.x, "root": now.y**2 - p.square},
        {"x": 1.0, "y": 1.0},
        params={"rho": 0.5, "square": 4.0},
    )
    with pytest.raises(jd.SolveError, match="leave 'x' free"):
        jd.steady_state(model, {"rho": 1.0})
    with pytest.raises(jd.SolveError, match="No steady state.*equation 'root' is off"):
        jd.steady_state(model, {"square": -1.0})
    failed = jd.steady_state(model, {"square": -1.0}, throw=False)
    assert not failed.ok and failed.status == jd.Status.NO_STEADY_STATE and np.isnan(failed.x)


def test_a_guess_picks_among_steady_states():
    model = jd.Model(lambda lag, now, E, p: [now.y**2 - 4], {"y": 1.0})
    assert jd.steady_state(model, guess={"y": -1.0}).y == pytest.approx(-2)


def test_calibration_is_differentiable():
    def level(ss, p):
        return ss.k - 2 * p.eta

    def productivity(eta):
        return jd.calibrate(MODEL, {"A": level}, {"eta": eta})["A"]

    value, slope = jax.jit(jax.value_and_grad(productivity))(5.0)
    assert capital(value) == pytest.approx(10)
    assert slope == pytest.approx(0.7 * value / 5)
    with pytest.raises(jd.SolveError, match="target.*'eta'"):
        jd.calibrate(MODEL, {"eta": lambda ss, p: ss.k - 2.0})


def test_new_parameter_values_do_not_retrace():
    def solve(value):
        return jd.steady_state(model, {"a": value}).x

    traced = []
    model = jd.Model(
        lambda lag, now, E, p: [now.x - now.z],
        {"x": 1.0},
        lambda p: traced.append(1) or {"z": jd.AR1(0.5, 0.1, mean=p.a)},
        {"a": 1},
    )
    solve(0.0)
    traced.clear()
    for value in 1, 2.0, np.float32(3), jnp.array(4.0), jnp.ones(1)[0], np.array(6):
        assert solve(value) == pytest.approx(float(value))
    assert not traced


def saver(lag, now, p):
    c = p.R * lag.a + 1 - now.a
    return jd.crra(c, p.eta), {"c": c}


def savers_conditions(lag, now, E, p):
    return [
        now.c + now.a - p.R * lag.a - 1,
        now.c**-p.eta - 0.95 * p.R * E(lambda nxt: nxt.c**-p.eta) - now.limit,
        jd.complement(now.a, now.limit),
    ]


SAVERS = {"R": 1.03, "eta": 2.0}


@pytest.mark.parametrize(
    "model",
    [
        jd.Bellman(
            saver, {"a": 0.5}, 0.95, params=SAVERS, constraints=lambda lag, now, p: {"limit": now.a}
        ),
        jd.Model(savers_conditions, {"a": 0.5, "c": 1.0, "limit": 0.0}, params=SAVERS),
    ],
    ids=["Bellman", "Model"],
)
def test_vanishing_marginal_utility_is_no_root(model):
    for eta in 1.0, 2.0, 10.0:
        found = jd.steady_state(model, {"eta": eta})
        np.testing.assert_allclose(
            [found.a, found.c, found.limit], [0, 1, 1 - 0.95 * 1.03], atol=1e-10
        )
    with pytest.raises(jd.SolveError, match="No steady state"):
        jd.steady_state(model, {"R": 1.08})
