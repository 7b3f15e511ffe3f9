"""Fixed-point iteration and GMRES, against direct solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxdsge.kernels import _krylov
from jaxdsge.kernels._fixed_point import fixed_point
from jaxdsge.kernels._implicit import implicit


def contraction(seed, n=30):
    rng = np.random.default_rng(seed)
    moves = rng.uniform(size=(n, n)) ** 8
    return 0.99 * moves / moves.sum(axis=1, keepdims=True), rng.normal(size=n)


@jax.jit
def three_ways(a, b):
    limits = {"tolerance": 1e-11, "max_iterations": 5000}
    return (
        fixed_point(lambda x: a @ x + b, 0 * b, **limits),
        fixed_point(lambda x: a @ x + b, 0 * b, memory=6, **limits),
        _krylov.gmres(lambda x: x - a @ x, b, restart=12, **limits),
    )


@given(st.integers(0, 2**31))
def test_all_find_the_fixed_point_and_acceleration_pays(seed):
    a, b = contraction(seed)
    plain, anderson, krylov = three_ways(a, b)
    for found in (plain, anderson, krylov):
        assert found.ok
        np.testing.assert_allclose(found.x, np.linalg.solve(np.eye(30) - a, b), atol=1e-8)
    assert max(anderson.iterations, krylov.iterations) < plain.iterations / 5


def test_zero_is_solved_and_nan_is_not():
    a, b = contraction(0)
    assert all(found.ok and not found.x.any() for found in three_ways(a, 0 * b))
    assert not any(found.ok for found in three_ways(a, np.nan * b))


def test_damping_tames_an_oscillation():
    def run(damping):
        return fixed_point(
            lambda x: 3 - 2 * x, 0.0, tolerance=1e-9, max_iterations=99, damping=damping
        )

    found = jax.vmap(run)(jnp.array([1.0, 0.5]))
    assert found.ok.tolist() == [False, True]
    assert found.x[1] == pytest.approx(1.0)


def test_anderson_recovers_from_extrapolating_out_of_the_domain():
    found = fixed_point(jnp.sqrt, jnp.array([1e-8]), tolerance=1e-12, max_iterations=200, memory=3)
    assert found.ok
    assert found.x[0] == pytest.approx(1.0)


def test_gmres_differentiates_a_fixed_point_in_both_modes():
    a, b = contraction(1)

    def solver(jacobian_times, rhs, *_):
        return _krylov.solve(jacobian_times, rhs)

    def total(scale):
        def g(x, scale):
            return scale * a @ x + b

        frozen = jax.lax.stop_gradient(scale)
        root = fixed_point(lambda x: g(x, frozen), 0 * b, tolerance=1e-13, max_iterations=999).x
        return implicit(lambda x, s: x - g(x, s), root, scale, solver).sum()

    inverse = np.linalg.inv(np.eye(30) - 0.9 * a)
    for derivative in (jax.grad, jax.jacfwd):
        exact = (inverse @ a @ inverse @ b).sum()
        assert jax.jit(derivative(total))(0.9) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_gmres_solves_ill_conditioned_and_indefinite_systems(seed):
    """On a rotation of the entries GMRES gains nothing until its last step."""
    generator = np.random.default_rng(seed)
    left, right = np.linalg.qr(generator.normal(size=(2, 30, 30)))[0]
    solve = jax.jit(lambda a, b: _krylov.gmres(lambda x: a @ x, b, tolerance=1e-7))
    graded = left * np.geomspace(1, 1e-8, 30) @ right
    for a, b in (graded, generator.normal(size=30)), (np.roll(np.eye(30), 1, 0), np.eye(30)[seed]):
        found = solve(a, b)
        assert found.ok and found.iterations <= 64
        np.testing.assert_allclose(a @ found.x, b, atol=1e-6)


def test_a_singular_system_gives_nan():
    assert np.isnan(_krylov.solve(lambda x: x * jnp.array([1.0, 0.0]), jnp.ones(2))).all()
