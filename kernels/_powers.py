"""Powers, logs and quotients whose higher derivatives stay finite where they truly are.

Automatic differentiation makes the third derivative of x**2.0 at zero 0 · inf, and overflows in
w⁻⁴ when w is an expectation such as V⁻⁴⁰, although the final result is of moderate size.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core


def tamed(f: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """`f`, for arguments like `example`, with each of those operations scaled to a base of one."""
    traced = jax.make_jaxpr(f)(example)
    return jax.jit(lambda x: _evaluate(traced, [x], [True])[0][0])


def _evaluate(traced: Any, values: Sequence[Any], moving: Sequence[bool]) -> tuple[list, list]:
    """The outputs of a traced function, and which of them depend on the `moving` inputs."""
    jaxpr = traced.jaxpr
    known = {name: (x, False) for name, x in zip(jaxpr.constvars, traced.consts, strict=True)}
    known |= dict(zip(jaxpr.invars, zip(values, moving, strict=True), strict=True))

    def read(atoms: Sequence[Any]) -> tuple[list, list]:
        pairs = [(x.val, False) if isinstance(x, core.Literal) else known[x] for x in atoms]
        return [x for x, _ in pairs], [moves for _, moves in pairs]

    for step in jaxpr.eqns:
        name, (inputs, moves) = step.primitive.name, read(step.invars)
        if name == "jit" and any(moves):
            outputs, moved = _evaluate(step.params["jaxpr"], inputs, moves)
        else:
            outputs, moved = _apply(step, inputs, moves), [any(moves)] * len(step.outvars)
        known |= dict(zip(step.outvars, zip(outputs, moved, strict=True), strict=True))
    return read(jaxpr.outvars)


def _apply(step: Any, inputs: list, moves: list[bool]) -> list:
    name = step.primitive.name
    if any(moves) and all(jnp.issubdtype(x.aval.dtype, jnp.floating) for x in step.invars):
        if name == "pow" and moves[0]:
            return [_scaled_power(*jnp.broadcast_arrays(*inputs))]
        if name == "integer_pow" and (y := step.params["y"]) < 0:
            size = _size(inputs[0])
            return [size**y * (inputs[0] / size) ** y]
        if name == "log":
            return [_scaled_log(*inputs)]
        if name == "div" and moves[1]:
            return [_scaled_quotient(*inputs)]
    result = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
    return result if step.primitive.multiple_results else [result]


def _size(x: Array) -> Array:
    return lax.stop_gradient(jnp.where(x == 0, 1.0, jnp.abs(x)))


@jax.jit
def _scaled_power(x: Array, y: Array) -> Array:
    size = _size(x)
    return size**y * _power(x / size, y)


@jax.jit
def _scaled_log(x: Array) -> Array:
    size = _size(x)
    return jnp.log(size) + jnp.log(x / size)


@jax.jit
def _scaled_quotient(x: Array, y: Array) -> Array:
    size = _size(y)
    return x / size * (y / size) ** -1


@jax.custom_jvp
def _power(x: Array, y: Array) -> Array:
    return x**y


@partial(_power.defjvp, symbolic_zeros=True)
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value, terms = _power(x, y), []
    if not isinstance(dx, SymbolicZero):
        terms.append(y * _power(x, jnp.where((y == 0) & (x == 0), 0.0, y - 1)) * dx)
    if not isinstance(dy, SymbolicZero):
        terms.append(value * jnp.log(jnp.where(x == 0, 1.0, x)) * dy)
    return value, sum(terms[1:], terms[0])
