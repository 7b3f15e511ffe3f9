"""What the results of a traced function depend on, found without evaluating it.

Each input carries labels, and each result gathers those of the inputs that reach it. On the way,
operations add labels of their own: `KINK` after a kink or jump in a choice, and an `Overrun`
after an array of the wrong length is indexed by age.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from jaxdsge.kernels import _jaxprs

from .layout import abstract_floats

Labels = frozenset[Hashable]

HELD, SAVED, WITHIN, OPTION, AGE = "held", "saved", "within", "option", "age"
KINK = "kink"
# Unlike other labels, these describe one value and pass only through changes of type or shape.
EXACT_AGE, _NEGATIVE_AGE, _AGE_MASK, _NOT_FINITE = "exact age", "age < 0", "mask", "not finite"
_LOCAL = frozenset({EXACT_AGE, _NEGATIVE_AGE, _AGE_MASK, _NOT_FINITE})

COPIES = {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
COMPARISONS = {"eq", "ge", "gt", "le", "lt", "ne"}
KINKS = COMPARISONS | {"abs", "ceil", "clamp", "floor", "max", "min", "round", "sign", "sort"}
KINKS |= {"argmax", "argmin", "cummax", "cummin", "reduce_max", "reduce_min", "rem"}
SMOOTH_INSIDE = {"_crra", "_beyond_pole", "logaddexp", "_logaddexp"}


class Profile(NamedTuple):
    """The label of a parameter that is an array."""

    name: str


class Overrun(NamedTuple):
    """An array with `length` entries is indexed by age. It comes from the parameters `names`."""

    names: tuple[str, ...]
    length: int


def sources(jaxpr: core.Jaxpr, inputs: Sequence[Labels]) -> list[Labels]:
    """The labels of each result of `jaxpr`, given those of each input."""
    known: dict[int, Labels] = {
        id(x): labels for x, labels in zip(jaxpr.invars, inputs, strict=True)
    }

    def read(x: core.Var | core.Literal) -> Labels:
        if isinstance(x, core.Literal):
            return frozenset() if np.isfinite(x.val).all() else frozenset({_NOT_FINITE})
        return known.get(id(x), frozenset())

    for step in jaxpr.eqns:
        results = _apply(step, [read(x) for x in step.invars])
        known.update(zip(map(id, step.outvars), results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def named_sources(
    function: Callable[..., object], groups: Mapping[str, Mapping], *constants: object
) -> Any:
    """For each result of `function({group: {name: array}}, *constants)`, its set of (group, name).

    `groups` has the arrays' shapes. A group is usually a date, such as "lag".
    """
    inputs = {group: abstract_floats(shapes) for group, shapes in groups.items()}
    labels = {g: {name: frozenset({(g, name)}) for name in names} for g, names in groups.items()}
    traced, results = jax.make_jaxpr(function, return_shape=True)(inputs, *constants)
    none = jax.tree.map(lambda _: frozenset(), constants)
    found = sources(traced.jaxpr, jax.tree.leaves((labels, none)))
    return jax.tree.unflatten(jax.tree.structure(results), [x - _LOCAL for x in found])


def _apply(step: core.JaxprEqn, inputs: list[Labels]) -> list[Labels]:
    name, inner = step.primitive.name, list(core.jaxprs_in_params(step.params))
    merged = frozenset().union(*inputs) - _LOCAL
    if name in ("jit", "pjit", "closed_call", "custom_jvp_call") and len(inner) == 1:
        if inner[0].debug_info.func_name not in SMOOTH_INSIDE:
            return sources(inner[0], inputs)
    elif inner:
        for part in inner:
            merged = merged.union(*sources(part, [merged] * len(part.invars))) - _LOCAL
    elif name in COPIES:
        merged = inputs[0]
    elif name == "select_n":
        merged = _select(inputs, merged)
    elif name == "mul" and any(_AGE_MASK in labels for labels in inputs):
        merged = _masked(merged)
    elif name == "dynamic_slice":
        merged |= _overruns(getattr(step.invars[0].aval, "shape", ()), inputs)
    elif name in KINKS:
        merged |= _kink(step, inputs, merged)
    return [merged] * len(step.outvars)


def _kink(step: core.JaxprEqn, inputs: list[Labels], merged: Labels) -> set[Hashable]:
    name, last = step.primitive.name, step.invars[-1]
    if name == "lt" and EXACT_AGE in inputs[0] and isinstance(last, core.Literal) and last.val == 0:
        return {_NEGATIVE_AGE}
    if merged & {HELD, SAVED, WITHIN} and _jaxprs.is_float(last):
        return {KINK}
    return {_AGE_MASK} if name in COMPARISONS and AGE in merged else set()


def _select(inputs: list[Labels], merged: Labels) -> Labels:
    condition, *cases = inputs
    if _NEGATIVE_AGE in condition:  # how JAX wraps a negative index
        return cases[0]
    if any(_NOT_FINITE in case for case in cases):  # marks what is infeasible: no kink
        return (merged - {KINK}) | (frozenset().union(*cases) & {KINK})
    return _masked(merged) if AGE in condition else merged


def _masked(labels: Labels) -> Labels:
    """An array may be too short where a condition on age hides what lies beyond it."""
    return frozenset(
        x._replace(length=-abs(x.length)) if isinstance(x, Overrun) else x for x in labels
    )


def _overruns(shape: tuple[int, ...], inputs: list[Labels]) -> set[Hashable]:
    names = tuple(sorted(x.name for x in inputs[0] if isinstance(x, Profile)))
    indices = zip(shape, inputs[1:], strict=True)
    return {Overrun(names, length) for length, labels in indices if EXACT_AGE in labels}
