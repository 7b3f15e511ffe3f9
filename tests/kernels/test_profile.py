"""The device profile: how it is chosen, and that compiled code follows it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_lowers_to_cuda

import jaxdsge as jd
from jaxdsge._cli.main import main
from jaxdsge._compile import compiled
from jaxdsge._errors import concrete
from jaxdsge.kernels import _natural_newton, _two_grid
from jaxdsge.kernels._lottery import LawOfMotion, Lottery
from jaxdsge.kernels._profile import VARIABLE, device_profile, make_profile, use_profile
from jaxdsge.models import brock_mirman


class Card:
    """A stand-in for a GPU, named so that `jax.default_device` takes it."""

    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**30}


Card.__qualname__ = "Device"


def test_the_profile_follows_the_default_device(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    with jax.default_device(Card()):
        card = device_profile()
        with jax.default_device("cpu"):
            host = device_profile()
    assert (card.name, card.memory) == ("gpu", 2**30)
    assert host.name == "cpu" and host.memory != card.memory
    assert set(host.quick_options).isdisjoint(card.quick_options)


def test_the_variable_changes_algorithms_and_leaves_the_devices_facts(monkeypatch):
    with jax.default_device("cpu"):
        monkeypatch.setenv(VARIABLE, "cpu")
        own = device_profile()
        monkeypatch.setenv(VARIABLE, "gpu")
        other = device_profile()
    assert other.name == "gpu" and other.search_tile > own.search_tile
    assert (other.memory, other.quick_options) == (own.memory, own.quick_options)


def test_an_unknown_profile_is_refused(monkeypatch, capsys):
    monkeypatch.setenv(VARIABLE, "cuda")
    with pytest.raises(ValueError, match=f"{VARIABLE} must be .*'cuda'"):
        compiled(jnp.sin)(1.0)
    assert main(["solve", "hansen"]) == 2
    assert VARIABLE in capsys.readouterr().err


def test_compiled_code_is_not_shared_between_profiles(monkeypatch):
    inner = jax.jit(lambda: device_profile().name == "gpu")
    outer = compiled(lambda: inner())
    for name in "cpu", "gpu", "cpu":
        monkeypatch.setenv(VARIABLE, name)
        assert outer() == (name == "gpu")
        with use_profile("gpu"):
            assert outer() and inner()


def test_an_accelerators_tile_grows_with_its_memory_up_to_a_limit():
    tiles = [make_profile("gpu", gibibytes * 2**30).search_tile for gibibytes in (1, 2, 80)]
    assert tiles == [2**20, 2**21, 2**22]


def test_an_option_that_xla_no_longer_has_is_dropped():
    with use_profile(replace(device_profile(), quick_options=(("xla_long_gone", 1),))):
        assert compiled(jnp.square)(3.0) == 9.0


def test_schurs_method_is_refused_on_an_accelerator():
    refusal = pytest.raises(jd.ModelError, match='solver="reduction"')
    with use_profile(make_profile("gpu", 2**30)), refusal:
        jd.solve(brock_mirman.model, jd.Perturbation(solver="schur"))


def test_single_precision_products_ask_for_all_their_digits():
    def path(key):
        return jd.simulate(jd.solve(brock_mirman.model), key, 3000, 4, dtype=jnp.float32).k

    lines = assert_lowers_to_cuda(path, jax.random.key(0)).splitlines()
    products = [x for x in lines if "dot_general" in x and "f32>" in x]
    assert products and all("HIGHEST" in x for x in products)


def test_large_arrays_can_stay_on_the_device():
    small, large = concrete((jnp.ones(3), jnp.ones(4)), largest=3)
    assert isinstance(small, np.ndarray) and isinstance(large, jax.Array)


def test_a_sweeps_default_chunk_fits_the_memory(profile):
    def wasteful(x):  # holds 0.8 MB
        return jnp.sort(jnp.sin(x * jnp.arange(100_000)))[0]

    memory = 2**26
    with use_profile(make_profile("cpu", memory, profile)):
        program = jax.jit(lambda draws: jd.sweep(wasteful, draws)).lower(np.ones(1000)).compile()
    assert memory / 100 < program.memory_analysis().temp_size_in_bytes < memory


def test_paths_solved_out_of_step_are_those_solved_period_by_period(profile):
    """y³ = s, from y = 1. No y is feasible where s < 0, and searches differ in length."""

    def equations(s):
        def linearize(y):
            return 3 * y[None] ** 2, jnp.where(s < 0, jnp.nan, y**3 - s)

        return linearize, jnp.ones(1), jnp.full(1, 2.0)

    def motion(_, found, shock):
        return jnp.where(found.ok, found.y[0], 1.0) * shock

    def path(shocks):
        return _natural_newton.solve_path(
            equations, motion, jnp.ones(()), shocks, jnp.ones(1), 1e-7
        )

    shocks = np.random.default_rng(0).choice([1.0, 1.1, 30.0, -1.0], (5, 37))
    expected = np.ones_like(shocks)
    for t in range(36):
        expected[:, t + 1] = np.where(expected[:, t] < 0, 1, np.cbrt(expected[:, t])) * shocks[:, t]
    states, ok = jax.jit(jax.vmap(path))(shocks)
    np.testing.assert_allclose(states, expected, rtol=1e-12)
    np.testing.assert_array_equal(ok, expected > 0)


def test_plain_steps_double_alike_in_counted_blocks():
    """A steady drift along 400 points, which the coarse grid misses."""
    grid = jnp.linspace(0, 1, 400)
    lottery = Lottery.between([grid], [jnp.minimum(grid + 1 / 399, 1)[None, None]]).scaled(0.99)
    motion, rhs = LawOfMotion(lottery, np.ones((1, 1))), np.cos(grid[None] * 900)
    found = []
    for counted in False, True:
        with use_profile(replace(make_profile("cpu", 2**30), counted_blocks=counted)):
            found.append(jax.jit(_two_grid.solve)(motion, rhs, tolerance=1e-9))
    assert found[0].ok and found[0].iterations == found[1].iterations > 8
    np.testing.assert_allclose(found[1].x, found[0].x, atol=1e-6)
