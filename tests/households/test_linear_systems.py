"""The kernels behind distributions and responses, against dense linear algebra."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.interpolate import RegularGridInterpolator

from jaxdsge._compile import compiled, executables
from jaxdsge._methods.households import linear_systems
from jaxdsge.kernels import _krylov, _two_grid
from jaxdsge.kernels._lottery import LawOfMotion, Lottery

N = 120
seeds = st.integers(0, 10_000)
iterate = jax.jit(_two_grid.solve)  # with its direction traced


@jax.jit
def between(grid, x):
    return Lottery.between([grid], [x[None]])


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
    motion = LawOfMotion(between(grid, saved).scaled(0.99), moves)
    found = iterate(motion, rhs, tolerance=1e-11, forward=forward)
    assert found.ok
    np.testing.assert_allclose(found.x.ravel(), expected, atol=1e-7)


@jax.jit
def through_the_law(grids, points, shares, transition, x):
    lottery = Lottery.between(grids, points).scaled(shares)
    motion, first = LawOfMotion(lottery, transition), jax.tree.map(lambda a: a[:1], lottery)
    recovered = Lottery.equal_to(first.pull, first.cell[0], first.shape)
    solved = [_two_grid.solve(motion, x, tolerance=1e-11, forward=way).x for way in (False, True)]
    return [motion.pull(x), motion.push(x), *solved], recovered.weights, first.weights


@pytest.mark.parametrize("shape", [(9,), (8, 3), (3, 7, 4)])
@given(seed=seeds)
def test_a_law_of_motion_of_any_dimension(shape, seed):
    rng, n = np.random.default_rng(seed), np.prod(shape)
    grids = [np.cumsum(rng.uniform(0.1, 1, size)) for size in shape]
    points = [rng.uniform(grid[0], grid[-1], (2, 3, n)) for grid in grids]  # of two branches
    shares, transition = rng.uniform(0.3, 0.49, (2, 3, n)), rng.dirichlet(np.ones(3), 3)
    weights = RegularGridInterpolator(grids, np.eye(n).reshape(*shape, n))(np.stack(points, -1))
    dense = np.einsum("ef,bfi,bfij->eifj", transition, shares, weights).reshape(3 * n, -1)
    inverse, x = np.linalg.inv(np.eye(3 * n) - dense), rng.normal(size=(3, n))
    found, recovered, original = through_the_law(grids, points, shares, transition, x)
    for ours, matrix in zip(found, (dense, dense.T, inverse, inverse.T), strict=True):
        np.testing.assert_allclose(ours.ravel(), matrix @ x.ravel(), atol=1e-8)
    np.testing.assert_allclose(recovered, original, atol=1e-14)


def test_a_distribution_and_a_value_share_their_compiled_solver(monkeypatch):
    rng, grid = np.random.default_rng(0), np.linspace(0, 1, 11)
    saved, moves = rng.uniform(size=(2, 11)), rng.dirichlet(np.ones(2), 2)
    weights = np.stack([np.interp(saved, grid, unit) for unit in np.eye(11)], axis=-1)
    dense, flow = (
        np.einsum("ef,fij->eifj", moves, weights).reshape(22, 22),
        rng.normal(size=(2, 11)),
    )
    lottery, inverse = between(grid, saved), np.linalg.inv(np.eye(22) - 0.9 * dense)

    def value(discount, lottery, moves, flow):
        return linear_systems.present_value(LawOfMotion(lottery.scaled(discount), moves), flow)

    def mass(staying, lottery, moves, flow):
        motion = LawOfMotion(lottery.scaled(staying), moves)
        return linear_systems.solve(motion, flow, 1e-11, forward=True).x

    found = compiled(mass)(0.9, lottery, moves, flow)
    np.testing.assert_allclose(found.ravel(), inverse.T @ flow.ravel(), atol=1e-8)
    programs, compile_ = [], executables._machine_code
    monkeypatch.setattr(
        executables, "_machine_code", lambda x, options: programs.append(x) or compile_(x, options)
    )
    found = compiled(value)(0.9, lottery, moves, flow)
    np.testing.assert_allclose(found.ravel(), inverse @ flow.ravel(), atol=1e-8)
    assert programs
    assert not any("stablehlo.while" in x.as_text() for x in programs)
    slope = jax.jit(jax.grad(lambda x: value(x, lottery, moves, flow).sum()))(0.9)
    np.testing.assert_allclose(slope, (inverse @ dense @ inverse @ flow.ravel()).sum(), rtol=1e-7)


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
