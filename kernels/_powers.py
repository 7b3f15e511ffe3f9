"""Powers, logs and quotients whose higher derivatives stay finite where they truly are.

Automatic differentiation makes the third derivative of x**2.0 at zero 0 · inf, and overflows in
w⁻⁴ when w is an expectation such as V⁻⁴⁰, although the final result is of moderate size.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend import core

from . import _jaxprs


def tamed(f: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """`f`, for arguments like `example`, with each of those operations scaled to a base of one."""
    traced = jax.make_jaxpr(f)(example)
    return jax.jit(lambda x: _jaxprs.interpret(traced, [(x, True)], _fixed, _operation)[0][0])


def _fixed(x: Array) -> tuple[Array, bool]:
    return x, False


def _operation(step: core.JaxprEqn, inputs: list[tuple[Array, bool]]) -> list[tuple[Array, bool]]:
    """Each value comes with whether it depends on the argument."""
    moves = [moving for _, moving in inputs]
    if step.primitive.name == "jit" and any(moves):
        return _jaxprs.interpret(step.params["jaxpr"], inputs, _fixed, _operation)
    return [(x, any(moves)) for x in _apply(step, [x for x, _ in inputs], moves)]


def _apply(step: core.JaxprEqn, inputs: list[Array], moves: list[bool]) -> list[Array]:
    name = step.primitive.name
    if any(moves) and all(map(_jaxprs.is_float, step.invars)):
        if name == "pow" and moves[0]:
            return [_scaled_power(*jnp.broadcast_arrays(*inputs))]
        if name == "integer_pow" and (y := step.params["y"]) < 0:
            size = _size(inputs[0])
            return [size**y * (inputs[0] / size) ** y]
        if name == "log":
            return [_scaled_log(*inputs)]
        if name == "div" and moves[1]:
            return [_scaled_quotient(*inputs)]
    return _jaxprs.apply(step, inputs)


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
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    value, terms = _power(x, y), []
    if not isinstance(dx, SymbolicZero):
        terms.append(y * _power(x, jnp.where((y == 0) & (x == 0), 0.0, y - 1)) * dx)
    if not isinstance(dy, SymbolicZero):
        terms.append(value * jnp.log(jnp.where(x == 0, 1.0, x)) * dy)
    return value, sum(terms[1:], terms[0])
