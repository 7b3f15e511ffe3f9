"""Small programmes against SciPy, and the monotone cubic against what it must reproduce."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from jaxdsge.kernels import _active_set, _hermite


def programme(x, args):
    """The last three constraints repeat the first, and make an equality."""
    centre, rows = args
    slack = rows @ x + 1
    return -jnp.cosh(x - centre).sum(), jnp.array([*slack, slack[0], x[0] - x[1], x[1] - x[0]])


def test_maxima_under_constraints_that_repeat():
    random = np.random.default_rng(0)
    args = 2 * random.normal(size=(20, 3)), random.normal(size=(20, 4, 3))
    start, binding = random.normal(size=(20, 3)), np.zeros((20, 7), bool)
    search = jax.jit(lambda *x: _active_set.maximize(programme, *x, jnp.ones(3), 100))
    found, ended = search(args, start, binding)
    assert ended.all() and found.ok.all()
    for centre, rows, x in zip(*args, found.x, strict=True):
        limits = [
            {"type": "ineq", "fun": lambda x, rows=rows: rows @ x + 1},
            {"type": "eq", "fun": lambda x: x[0] - x[1]},
        ]
        best = minimize(
            lambda x, centre=centre: np.cosh(x - centre).sum(),
            np.zeros(3),
            constraints=limits,
            tol=1e-12,
        )
        np.testing.assert_allclose(x, best.x, atol=1e-5)


@jax.jit
def interpolate(grid, values, x):
    tables = _hermite.fit([grid], values, [True])
    return _hermite.Patch.of([len(grid)], tables, _hermite.locate([grid], 0, [x])).at([x])


def test_the_cubic_is_accurate_keeps_to_a_cliff_and_damps_a_zigzag():
    grid, x = np.geomspace(1, 10, 30), np.linspace(1, 10, 200)
    np.testing.assert_allclose(interpolate(grid, -1 / grid, x), -1 / x, rtol=1e-5)
    cliff = interpolate(grid, np.where(grid < 2, -1e10, -1 / grid), x)
    assert cliff.max() <= -0.1 + 1e-12 and np.diff(cliff[x > 2.1]).min() > 0
    rough = interpolate(grid, grid + 1e-3 * (-1) ** np.arange(30), x)
    assert np.abs(rough - x)[(x > 1.3) & (x < 7)].max() < 0.6e-3


def test_the_cubic_has_the_derivatives_of_its_formulas():
    """Its slopes and its patches have rules of their own."""
    grid = jnp.cumsum(jnp.linspace(0.5, 2.0, 12))
    rough = jax.random.normal(jax.random.key(0), (3, 12))
    values = jnp.stack([jnp.log(grid), jnp.sin(grid), grid]) + 0.3 * rough
    for f in _hermite.slopes, _hermite.without_zigzags:
        banded, plain = (
            jax.jit(jax.jacrev(g, (0, 1)), static_argnums=2)(grid, values, 1) for g in (f, f.fun)
        )
        for found, expected in zip(banded, plain, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-12)

    def read(u):
        axis, point = u[2] * grid, list(u[:2])
        x, y = jnp.meshgrid(axis, grid, indexing="ij")
        tables = [t.ravel() for t in (x**3 * y**2, 2 * x**3 * y, 3 * x**2 * y**2, 6 * x**2 * y)]
        cell = _hermite.locate([axis, grid], 0, point)
        return _hermite.Patch.of([12, 12], tables, cell).at(point)

    found, expected = (
        jax.jit(jax.jacfwd(jax.hessian(f)))(jnp.array([2.3, 4.1, 1.1]))
        for f in (read, lambda u: u[0] ** 3 * u[1] ** 2)
    )
    np.testing.assert_allclose(found, expected, atol=1e-8)
