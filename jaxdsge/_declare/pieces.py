"""A function with kinks and jumps, as smooth pieces.

A comparison a < b, like max(a, b), |a| and sign(a), switches where its gap a - b is zero. A piece
takes one side of every switch that the choices move. On it the function is smooth, and that the
gaps have those signs is a constraint like any other. So the best of the pieces' maxima is the
function's, even where it sits on a kink or on an isolated peak.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsge.kernels import _jaxprs

from . import dependence

T = TypeVar("T")

_SWITCHES = {*dependence.COMPARISONS, "abs", "max", "min", "sign"}
# Kinks and jumps that have no one gap.
_STEPS = (dependence.KINKS - _SWITCHES) | {"scan", "while"}
_POWERS = {"pow", "integer_pow", "square"}
_COPIES = dependence.COPIES | {"neg"}
_STRICT = 1e-8  # by how much a strict inequality holds: more than a search's error
_LEAST_SIZE = 1e-14  # of |a|, so that its powers have finite second derivatives


class _Source(NamedTuple):
    """What a value is made of.

    Attributes:
        chosen, held: whether a choice moves it, and whether a state does.
        switches: the numbers of those at which it may have a kink.
        factors: those absolute values to a power of which it is proportional.
        infinite: whether it is a constant that marks what is infeasible.
    """

    chosen: bool = False
    held: bool = False
    switches: frozenset[int] = frozenset()
    factors: frozenset[int] = frozenset()
    infinite: bool = False


class Switches(NamedTuple):
    """Where a traced function is not smooth. Operations are numbered in the order of evaluation.

    Attributes:
        sizes: {operation: its number of gaps}, for those that divide the choices into pieces.
        kinked: whether there are any, or a kink of another kind.
        chosen: whether the choices move each result.
    """

    sizes: dict[int, int]
    kinked: bool
    chosen: list[bool]

    @property
    def gaps(self) -> int:
        """The number of gaps."""
        return sum(self.sizes.values())

    @property
    def sides(self) -> np.ndarray:
        """(pieces, gaps): each piece's side of each switch, 1 or -1."""
        return np.array(list(itertools.product((1.0, -1.0), repeat=self.gaps)))


def _walk(
    traced: core.ClosedJaxpr,
    inputs: Sequence[T],
    constant: Callable[[Array], T],
    apply: Callable[[int, core.JaxprEqn, list[T]], list[T]],
    numbers: Iterator[int],
) -> list[T]:
    """Interpret `traced`, and the functions that it calls unless they are known to be smooth."""

    def operation(step: core.JaxprEqn, operands: list[T]) -> list[T]:
        if (inner := _called(step)) is None:
            return apply(next(numbers), step, operands)
        return _walk(inner, operands, constant, apply, numbers)

    return _jaxprs.interpret(traced, inputs, constant, operation)


def _called(step: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The body of a call. Of functions with their own derivatives, only `relu` is entered."""
    name = step.primitive.name
    if name == "jit" and step.params["name"] not in dependence.SMOOTH_INSIDE:
        return step.params["jaxpr"]
    if name == "custom_jvp_call" and step.params["call_jaxpr"].jaxpr.debug_info.func_name == "relu":
        return step.params["call_jaxpr"]
    return None


def _is_switch(step: core.JaxprEqn) -> bool:
    return step.primitive.name in _SWITCHES and _jaxprs.is_float(step.invars[0])


def find_switches(traced: core.ClosedJaxpr, choices: int, states: int, results: int) -> Switches:
    """The switches that reach the first `results` of `traced`, given which inputs are which.

    A comparison that only marks what is infeasible is none. Nor is |a| to a power above one, or
    to one that is a parameter, as in a convex cost of adjustment.
    """
    sizes: dict[int, int] = {}

    def constant(x: object) -> _Source:
        return _Source(infinite=isinstance(x, float | np.ndarray) and not np.isfinite(x).all())

    def apply(number: int, step: core.JaxprEqn, parts: list[_Source]) -> list[_Source]:
        name, none = step.primitive.name, frozenset[int]()
        if name in _COPIES:
            return parts[:1]
        chosen, held = any(x.chosen for x in parts), any(x.held for x in parts)
        switches, factors = none.union(*(x.switches for x in parts)), none
        if name == "select_n" and any(x.infinite for x in parts[1:]):
            switches = none.union(*(x.switches for x in parts[1:]))
        elif name == "mul":
            switches -= parts[0].factors & parts[1].factors
            factors = parts[0].factors | parts[1].factors
        elif name == "div":
            factors = parts[0].factors
        elif name in _POWERS and _exponent(step) > 1:
            switches, factors = switches - parts[0].factors, parts[0].factors
        elif (chosen or held) and (name in _STEPS or _is_switch(step)):
            switches, factors = switches | {number}, frozenset({number} if name == "abs" else ())
            if chosen and name not in _STEPS:
                sizes[number] = math.prod(step.outvars[0].aval.shape)  # type: ignore[attr-defined]
        return [_Source(chosen, held, switches, factors)] * len(step.outvars)

    inputs = [_Source(i == choices, i == states) for i in range(len(traced.jaxpr.invars))]
    found = _walk(traced, inputs, constant, apply, itertools.count())[:results]
    reached = frozenset[int]().union(*(x.switches for x in found))
    sizes = {number: size for number, size in sizes.items() if number in reached}
    return Switches(sizes, bool(reached), [x.chosen for x in found])


def _exponent(step: core.JaxprEqn) -> float:
    """That of a power, or 2 if it is not a constant."""
    last = step.invars[-1]
    return step.params.get("y", float(last.val) if isinstance(last, core.Literal) else 2)


def on_piece(
    traced: core.ClosedJaxpr, inputs: Sequence[Array], switches: Switches, sides: Array
) -> tuple[list[Array], list[Array]]:
    """The results of `traced` on the piece with these `sides`, and what must be ≥ 0 there."""
    starts = dict(zip(switches.sizes, np.cumsum([0, *switches.sizes.values()]), strict=False))
    slacks: list[Array] = []

    def apply(number: int, step: core.JaxprEqn, parts: list[Array]) -> list[Array]:
        name = step.primitive.name
        if number in starts:
            like = step.outvars[0].aval
            side = sides[starts[number] :][: switches.sizes[number]].reshape(like.shape)  # type: ignore[attr-defined]
            result, slack = _take_side(name, side, *parts)
            slacks.extend(map(jnp.ravel, slack))
            return [result.astype(like.dtype)]  # type: ignore[attr-defined]
        return _jaxprs.apply(step, parts)

    return _walk(traced, inputs, lambda x: x, apply, itertools.count()), slacks


def _take_side(
    name: str, side: Array, a: Array, b: Array | float = 0.0
) -> tuple[Array, list[Array]]:
    """The result of a switch whose gap has the sign `side`, and the constraints that say so."""
    above, signed = side > 0, side * (a - b)
    if name == "abs":
        size = jnp.maximum(jnp.abs(signed), _LEAST_SIZE)
        return lax.stop_gradient(size) + (signed - lax.stop_gradient(signed)), [signed]
    if name in ("max", "min"):
        return jnp.where(above == (name == "max"), a, b), [signed]
    if name in ("eq", "ne"):
        return above == (name == "eq"), [jnp.where(above, x, 1.0) for x in (signed, -signed)]
    if name == "sign":
        return side, [signed]
    strict = above if name in ("gt", "le") else ~above
    return above == (name in ("gt", "ge")), [signed - _STRICT * strict]
