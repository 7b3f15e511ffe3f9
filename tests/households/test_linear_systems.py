"""The kernels behind distributions and responses, against dense linear algebra."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

from jaxdsge.kernels import _krylov, _lottery

N = 120
seeds = st.integers(0, 10_000)
iterate = jax.jit(_lottery.iterate, static_argnames="forward")


@jax.jit
def between(grid, x):
    return _lottery.between(grid, x[None])


@pytest.mark.parametrize("forward", [False, True])
@given(seed=seeds, leave=st.sampled_from([0.3, 0.02, 0.001]))
def test_motion_on_a_grid(forward, profile, seed, leave):
    rng, grid = np.random.default_rng(seed), np.linspace(0, 1, N) ** 2
    saved = np.clip(rng.uniform(0.9, 0.999) * grid + np.array([[-0.002], [0.001], [0.01]]), 0, 1)
    moves = (1 - leave) * np.eye(3) + leave * rng.dirichlet(np.ones(3), 3)
    weights = np.stack([np.interp(saved, grid, unit) for unit in np.eye(N)], axis=-1)
    dense = 0.99 * np.einsum("ef,fij->eifj", moves, weights).reshape(3 * N, -1)
    rhs = rng.normal(size=(3, N))
    expected = np.linalg.solve(np.eye(3 * N) - (dense.T if forward else dense), rhs.ravel())
    motion = _lottery.Motion(between(grid, saved).scaled(0.99), moves)
    found = iterate(motion, rhs, tolerance=1e-11, forward=forward)
    assert found.ok
    np.testing.assert_allclose(found.x.ravel(), expected, atol=1e-7)


@jax.jit
def solve_and_transpose(matrix, rhs):
    x, pull_back = jax.vjp(lambda b: _krylov.solve(lambda x: matrix @ x, b, restart=8), rhs)
    return x, pull_back(rhs)[0]


@given(seeds)
def test_restarted_gmres(seed):
    rng = np.random.default_rng(seed)
    matrix, rhs = np.eye(30) + rng.normal(size=(30, 30)) / 10, rng.normal(size=30)
    expected = [np.linalg.solve(matrix, rhs), np.linalg.solve(matrix.T, rhs)]
    np.testing.assert_allclose(solve_and_transpose(matrix, rhs), expected, atol=1e-7)


def test_gmres_on_a_singular_system_gives_nan():
    assert np.isnan(solve_and_transpose(np.diag(np.arange(30.0)), np.ones(30))[0]).all()
