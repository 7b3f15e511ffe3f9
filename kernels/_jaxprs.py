"""Facts about a traced function, and running it with some operations changed."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array
from jax.extend import core

T = TypeVar("T")


def downstream(jaxpr: core.Jaxpr, sources: Iterable[core.Var]) -> set[int]:
    """The `id` of each of `sources`, and of every step and value that is computed from them."""
    reached = set(map(id, sources))
    for step in jaxpr.eqns:
        if any(id(x) in reached for x in step.invars):
            reached.update(map(id, [step, *step.outvars]))
    return reached


def depend_on(jaxpr: core.Jaxpr, sources: Iterable[core.Var]) -> list[bool]:
    """Which outputs of a traced function are computed from the inputs `sources`."""
    reached = downstream(jaxpr, sources)
    return [id(x) in reached for x in jaxpr.outvars]


def work(jaxpr: core.Jaxpr) -> tuple[float, float]:
    """The size of its largest array, and the sum over operations of theirs, as often as they run.

    The sum is infinite if it holds a loop of unknown length.
    """
    largest = total = 0.0
    for step in jaxpr.eqns:
        size = max((getattr(x.aval, "size", 1) for x in (*step.invars, *step.outvars)), default=0)
        parts = list(map(work, core.jaxprs_in_params(step.params)))
        largest = max([largest, size, *(part[0] for part in parts)])
        total += size + step.params.get("length", 1) * sum(part[1] for part in parts)
        total += math.inf if step.primitive.name == "while" else 0
    return largest, total


def calls(jaxpr: core.Jaxpr) -> set[str]:
    """The names of the functions under `jit` that it calls, at any depth."""
    names = {step.params["name"] for step in jaxpr.eqns if step.primitive.name == "jit"}
    return names.union(*map(calls, core.subjaxprs(jaxpr)))


def is_float(x: core.Var | core.Literal) -> bool:
    return jnp.issubdtype(getattr(x.aval, "dtype", bool), jnp.floating)


def apply(step: core.JaxprEqn, inputs: Sequence[Array]) -> list[Array]:
    """The results of one operation of a trace."""
    result = step.primitive.bind(*inputs, **step.primitive.get_bind_params(step.params))
    return result if step.primitive.multiple_results else [result]


def interpret(
    traced: core.ClosedJaxpr,
    inputs: Sequence[T],
    constant: Callable[[Array], T],
    operation: Callable[[core.JaxprEqn, list[T]], list[T]],
) -> list[T]:
    """Run `traced` on values of any kind, which `constant` and `operation` make."""
    jaxpr = traced.jaxpr
    known = dict(zip(jaxpr.constvars, map(constant, traced.consts), strict=True))
    known |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(x: core.Var | core.Literal) -> T:
        return constant(x.val) if isinstance(x, core.Literal) else known[x]

    for step in jaxpr.eqns:
        known.update(zip(step.outvars, operation(step, list(map(read, step.invars))), strict=True))
    return list(map(read, jaxpr.outvars))
