"""An eager call, cut into pieces, gives what `jit` gives, and can be watched and stopped."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxdsge as jd
from jaxdsge._compile import brief_stage, compiled, executables, program, stage, with_fallbacks
from jaxdsge._progress import working
from jaxdsge.kernels import _iteration, _profile
from jaxdsge.models import brock_mirman


@pytest.fixture
def pieces(monkeypatch):
    """The text of each piece that goes to the compiler."""
    seen, real = [], executables._compile

    def record(lowered, *rest):
        seen.append(lowered.as_text())
        return real(lowered, *rest)

    monkeypatch.setattr(executables, "_compile", record)
    return seen


def nested(x, n):
    def outer(state, count):
        inner, _ = _iteration.iterate(
            lambda y, _: stage(jnp.cos, y) + state["a"].sum() / 9, x, lambda y: True, 3, jnp.max
        )
        a = lax.cond(count % 2 == 0, lambda: stage(jnp.tanh, inner), lambda: inner / 2)
        return {"a": a, "same": state["same"], "constant": 2.0}

    start = {"a": brief_stage(jnp.sin, x), "same": x, "constant": 1.0}
    return _iteration.iterate(outer, start, lambda _: True, n), np.arange(2.0), x


@pytest.mark.parametrize("n", [0, 1, 4])
def test_loops_and_branches_on_the_host_agree_with_jit(n, staged=compiled(nested)):  # noqa: B008
    x = np.linspace(0, 1, 3)
    found = staged(x, n)
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    jax.tree.map(np.testing.assert_allclose, found, jax.jit(nested)(x, n))


def test_a_batch_of_loops_of_different_lengths_agrees_with_jit():
    x, n = np.linspace(0, 1, 6).reshape(2, 3), np.array([1, 3])
    batch = jax.vmap(nested)
    jax.tree.map(np.testing.assert_allclose, compiled(batch)(x, n), jax.jit(batch)(x, n))


def test_a_branch_is_compiled_when_it_is_first_taken(pieces):
    f = compiled(lambda x: lax.cond(x > 0, lambda: stage(jnp.arctan2, x, 7.0), lambda: -x))
    assert f(-2.0) == 2 and not any("atan2" in text for text in pieces)
    assert f(7.0) == pytest.approx(np.pi / 4) and any("atan2" in text for text in pieces)


def test_fallbacks_are_traced_once_they_are_needed():
    traced = []

    def root(x):
        def solve(fallbacks):
            traced.append(fallbacks)
            return jnp.sqrt(jnp.abs(x) if fallbacks else x), x >= 0

        return with_fallbacks(solve)

    f = compiled(root)
    assert f(4.0) == 2 and traced == [False]
    assert [f(-9.0), f(4.0), f(-1.0)] == [3, 2, 1] and traced == [False, True]
    assert jax.jit(f)(-16.0) == 4


def test_a_stage_is_shared_between_calls(pieces):
    def shared(x):
        return jnp.expm1(x) * 1.2345

    assert compiled(lambda x: stage(shared, x) + 1)(0.0) == 1
    assert compiled(lambda x: stage(shared, x) - 1)(0.0) == -1
    assert sum("exponential_minus_one" in text for text in pieces) == 1


def test_a_copy_needs_no_piece_and_yet_outlives_a_change_to_the_argument(pieces):
    same = jax.custom_jvp(lambda a, b: (b, lax.stop_gradient(a)))
    same.defjvps(None, None)
    x, y = np.ones(2**16), np.arange(2.0**16)
    found = compiled(lambda x, y: same(lax.stop_gradient(x), y))(x, y)
    x[:] = y[:] = 0
    np.testing.assert_array_equal(found, [np.arange(2**16), np.ones(2**16)])
    assert not pieces


def test_a_brief_stage_is_optimised_once_it_is_batched(monkeypatch):
    levels, real = [], program.Piece
    monkeypatch.setattr(program, "usable_options", lambda options: options)
    monkeypatch.setattr(program, "Piece", lambda x, options: levels.append(options) or real(x, ()))

    def halvings(x):
        return brief_stage(jax.lax.while_loop, lambda x: x > 1, lambda x: x / 2, x)

    unoptimized = _profile.device_profile().unoptimized_options
    assert compiled(halvings)(5.0) == 0.625 and levels[0] == unoptimized
    levels.clear()
    compiled(jax.vmap(halvings))(np.arange(100.0))
    assert levels[0] == _profile.device_profile().quick_options


def test_only_so_many_executables_stay_loaded(monkeypatch):
    monkeypatch.setattr(executables, "MOST_LOADED", 3)
    calls = [compiled(lambda x, i=i: x + i) for i in range(6)]
    for _ in range(2):
        assert [f(1.0) for f in calls] == [1, 2, 3, 4, 5, 6]
        assert len(executables._loaded) == 3


GRID = {"k": np.linspace(0.1, 0.3, 12), "z": np.linspace(-0.1, 0.1, 5)}
MODEL, METHOD, AT_ONCE = brock_mirman.model, jd.TimeIteration(grid=GRID), 1e-9


def test_progress_names_the_iteration_and_its_error(capsys):
    jd.solve(MODEL, METHOD, progress=False)
    assert capsys.readouterr().err == ""
    sol = jd.solve(MODEL, METHOD, progress=True)
    out, err = capsys.readouterr()
    assert f"iteration {sol.stats['iterations']}, error {sol.stats['error']:.2g}" in err
    assert not out


def test_a_time_limit_says_how_far_the_solve_got():
    with pytest.raises(
        jd.SolveError, match="time limit of 1e-09 s, at iteration 1, error"
    ) as error:
        jd.solve(MODEL, METHOD, time_limit=AT_ONCE)
    cut = jd.solve(MODEL, METHOD, time_limit=AT_ONCE, throw=False)
    assert error.value.status == cut.status == jd.Status.TIME_LIMIT
    assert np.isnan(cut.steady_state["k"])
    assert jd.solve(MODEL, METHOD, time_limit=1e6).ok


def test_a_time_limit_leaves_a_checkpoint(tmp_path):
    path = tmp_path / "so-far.npz"
    with pytest.raises(jd.SolveError, match="carry on from"):
        jd.solve(MODEL, METHOD, time_limit=AT_ONCE, checkpoint=path, checkpoint_every=1000)
    assert path.exists()
    done = jd.solve(MODEL, METHOD, checkpoint=path, checkpoint_every=1000)
    np.testing.assert_allclose(done.policy()["k"], jd.solve(MODEL, METHOD).policy()["k"], 1e-8)


def test_a_sweep_is_watched_between_chunks(capsys):
    draws = np.arange(10.0)
    np.testing.assert_array_equal(jd.sweep(jnp.square, draws, chunk=3, progress=True), draws**2)
    assert "draw 10 of 10" in capsys.readouterr().err
    with pytest.raises(jd.SolveError, match="at draw 3 of 10"):
        jd.sweep(jnp.square, draws, chunk=3, time_limit=AT_ONCE)


@pytest.mark.parametrize("option", [{"time_limit": 0}, {"time_limit": "1"}, {"progress": "yes"}])
def test_bad_options_are_refused(option):
    with pytest.raises(jd.ModelError, match=next(iter(option))):
        jd.solve(MODEL, **option)


def test_a_time_limit_is_refused_under_jit():
    with pytest.raises(jd.ModelError, match="cannot be kept under jit"):
        jax.jit(lambda: jd.solve(MODEL, time_limit=5.0))()


def test_eager_derivatives_agree_with_those_under_jit():
    def function(x, power, y):
        return {"moves": stage(jnp.sin, x) ** power * y, "count": (x > 0).sum(), "root": y**0.5}

    def loss(f, x):
        found = f(x, 3, jnp.array([0.0, 2.0]))
        return found["moves"].sum() * found["count"] + jnp.sqrt(found["root"]).sum()

    x, staged = jnp.array([0.3, 0.7]), compiled(function, static_argnums=1)
    for transform in jax.grad, jax.jacfwd, jax.hessian, lambda f: jax.jit(jax.grad(f)):
        found = transform(lambda x: loss(staged, x))(x)
        assert np.isfinite(found).all()  # the root of zero has a slope, but nothing moves it
        np.testing.assert_allclose(found, transform(lambda x: loss(function, x))(x))


def test_the_linear_part_of_an_eager_derivative_takes_every_transformation():
    def plain(x, y):
        return jnp.sin(x) * y * x.sum()

    staged, point = compiled(lambda x, y: stage(plain, x, y)), (jnp.arange(3.0), jnp.ones(3) / 2)

    def results(f):
        pull, push, v = jax.vjp(f, *point)[1], jax.linearize(f, *point)[1], point[0] + 1
        return [
            jax.jacrev(f, (0, 1))(*point),
            jax.jit(pull)(v),
            jax.vmap(jax.vmap(pull, 1))(jnp.arange(12.0).reshape(2, 3, 2)),
            jax.grad(lambda v: (push(v, v) ** 2).sum())(v),
            jax.linear_transpose(pull, v)((v, -v)),
        ]

    for ours, theirs in zip(*map(jax.tree.leaves, map(results, (staged, plain))), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-13)


def test_a_derivative_reaches_what_a_function_closes_over():
    x = jnp.arange(4.0)
    assert jax.grad(lambda a: jd.sweep(lambda draw: a * draw, a * x).sum())(2.0) == 24


def test_a_loop_that_only_reports_is_stopped_only_when_watched():
    @compiled
    def halve(x):
        return _iteration.iterate(lambda x, _: x / 2, x, lambda x: x > 1, 100, jnp.abs)

    assert halve(8.0) == (1, 3)
    with working("Halving", time_limit=AT_ONCE):
        assert halve(8.0) == (4, 1)
    assert halve(8.0) == (1, 3)


def test_it_compiles_after_the_main_script_has_ended(monkeypatch):
    ended = ThreadPoolExecutor()
    ended.shutdown()
    monkeypatch.setattr(executables, "_compilers", ended)
    assert compiled(lambda x: x + 0.4321)(0.0) == 0.4321
