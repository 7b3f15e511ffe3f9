"""Scalar expressions as a graph in which equal subexpressions are one object.

Nothing here recurses, so a sum of ten thousand terms is as safe as a sum of two.
"""

import dataclasses
import math
import weakref
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np

from .operations import OPERATIONS

T = TypeVar("T")


class Expr:
    """One node. Build it with `node`, `constant` or `apply`, and compare it by identity.

    `op` is a key of `OPERATIONS`, a form of syntax that is yet to be resolved, or one of:

    - "constant", with the number in `value`;
    - "variable", with `value` = (name, lead), and "parameter" and "steady", with a name;
    - "assigned": the value `args[0]`, remembered as that of the parameter `value`;
    - "solved": a steady state that is found numerically, with `value` = (name, stage);
    - "unknown": a value that cannot be had, with the reason in `value`.

    `number` is the value under the file's own calibration, where that is known.
    """

    __slots__ = ("op", "args", "value", "number", "__weakref__")
    op: str
    args: tuple["Expr", ...]
    value: Any
    number: float | None

    def __add__(self, other: "Expr") -> "Expr":
        return apply("+", self, other)

    def __sub__(self, other: "Expr") -> "Expr":
        return apply("-", self, other)

    def __mul__(self, other: "Expr") -> "Expr":
        return apply("*", self, other)

    def __truediv__(self, other: "Expr") -> "Expr":
        return apply("/", self, other)

    def __neg__(self) -> "Expr":
        return apply("negative", self)


_NODES: "weakref.WeakValueDictionary[Hashable, Expr]" = weakref.WeakValueDictionary()


def node(op: str, *args: Expr, value: Any = None) -> Expr:
    """The node as written, with no simplification."""
    key = op, value, *map(id, args)
    found = _NODES.get(key)
    if found is None:
        found = _NODES[key] = Expr()
        found.op, found.args, found.value, found.number = op, args, value, None
        if op == "constant":
            found.number = value
        elif op == "assigned":
            found.number = args[0].number
        elif op in OPERATIONS and all(arg.number is not None for arg in args):
            with np.errstate(all="ignore"):
                found.number = float(OPERATIONS[op].numpy(*(np.float64(a.number) for a in args)))
    return found


def constant(number: float) -> Expr:
    return node("constant", value=float(number) + 0.0 if number == number else math.nan)


def variable(name: str, lead: int = 0) -> Expr:
    return node("variable", value=(name, lead))


def parameter(name: str) -> Expr:
    return node("parameter", value=name)


def unknown(reason: object) -> Expr:
    return node("unknown", value=str(reason))


ZERO, ONE, TWO = constant(0), constant(1), constant(2)


def apply(op: str, *args: Expr, value: Hashable = None) -> Expr:
    """The node with constants folded and, as in Dynare, zeros and ones simplified away."""
    for arg in args:
        if arg.op == "unknown":
            return arg
    if op not in OPERATIONS:
        return node(op, *args, value=value)
    a, b = args[0], args[-1]
    if all(arg.op == "constant" for arg in args):
        return constant(node(op, *args).number)  # type: ignore[arg-type]
    if (op in ("+", "-") and b is ZERO) or (op in ("*", "/", "^") and b is ONE):
        return a
    if (op == "+" and a is ZERO) or (op == "*" and a is ONE):
        return b
    if (op in ("*", "/") and a is ZERO) or (op == "*" and b is ZERO) or (op == "-" and a is b):
        return ZERO
    if op == "^" and b is ZERO:
        return ONE
    if op == "-" and a is ZERO:
        return -b
    if op == "negative" and a.op == "negative":
        return a.args[0]
    return node(op, *args)


def total(terms: Iterable[Expr]) -> Expr:
    """The sum of `terms`, added in pairs so that the graph stays shallow."""
    row = list(terms) or [ZERO]
    while len(row) > 1:
        row = [a + b for a, b in zip(row[::2], row[1::2], strict=False)] + row[len(row) & ~1 :]
    return row[0]


def walk(roots: Iterable[Expr], stop: Callable[[Expr], bool] | None = None) -> list[Expr]:
    """Every node under `roots` once, arguments first. `stop` marks nodes to treat as leaves."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        at, finished = stack.pop()
        if finished:
            order.append(at)
        elif at not in seen:
            seen.add(at)
            stack.append((at, True))
            if stop is None or not stop(at):
                stack.extend((arg, False) for arg in reversed(at.args))
    return order


def fold(roots: Iterable[Expr], visit: Callable[[Expr, list[T]], T]) -> dict[Expr, T]:
    """`visit(node, the results for its arguments)` for every node under `roots`."""
    results: dict[Expr, T] = {}
    for at in walk(roots):
        results[at] = visit(at, [results[arg] for arg in at.args])
    return results


def rewrite(roots: Iterable[Expr], rule: Callable[[Expr, list[Expr]], Expr | None]) -> list[Expr]:
    """`roots` rebuilt from the leaves up. `rule(node, new arguments)` returns None to keep one."""
    roots = list(roots)

    def visit(at: Expr, args: list[Expr]) -> Expr:
        return rule(at, args) or (apply(at.op, *args, value=at.value) if args else at)

    results = fold(roots, visit)
    return [results[root] for root in roots]


def substitute(roots: Iterable[Expr], replacements: Mapping[Expr, Expr]) -> list[Expr]:
    return rewrite(roots, lambda at, _: replacements.get(at))


def leaves(roots: Iterable[Expr], *ops: str) -> list[Expr]:
    """The nodes of the given kinds, in order of first appearance."""
    return [at for at in walk(roots) if at.op in ops]


def spelled_out(tree: object) -> str:
    """Text that is the same, in any process, only for equal records and tables of expressions."""
    numbers: dict[Expr, int] = {}

    def plain(x: object) -> object:
        if isinstance(x, Expr):
            for at in walk([x], numbers.__contains__):
                numbers.setdefault(at, len(numbers))
            return "expression", numbers[x]
        if isinstance(x, dict) or dataclasses.is_dataclass(x):
            return plain([*(x if isinstance(x, dict) else vars(x)).items()])
        if isinstance(x, frozenset):
            return sorted(x)
        return [*map(plain, x)] if isinstance(x, tuple | list) else x

    outline = plain(tree)
    return repr((outline, [(at.op, at.value, [numbers[x] for x in at.args]) for at in numbers]))


def compute(roots: Iterable[Expr], given: Mapping[Expr, Any], library: str = "numpy") -> list[Any]:
    """The values of `roots`, one operation a node, from the values `given` for some nodes."""
    roots = list(roots)
    values = dict(given)
    with np.errstate(all="ignore"):
        for at in walk(roots, given.__contains__):
            if at in values:
                continue
            if at.op == "constant":
                values[at] = at.value
            elif at.op == "assigned":
                values[at] = values[at.args[0]]
            else:
                values[at] = getattr(OPERATIONS[at.op], library)(*(values[a] for a in at.args))
    return [values[root] for root in roots]
