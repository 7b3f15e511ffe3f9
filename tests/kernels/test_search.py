"""The searches over options and the small concave programmes, against brute force and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy.optimize import minimize

from jaxdsge.kernels import _band, _grid_search, _maximize, _monotone, _tiles
from jaxdsge.kernels._local_search import Lattice
from jaxdsge.kernels._shares import Share

seeds = st.integers(0, 2**31)


def supermodular(rng, states, options):
    """Increasing differences, a jagged term in the option, and feasible sets that move up."""
    table = rng.random((states, options)).cumsum(0).cumsum(1)
    table += -table[states // 2] + 3 * rng.normal(size=options)
    low = np.sort(rng.integers(0, options, states))
    high = np.maximum.accumulate(low + rng.integers(0, options, states))
    columns = np.arange(options)
    return np.where((columns >= low[:, None]) & (columns <= high[:, None]), table, -np.inf)


@jax.jit
def tiled(table):
    return _grid_search.full_search(lambda i, j: table[i, j], *table.shape, tile=200)


@jax.jit
def halving(table):
    return _monotone.monotone_search(lambda i, j: table[i, j], *table.shape)


@jax.jit
def audited(table):
    return _monotone.check_differences(lambda js: table[:, js], 23, 23, 1.0, block=6)


@given(seeds)
def test_full_search_finds_the_first_maximum_across_uneven_tiles(seed):
    table = np.random.default_rng(seed).integers(0, 9, (71, 37)).astype(float)
    best = tiled(table)
    np.testing.assert_array_equal(best.option, table.argmax(1))
    np.testing.assert_array_equal(best.value, table.max(1))


@pytest.mark.parametrize("shape", [(1, 5), (32, 50), (45, 17)])
@given(seed=seeds)
def test_monotone_search_needs_no_concavity(shape, seed):
    table = supermodular(np.random.default_rng(seed), *shape)
    np.testing.assert_array_equal(halving(table).option, table.argmax(1))


@given(seeds, st.integers(0, 21))
def test_audit_sees_one_decreasing_difference_wherever_it_lies(seed, column):
    table = np.random.default_rng(seed).random((6, 23)).cumsum(0).cumsum(1)
    best, supported = audited(table)
    assert supported and (best == table[:, 22]).all()
    table[3:, column + 1 :] -= 2
    best, supported = audited(table)
    assert not supported and (best == table.max(1)).all()


@jax.jit
def proves(tables, policy):
    def objective(state, option):
        return tables.reshape(24, 40)[state, option[0]]

    held = _grid_search.Best(objective(jnp.arange(24), [policy]), policy)
    lattice = Lattice(Share((2, 12)), (1,), (), (40,))
    return _monotone.best_between_neighbours(lattice, objective, held, 1.0)


@given(seeds)
def test_a_rising_policy_is_proven_only_if_it_is_the_best(seed):
    rng = np.random.default_rng(seed)
    tables = np.stack([supermodular(rng, 12, 40) for _ in range(2)])
    best = tables.argmax(axis=2).astype(np.int32)
    assert proves(tables, best.ravel())
    for line, state in np.ndindex(best.shape):
        other = best.copy()
        other[line, state] = (best[line, state] + rng.integers(1, 40)) % 40
        other = np.sort(other)
        if np.isfinite(np.take_along_axis(tables, other[..., None], 2)).all():
            assert not proves(tables, other.ravel())


@jax.jit
def climbed(peaks, start):
    def reward(state, option):
        value = jnp.where(option > peaks[state] + 50, -jnp.inf, -((option - peaks[state]) ** 2.0))
        return _maximize.Maximum(jnp.stack([2.0 * option]), value, jnp.zeros(0), jnp.array(True))

    lattice = Lattice(Share((1, 30)), (1,), (), (5000,), cost=2**12)  # in several tiles
    band = _band.begin(start, jax.eval_shape(reward, start[0], start[0]))
    band, _, lost = _band.climb(lattice, reward, jnp.zeros_like, band, 1.0)
    return band.option(5000), band.best().x[:, 0], lost


@given(seeds)
def test_a_band_reaches_a_far_peak_even_from_an_infeasible_start(seed):
    peaks, start = np.random.default_rng(seed).integers(0, 5000, (2, 30), np.int32)
    start[:20] = peaks[:20]
    option, free, lost = climbed(peaks, start)
    np.testing.assert_array_equal(option, peaks)
    np.testing.assert_array_equal(free, 2 * peaks)
    assert not lost


@given(seeds)
def test_largest_agrees_with_a_sort(seed):
    values = np.random.default_rng(seed).integers(0, 400, 1003).astype(float)
    top, places = jax.jit(_grid_search.largest, static_argnums=1)(values, 7)
    np.testing.assert_array_equal(top, np.sort(values)[::-1][:7])
    np.testing.assert_array_equal(values[places], top)
    assert len(set(places.tolist())) == 7


@jax.jit
def visited(flags):
    def visit(indices, carry):
        return carry[0].at[indices].set(True), carry[1] + 1

    return _tiles.update_where(flags, visit, (jnp.zeros_like(flags), 0), tile=8)


@given(seeds, st.sampled_from([0.0, 0.02, 0.5, 1.0]))
def test_update_where_visits_the_marked_indices_in_the_fewest_tiles(seed, share):
    flags = np.random.default_rng(seed).random(330) < share
    seen, tiles = visited(flags)
    np.testing.assert_array_equal(seen, flags)
    assert tiles == -(-flags.sum() // 8)


@jax.jit
def constrained(bliss, rows, room):
    def programme(x):
        return -jnp.cosh(x - bliss).sum(), jnp.append(room - rows @ x, 4 - x @ x)

    return _maximize.maximize(programme, jnp.ones(3), jnp.ones(3))


@given(seeds)
def test_maximize_agrees_with_scipy_from_an_infeasible_start(seed):
    rng = np.random.default_rng(seed)
    bliss, rows, room = 2 * rng.normal(size=3), rng.normal(size=(4, 3)), rng.random(4)
    ours = constrained(bliss, rows, room)
    peer = minimize(
        lambda x: np.cosh(x - bliss).sum(),
        np.zeros(3),
        constraints={"type": "ineq", "fun": lambda x: np.append(room - rows @ x, 4 - x @ x)},
        tol=1e-13,
    )
    assert ours.ok
    np.testing.assert_allclose(ours.x, peer.x, atol=1e-5)
    pull = ours.multipliers[:4] @ rows + 2 * ours.multipliers[4] * ours.x
    np.testing.assert_allclose(-np.sinh(ours.x - bliss), pull, atol=1e-7)


def test_a_poor_guess_finds_a_narrow_domain():
    def solve(need, guess):
        def programme(x):
            return jnp.log(x[0] - need) + jnp.log(1 - x[0]), jnp.zeros(0)

        def candidate(i):
            return _maximize.trial_point(guess[None], i)

        start = _maximize.best_start(programme, candidate, 1, _maximize.count_trial_points(1))
        return _maximize.maximize(programme, start, jnp.ones(1))

    need, guess = jnp.array([0.0, 0.6, 0.9995, 0.2, 1.5]), jnp.array([50, 0.01, 0.3, -2, 0.5])
    found = jax.jit(jax.vmap(solve))(need, guess)
    np.testing.assert_allclose(found.x[:4, 0], (1 + need[:4]) / 2, atol=1e-9)
    assert found.value[4] == -np.inf


def test_a_start_beside_a_pole_is_not_taken_for_the_maximum():
    def programme(x):
        return jnp.log(x[0]) - x[0], jnp.zeros(0)

    found = _maximize.maximize(programme, jnp.array([1e-13]), jnp.ones(1))
    assert found.ok and abs(found.x[0] - 1) < 1e-9


def test_linear_objectives_kinks_and_contradictions():
    def solve(slope, kink, top):
        def programme(x):
            return slope * x[0] - 2 * jnp.maximum(x[0] - kink, 0), jnp.array([x[0], top - x[0]])

        return _maximize.maximize(programme, jnp.array([0.1]), jnp.ones(1))

    cases = jnp.array([[1, 9, 2], [-3, 9, 2], [1, 0.7, 2], [1, 9, -1]]).T
    found = jax.jit(jax.vmap(solve))(*cases)
    np.testing.assert_allclose(found.x[:3, 0], [2, 0, 0.7], atol=1e-9)
    np.testing.assert_allclose(found.multipliers[:2], [[0, 1], [3, 0]], atol=1e-9)
    assert found.ok.all() and found.value[3] == -np.inf


def test_programmes_without_constraints_leave_later_linear_solves_working():
    def best(a):
        def programme(x):
            return a * jnp.log(x[0]) - x[0], jnp.zeros(0)

        return _maximize.maximize(programme, jnp.ones(1), jnp.ones(1)).x[0]

    @jax.jit
    def solve(a):
        parts = [jax.jit(jax.vmap(best))(part) for part in jnp.split(a, [2, 5])]
        return jnp.linalg.solve(2 * jnp.eye(len(a)), jnp.concatenate(parts))

    a = np.linspace(1.0, 2.0, 9)
    np.testing.assert_allclose(solve(a), a / 2, rtol=1e-9)


def test_work_that_ignores_its_carry_stays_inside_its_branch():
    def solve(needed, x):
        return _tiles.when(needed, lambda _: jnp.sin(x @ x), x)

    needed, x = np.array([True, False]), np.arange(18.0).reshape(2, 3, 3)
    every_pass = {"xla_disable_hlo_passes": "none"}
    program = jax.jit(jax.vmap(solve)).lower(needed, x).compile(every_pass)
    np.testing.assert_allclose(program(needed, x), [np.sin(x[0] @ x[0]), x[1]])
    assert "dot" not in program.as_text().partition("ENTRY")[2]
