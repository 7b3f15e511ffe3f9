import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxdsge as jd


def declare(equations, variables=None, **options):
    options.setdefault("params", {"rho": 0.5})
    return jd.Model(equations, variables or {"x": 1.0}, **options)


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        (lambda lag, now, E, p: {"a": now.x}, {"variables": {"x": 1, "y": 1}}, "Too few equations"),
        (lambda lag, now, E, p: {"a": now.x * jnp.ones(2)}, {}, r"Too many.*a \(2\)"),
        (lambda lag, now, E, p: {"a": now.x - p.rh}, {}, "'rh'. Did you mean 'rho'"),
        (lambda lag, now, E, p: {"a": E(lambda nxt: nxt.xx)}, {}, "`nxt`: 'xx'"),
        (lambda lag, now, E, p: {"a": p.x}, {}, "it is a variable"),
        (lambda lag, now, E, p: {"a": E(lambda n: E(lambda m: m.x))}, {}, "nested"),
        (lambda lag, now, E, p: {"a": E(now.x)}, {}, "function of next period"),
        (lambda lag, now, E, p: {"a": now.x == 1}, {}, "comparison"),
        (lambda lag, now, E, p: {"a": jd.complement(now.x, lag.x >= 1)}, {}, "comparison"),
        (lambda lag, now, E, p: {"a": jnp.ones(2)[now.x]}, {}, r"astype\(int\)"),
        (lambda lag, now, E, p: {"a": math.exp(now.x)}, {}, "jax.numpy"),
        (lambda lag, now, E, p: {"a": now.x + jnp.ones(3)}, {"variables": {"x": [1, 2]}}, "shapes"),
        (lambda lag, now, E, p: None, {}, "returned nothing"),
        (lambda lag, now, E, p: [now.x, lag.x], {"variables": {"x": 1, "y": 1}}, "reads y"),
        (lambda lag, now, E, p: [now.x], {"variables": {"x": np.nan}}, "guess for 'x'"),
        (lambda lag, now, E, p: [now.x], {"params": {"x": 1}}, "both a parameter and a variable"),
        (lambda lag, now, E, p: [now.x], {"params": {"b": "high"}}, "Parameter 'b'"),
        (lambda lag, now, E, p: [now.x], {"exogenous": lambda p: {"z": 0.9}}, "must be an AR1"),
        (lambda lag, now, E, p: [now.x], {"steady_state": lambda p: {"xx": 0}}, "mean 'x'"),
        (lambda lag, now, E, p: [now.x], {"steady_state": lambda p: {"x": [0, 0]}}, "shape"),
    ],
)
def test_a_bad_model_is_refused_by_cause(equations, options, message):
    with pytest.raises(jd.ModelError, match=message):
        declare(equations, **options)


@pytest.mark.parametrize(
    ("period", "options", "message"),
    [
        (lambda lag, now, p: (now.k - lag.c, {"c": now.k}), {}, "give it a guess in `variables`"),
        (lambda lag, now, p: (now.c, {"c": now.k}), {}, "in a local variable"),
        (
            lambda lag, now, p: now.k,
            {"constraints": lambda lag, now, p: {"cap": now.k <= 3}},
            "Constraint 'cap' is a comparison",
        ),
        (lambda lag, now, p: now.k * jnp.ones(2), {}, "one type of agent for each entry"),
        (lambda lag, now, p: now.k * now.r, {"variables": {"r": 1.0}}, "0 equations for the 1"),
        (lambda lag, now, p: now.k, {"aggregates": {"K": "kk"}}, "'kk'"),
        (lambda lag, now, p: (now.k, {"value": now.k}), {}, "'value' is both"),
    ],
)
def test_a_bad_problem_is_refused_by_cause(period, options, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.Bellman(period, {"k": 1.0}, 0.9, **options)


def test_a_comparison_is_refused_as_a_target_and_as_a_households_constraint():
    model = declare(lambda lag, now, E, p: [now.x - p.rho])
    with pytest.raises(jd.ModelError, match="target for 'rho' is a comparison"):
        jd.calibrate(model, {"rho": lambda ss, p: ss.x == 2})
    household = jd.Household(
        lambda lag, now, p: jnp.log(1 + lag.a - now.a),
        choices={"a": 1.0},
        discount=0.9,
        constraints=lambda lag, now, p: {"borrowing": now.a >= 0},
        ages=2,
    )
    with pytest.raises(jd.ModelError, match="Constraint 'borrowing' is a comparison"):
        jd.Economy(household, aggregates={"A": "a"})


@pytest.mark.parametrize(
    ("params", "message"), [({"rh": 1}, "Did you mean 'rho'"), ({"rho": [1, 2]}, "jax.vmap")]
)
def test_bad_overrides_are_refused(params, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.solve(declare(lambda lag, now, E, p: [now.x - p.rho]), params=params)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jd.MarkovChain([0, 1], [[0.5, 0.5], [0.5, 0.6]]), "Row 1 .* sums to 1.1"),
        (lambda: jd.MarkovChain([0, 1], [[1.5, -0.5], [0.5, 0.5]]), "Row 0 .* negative"),
        (lambda: jd.MarkovChain([0, 1, 2], np.eye(2)), "for each value"),
        (lambda: jd.MarkovChain([0, 1], np.eye(2), [0.5, 0.6]), "initial"),
        (lambda: jd.AR1(0.9, -0.1), "negative"),
        (lambda: jd.VAR1(np.eye(2), [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: jd.tauchen(jd.AR1(1.0, 0.1), 5), "stationary"),
        (lambda: jd.rouwenhorst(jd.AR1(0.5, 0.1), 1), "at least 2"),
        (lambda: jd.Discrete([1, 1]), "distinct"),
    ],
)
def test_a_bad_process_is_refused_by_cause(build, message):
    with pytest.raises(jd.ModelError, match=message):
        build()


def test_a_chain_built_from_parameters_is_checked_when_solving():
    model = declare(
        lambda lag, now, E, p: [now.x - now.z],
        exogenous=lambda p: {"z": jd.MarkovChain([0, 1], [[p.rho, 0.5], [0.5, 0.5]])},
    )
    assert jd.steady_state(model).x == pytest.approx(0.5)
    with pytest.raises(jd.SolveError, match="Row 0 .* sums to 1.2"):
        jd.steady_state(model, {"rho": 0.7})


def test_discretised_processes_keep_their_mean():
    coarse = jd.tauchen(jd.AR1(0.9, 0.1, mean=2), 9)
    fine = jd.rouwenhorst(jd.AR1(0.99, 0.1, mean=2), 201)
    for chain in coarse, fine:
        assert chain.transition.min() >= 0
        np.testing.assert_allclose(chain.transition.sum(axis=1), 1, atol=1e-12)
        weights = np.linalg.matrix_power(np.asarray(chain.transition), 2**13)[0]
        assert weights @ chain.values == pytest.approx(2)
    np.testing.assert_allclose(weights, scipy.stats.binom.pmf(range(201), 200, 0.5), atol=1e-10)
    np.testing.assert_allclose(fine.values[::200], [-8.025094, 12.025094], atol=1e-6)
    np.testing.assert_allclose(
        fine.transition @ fine.values - 2, 0.99 * (fine.values - 2), atol=1e-11
    )
    cuts = np.convolve(coarse.values, [0.5, 0.5], "valid")
    below = scipy.stats.norm.cdf(cuts, 2 + 0.9 * (coarse.values[2] - 2), 0.1)
    np.testing.assert_allclose(np.cumsum(coarse.transition[2])[:-1], below, atol=1e-14)


def test_crra_is_smooth_through_the_log():
    c, eta = np.array([0.01, 0.97, 3.0])[:, None], np.array([0.0, 0.5, 1 + 1e-9, 1.03, 5.0])
    exact = np.expm1((1 - eta) * np.log(c)) / (1 - eta)
    np.testing.assert_allclose(jax.jit(jd.crra)(c, eta), exact, rtol=1e-14)
    assert jax.jit(jd.crra)(np.array([-1.0, 0.0]), 0.5).tolist() == [-np.inf, -np.inf]
    slopes = jax.jit(jax.grad(jd.crra, (0, 1)))(3.0, 1.0)
    np.testing.assert_allclose(slopes, [1 / 3, -(np.log(3) ** 2) / 2])


@pytest.mark.parametrize(
    "rough",
    [lambda x: jnp.array([x, 0.0])[jnp.argmax(jnp.array([x, 0.0]))], lambda x: jnp.fmod(x + 1, 1)],
)
def test_a_kink_or_jump_without_a_comparison_is_refused_at_the_steady_state(rough):
    model = jd.Model(
        lambda lag, now, E, p: [now.x - 0.5 * lag.x, now.y - rough(now.x)],
        {"x": 0.0, "y": 0.0},
    )
    assert jd.solve(model, throw=False).status == jd.Status.NOT_DIFFERENTIABLE
