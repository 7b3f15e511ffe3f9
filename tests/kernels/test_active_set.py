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
