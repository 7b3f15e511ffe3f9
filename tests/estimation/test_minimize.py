"""L-BFGS on functions whose minimum is known."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxdsge.kernels._minimize import minimize

STARTS = np.array([[-1.2, 1.0], [-2.0, -1.0], [0.0, 0.0]])


def run(f, max_iterations=300):
    evaluate = jax.jit(jax.vmap(jax.value_and_grad(f)))
    return minimize(evaluate, STARTS, tolerance=1e-12, max_iterations=max_iterations)


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def test_rosenbrock():
    search = run(rosenbrock)
    assert search.settled.all() and not search.blocked.any()
    np.testing.assert_allclose(search.x, 1.0, atol=1e-6)
    assert not run(rosenbrock, max_iterations=3).settled.any()


def test_slides_along_an_edge_that_cuts_the_valley():
    search = run(lambda x: rosenbrock(x) * jnp.where((x[1] < 0.3) & (x[0] > -3), jnp.nan, 1.0))
    np.testing.assert_allclose(search.x[0], 1.0, atol=1e-6)
    assert np.isinf(search.value[1:]).all()


def test_minimum_at_an_edge():
    search = run(lambda x: rosenbrock(x) * jnp.where(x[0] > 0.5, jnp.nan, 1.0))
    assert search.settled.all() and search.blocked.all()
    np.testing.assert_allclose(search.x, [[0.5, 0.25]] * 3, atol=1e-4)
