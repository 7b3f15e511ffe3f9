import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, strategies as st
from support import assert_lowers_to_cuda, assert_replicates

from jaxdsge import kernels
from jaxdsge._published import tools
from jaxdsge.kernels import _random, _recurrence

SEEDS = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("name", ["newton", "broyden", "dogleg", "gauss_seidel"])
def test_root_finders_recover_a_planted_root(name):
    def find(matrix, root):
        def f(x):
            return matrix @ (x - root) + 0.1 * (x**3 - root**3)

        return getattr(kernels, name)(f, jnp.zeros(3))

    rng = np.random.default_rng(0)
    matrices, roots = 3 * np.eye(3) + rng.uniform(-1, 1, (50, 3, 3)), rng.normal(size=(50, 3))
    found = jax.jit(jax.vmap(find))(matrices, roots)
    assert found.ok.all()
    np.testing.assert_allclose(found.x, roots, atol=1e-9)
    assert not getattr(kernels, name)(lambda x: x**2 + 1, [1.0], max_iterations=20).ok
    assert_lowers_to_cuda(find, matrices[0], roots[0])


@pytest.mark.parametrize("name", ["newton", "broyden", "dogleg"])
def test_root_finders_stay_in_the_domain_and_follow_a_valley(name):
    def f(x):
        return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0], jnp.log(x[2])])

    found = getattr(kernels, name)(f, jnp.array([-1.2, 1.0, 9.0]))
    np.testing.assert_allclose(found.x, 1.0, atol=1e-9)


@jax.jit
def on_an_interval(root):
    return (
        kernels.bisect(lambda x: jnp.cbrt(root - x), -10, 10),
        kernels.golden_section(lambda x: jnp.abs(x - root), -10, 10),
    )


@given(st.floats(-10, 10))
def test_searches_on_an_interval(root):
    for found in on_an_interval(root):
        assert found.ok and found.x == pytest.approx(root, abs=1e-8)
    assert not on_an_interval(11.0)[0].ok


def test_bisection_needs_finite_ends():
    assert not kernels.bisect(lambda x: x - 1, 0.0, np.inf).ok


def test_gauss_newton_agrees_with_scipy():
    t = np.linspace(0, 2, 30)
    y = 2 * np.exp(-1.3 * t) + 0.05 * np.random.default_rng(0).normal(size=30)

    def f(x):
        return x[0] * jnp.exp(x[1] * t) - y

    found = kernels.gauss_newton(f, [1.0, 1.0])
    assert found.ok
    np.testing.assert_allclose(found.x, scipy.optimize.least_squares(f, [1, -1]).x, rtol=1e-5)


@pytest.mark.parametrize("selection", ["roulette", "universal"])
def test_genetic_search_passes_many_local_minima(selection):
    def rastrigin(x):
        return jnp.where(
            x[0] < -4, jnp.nan, jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * x))
        )

    found = kernels.genetic_search(rastrigin, jax.random.key(0), [-5] * 3, 5, selection=selection)
    np.testing.assert_allclose(found.x, 1.0, atol=1e-2)


@pytest.mark.parametrize("name", ["table_11_1", "table_12_1", "three_projections"])
def test_published_examples(name):
    assert_replicates(getattr(tools, name))


def test_draws_are_normal_independent_and_addressable():
    first, second = jax.random.key(0), jax.random.key(1)
    x = np.asarray(_random.normal(first, 0, 500_000, 2))
    u = np.asarray(_random.uniform(first, 0, 500_000, 2))
    assert scipy.stats.kstest(x.ravel(), "norm").pvalue > 0.01
    assert scipy.stats.kstest(u.ravel(), "uniform").pvalue > 0.01
    assert 40 < (np.abs(x) > 4).sum() < 90  # 63 are expected
    others = np.asarray(_random.normal(second, 0, 500_000, 2))
    series = np.hstack([x, x**2, np.roll(x, 1, axis=0), u, others])
    assert np.abs(np.corrcoef(series.T) - np.eye(10)).max() < 0.008
    np.testing.assert_array_equal(_random.normal(first, 1234, 3, 2), x[1234:1237])


@given(SEEDS, st.sampled_from([5, 512, 8200]))
def test_a_recurrence_in_blocks_equals_a_loop(seed, periods):
    rng = np.random.default_rng(seed)
    law, impact = rng.normal(size=(3, 3)), rng.normal(size=(3, 2))
    law /= np.abs(np.linalg.eigvals(law)).max()
    states, inputs = [rng.normal(size=3)], rng.normal(size=(periods, 2))
    for u in inputs:
        states.append(law @ states[-1] + impact @ u)
    found = jax.jit(_recurrence.states)(law, impact, states[0], inputs)
    np.testing.assert_allclose(found, states, atol=1e-8)


def test_public_kernels_take_numpy_arrays():
    line = np.arange(8)
    np.testing.assert_allclose(kernels.hp_cycle(3 * line, 1600), 0, atol=1e-9)
    assert kernels.interpolate([1.0 * line], line**2.0, np.array([2.5]), "cubic") == pytest.approx(
        6.25
    )
    np.testing.assert_allclose(kernels.stationary(np.array([[0.9, 0.1], [0.3, 0.7]])), [0.75, 0.25])
    found = kernels.fixed_point(jnp.cos, np.ones(1), tolerance=1e-12, max_iterations=200)
    assert found.x == pytest.approx(0.7390851332)


def test_gauss_newton_backtracks_below_its_tolerance_and_checks_its_last_step():
    overshooting = kernels.gauss_newton(
        lambda x: jnp.array([x[0] + 1, -4 * x[0] ** 2 + x[0] - 1]), [1.0]
    )
    assert overshooting.ok and abs(overshooting.x[0]) < 1e-6
    near_an_edge = kernels.gauss_newton(lambda x: jnp.sqrt(x) - 1e-5, [1.0])
    assert near_an_edge.ok and near_an_edge.x[0] > 0 and near_an_edge.value < 1e-8
    unlimited = kernels.gauss_newton(lambda x: x**3 - 2, [1.0], max_iterations=10**8)
    assert unlimited.ok and unlimited.x[0] == pytest.approx(2 ** (1 / 3), rel=1e-12)
