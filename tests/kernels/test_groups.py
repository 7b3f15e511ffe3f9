"""Iterative solves under `vmap`, a group at a time, against a closed form."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

from jaxdsge.kernels import _devices, _implicit, _profile

MEMBER = 1000  # bytes
A, B = np.linspace(1.0, 9.0, 7), np.array([0.5, 2.0, 3.0])


def root(a, b):
    """√(ab), by Heron's iteration."""

    def heron():
        unfinished = lambda x: jnp.abs(x * x - a * b) > 1e-13  # noqa: E731
        return {"x": jax.lax.while_loop(unfinished, lambda x: (x + a * b / x) / 2, 1.0)}

    x = _devices.in_groups_under_vmap(heron, MEMBER)["x"]
    return _implicit.implicit(lambda x, product: x * x - product, x, a * b)


def table(a, b):
    return jax.vmap(lambda b: jax.vmap(root, (0, None))(a, b))(b)


def loop_widths(jaxpr):
    """How many members each `while` runs side by side."""
    own = [x.outvars[0].aval.size for x in jaxpr.eqns if x.primitive.name == "while"]
    inner = [j for x in jaxpr.eqns for j in core.jaxprs_in_params(x.params)]
    return own + [width for j in inner for width in loop_widths(j)]


def with_room_for(members):
    profile = dataclasses.replace(_profile.device_profile(), vmap_memory=members * MEMBER)
    return _profile.use_profile(profile)


@pytest.mark.parametrize(("room", "width"), [(0, 1), (3, 3), (15, 14), (100, 21)])
def test_nested_vmaps_stay_within_the_memory_and_are_differentiable(room, width):
    exact = np.sqrt(np.outer(B, A))
    with with_room_for(room):
        assert loop_widths(jax.make_jaxpr(table)(A, B).jaxpr) == [width]
        np.testing.assert_allclose(jax.jit(table)(A, B), exact)
        outside = jax.jit(jax.grad(lambda a: table(a, B).sum()))(A)
        inside = jax.jit(jax.vmap(jax.grad(jax.jit(root)), (0, None)))(A, 2.0)
    np.testing.assert_allclose(outside, exact.sum(axis=0) / (2 * A))
    np.testing.assert_allclose(inside, 1 / np.sqrt(2 * A))


@pytest.mark.parametrize(("name", "width"), [("cpu", 1), ("gpu", len(A))])
def test_only_an_accelerator_solves_members_side_by_side(name, width):
    with _profile.use_profile(name):
        assert loop_widths(jax.make_jaxpr(jax.vmap(root))(A, A).jaxpr) == [width]


def test_a_solve_that_reads_nothing_batched_runs_once():
    def scaled(factor):
        return factor * jax.jit(root)(2.0, 8.0)

    with with_room_for(100):
        assert loop_widths(jax.make_jaxpr(jax.vmap(scaled))(A).jaxpr) == [1]
        np.testing.assert_allclose(jax.vmap(scaled)(A), 4 * A)
    assert jax.vmap(root)(A[:0], A[:0]).shape == (0,)
