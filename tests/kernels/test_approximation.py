"""Interpolation, quadrature and polynomials, against SciPy, NumPy and exact moments."""

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.interpolate import CubicSpline, RegularGridInterpolator
from scipy.stats import norm
from support import central_difference

from jaxdsge.kernels import _interpolate, _polynomials, _profile, _quadrature

seeds = st.integers(0, 2**31)
interpolate = jax.jit(jax.vmap(_interpolate.interpolate, (None, None, 0, None)), static_argnums=3)


def uneven(rng, n):
    return np.cumsum(rng.uniform(0.1, 1.0, n))


@pytest.mark.parametrize("n", [2, 3, 4, 30])
@given(seed=seeds)
def test_cubic_is_the_not_a_knot_spline_continued_by_its_tangent(n, seed):
    rng = np.random.default_rng(seed)
    grid, values = uneven(rng, n), rng.normal(size=n)
    x = rng.uniform(grid[0] - 1, grid[-1] + 1, 20)
    spline, inside = CubicSpline(grid, values), np.clip(x, grid[0], grid[-1])
    expected = spline(inside) + spline(inside, 1) * (x - inside)
    np.testing.assert_allclose(
        interpolate([grid], values, x[:, None], "cubic"), expected, atol=1e-9
    )


@pytest.mark.parametrize("profile", ["cpu", "gpu"])
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-13), ("float32", 1e-5)])
def test_slopes_match_scipy_where_cells_grow_fast_or_at_random(profile, dtype, tolerance):
    rng = np.random.default_rng(0)
    grids = [np.cumsum(np.exp(rng.normal(size=400))), 2.5 ** np.arange(40)]
    grids = [grid.astype(dtype) for grid in grids]
    values = (100 + rng.normal(size=(400, 40))).astype(dtype)
    with _profile.use_profile(profile):
        fitters = jax.jit(_interpolate.fitters, static_argnums=1)(grids, "cubic")
        found = jax.jit(_interpolate.refit)(fitters, values)
    assert found.dtype == dtype
    np.testing.assert_array_equal(found[::2, ::2], values)
    for axis, slopes in enumerate([found[1::2, ::2], found[::2, 1::2]]):
        expected = CubicSpline(grids[axis], values, axis)(grids[axis], 1)
        size = np.abs(expected).max(axis=1 - axis, keepdims=True)
        np.testing.assert_allclose(slopes / size, expected / size, atol=tolerance, rtol=0)


@pytest.mark.parametrize("profile", ["cpu", "gpu"])
def test_a_fit_can_be_transposed_and_differentiated_in_its_grid(profile):
    rng = np.random.default_rng(1)
    grid, values, weights = uneven(rng, 70), rng.normal(size=70), rng.normal(size=140)

    def by_scipy(grid, values):
        return weights @ np.stack([values, CubicSpline(grid, values)(grid, 1)], 1).ravel()

    def ours(grid, values):
        return weights @ _interpolate.fit([grid], values, "cubic")

    with _profile.use_profile(profile):
        (on_values,) = jax.jit(jax.linear_transpose(lambda x: ours(grid, x), values))(1.0)
        on_grid = jax.jit(jax.grad(ours))(grid, values)
        loops = "scan" in str(jax.make_jaxpr(ours)(grid, values))
    np.testing.assert_allclose(on_values, [by_scipy(grid, x) for x in np.eye(70)], atol=1e-11)
    expected = central_difference(lambda t: by_scipy(grid + t * values, values), 0.0)
    np.testing.assert_allclose(on_grid @ values, expected, rtol=1e-6)
    assert loops == (profile == "cpu")


@pytest.mark.parametrize("profile", ["cpu", "gpu"])
@pytest.mark.parametrize("n", [2, 32, 33, 34, 100, 129])
def test_bracket_finds_the_cell_at_between_and_beyond_the_points(profile, n):
    grid = uneven(np.random.default_rng(n), n)
    x = np.concatenate([grid, grid - 0.05, [-np.inf, grid[-1] + 1, np.inf]])
    with _profile.use_profile(profile):
        cell, _ = jax.jit(_interpolate.bracket)(grid, x)
    np.testing.assert_array_equal(cell, np.clip(np.searchsorted(grid, x, "right") - 1, 0, n - 2))


@given(seed=seeds)
def test_linear_matches_scipy_in_three_dimensions(seed):
    rng = np.random.default_rng(seed)
    grids, values = [uneven(rng, n) for n in (2, 5, 4)], rng.normal(size=(2, 5, 4, 3))
    points = rng.uniform(-1, 4, (20, 3))
    expected = RegularGridInterpolator(grids, values, bounds_error=False, fill_value=None)(points)
    np.testing.assert_allclose(interpolate(grids, values, points, "linear"), expected, atol=1e-9)


def test_mixed_axes_are_exact_for_a_cubic_times_a_line_with_the_slope_at_the_edge():
    grids = [np.array([0.0, 0.3, 1.0, 1.2, 2.0]), np.array([7.0]), np.array([-1.0, 0.0, 2.0])]
    x = _interpolate.mesh(grids)
    values = (x[:, 0] ** 3 * (1 + x[:, 2])).reshape(5, 1, 3)

    def f(point):
        return _interpolate.interpolate(grids, values, point, ("cubic", "cubic", "linear"))

    value, slope = jax.jit(jax.value_and_grad(f))(np.array([2.0, 9.0, 0.5]))
    np.testing.assert_allclose([value, *slope], [12.0, 18.0, 0.0, 8.0], atol=1e-12)


@pytest.mark.parametrize("dimensions", [1, 2, 6])
@pytest.mark.parametrize("degree", [3, 5])
def test_rules_integrate_normal_moments_exactly(dimensions, degree):
    powers = _polynomials.complete_exponents(dimensions, degree)
    exact = np.array([norm.moment(k) for k in range(6)])[powers].prod(axis=1)
    product = _quadrature.tensor([_quadrature.gauss_hermite(degree // 2 + 1)] * dimensions)
    for nodes, weights in (product, _quadrature.monomial(dimensions, degree)):
        moments = weights @ (nodes[:, None] ** powers).prod(axis=-1)
        np.testing.assert_allclose(moments, exact, atol=1e-12)


def test_families_match_numpy():
    x, powers = np.array([0.3, -0.8, 0.5]), _polynomials.complete_exponents(3, 4)
    for family, table in [
        ("chebyshev", np.polynomial.chebyshev.chebvander(x, 4)),
        ("hermite", np.polynomial.hermite_e.hermevander(x, 4) / np.sqrt([1, 1, 2, 6, 24])),
        ("monomial", np.vander(x, 5, increasing=True)),
    ]:
        ours = jax.jit(lambda x, family=family: _polynomials.basis(family, powers, x))(x)
        np.testing.assert_allclose(ours, table[np.arange(3), powers].prod(axis=1), atol=1e-14)
    assert len(powers) == _polynomials.complete_size(3, 4) == 35


@pytest.mark.parametrize(("dimensions", "level", "size"), [(2, 1, 5), (2, 3, 29), (10, 2, 221)])
def test_smolyak_grids_have_the_known_sizes_and_determine_their_basis(dimensions, level, size):
    powers = _polynomials.smolyak_exponents(dimensions, level)
    nodes = _polynomials.smolyak_nodes(dimensions, level)
    assert len(nodes) == _polynomials.smolyak_size(dimensions, level) == size
    assert np.linalg.cond(np.cos(powers * np.arccos(nodes[:, None])).prod(axis=-1)) < 1e4
