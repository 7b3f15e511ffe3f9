"""Expressions as a JAX function whose compile time does not grow with their number.

A few expressions become straight-line code, which XLA fuses well. For hundreds of scalar
operations that takes seconds to compile for each derivative, so they become data instead: a tape
that one short loop runs, many independent operations at a time.
"""

import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _indexing

from ..._declare.layout import join
from .expressions import ONE, ZERO, Expr, compute, fold, leaves, walk
from .operations import OPERATIONS

MOST_UNROLLED = 60  # for a model, whose speed under `vmap` matters most

Program = Callable[[Array], Array]


def compile_program(roots: Sequence[Expr], inputs: Sequence[Expr]) -> Program:
    """A function from the values of `inputs` (n,) to those of `roots` (m,)."""
    given = set(inputs)
    steps = [at for at in walk(roots, given.__contains__) if at.args and at not in given]
    if steps and len(steps) <= MOST_UNROLLED // 6:
        return functools.partial(_unrolled, roots, inputs)
    return _Tape(roots, inputs, steps)


def compile_model(
    roots: Sequence[Expr], variables: Sequence[Expr], params: Sequence[Expr], unrolled: bool = False
) -> Callable[[Array, list[Array]], Array]:
    """Like `compile_program`, for inputs in two vectors, of which the first is differentiated most.

    Each root is a sum of coefficients times terms. The coefficients, and whatever else depends on
    `params` alone, are computed apart, so a linear model's Jacobian costs almost nothing. A small
    model, or one that is `unrolled`, is traced operation by operation.
    """
    moves = fold(roots, lambda at, args: at.op in ("variable", "steady") or any(args))
    if unrolled or sum(bool(at.args) for at in moves) <= MOST_UNROLLED:
        return lambda x, p: _unrolled(roots, variables, x, dict(zip(params, p, strict=True)))
    sums = [_linear_form(root, moves) for root in roots]
    terms = list(dict.fromkeys([ONE, *(term for row in sums for term in row)]))
    fixed = [
        at
        for at in walk(terms, lambda at: not moves.get(at))
        if not moves.get(at) and at.op != "constant"
    ]
    weights = list(dict.fromkeys([*fixed, ZERO, *(x for row in sums for x in row.values())]))
    of_params = compile_program(weights, params)
    of_variables = compile_program(terms, [*variables, *fixed])
    term_at, weight_at = ({x: i for i, x in enumerate(xs)} for xs in (terms, weights))
    pairs = np.tile([0, weight_at[ZERO]], (len(roots), max(map(len, sums)) or 1, 1))
    for i, row in enumerate(sums):
        for j, (term, weight) in enumerate(row.items()):
            pairs[i, j] = term_at[term], weight_at[weight]

    def evaluate(x: Array, p: list[Array]) -> Array:
        numbers = of_params(join(p)).astype(x.dtype)
        values = of_variables(jnp.concatenate([x, numbers[: len(fixed)]]))
        return (_indexing.pick(values, pairs[..., 0]) * _indexing.pick(numbers, pairs[..., 1])).sum(
            axis=1
        )

    return evaluate


def _linear_form(root: Expr, moves: dict[Expr, bool]) -> dict[Expr, Expr]:
    """{term: coefficient}, by passing weights down from the root through sums and fixed factors."""

    def is_term(at: Expr) -> bool:
        if not moves[at] or at.op in ("+", "-", "negative"):
            return not moves[at]
        return not (
            (at.op in "*/" and not moves[at.args[1]]) or (at.op == "*" and not moves[at.args[0]])
        )

    weights = {root: ONE}
    form: dict[Expr, Expr] = {}

    def add(table: dict[Expr, Expr], at: Expr, weight: Expr) -> None:
        table[at] = table.get(at, ZERO) + weight

    for at in reversed(walk([root], is_term)):
        weight = weights.get(at, ZERO)
        if weight is ZERO:
            continue
        if is_term(at):
            add(form, *((at, weight) if moves[at] else (ONE, weight * at)))
        elif at.op in "*/":
            a, b = at.args if moves[at.args[0]] else at.args[::-1]
            add(weights, a, weight * b if at.op == "*" else weight / b)
        else:
            add(weights, at.args[-1], weight if at.op == "+" else -weight)
            if at.op != "negative":
                add(weights, at.args[0], weight)
    return form


def _unrolled(
    roots: Sequence[Expr],
    inputs: Sequence[Expr],
    x: Array,
    others: Mapping[Expr, Array] | None = None,
) -> Array:
    used = set(walk(roots, set(inputs).__contains__))
    given = {
        at: lax.index_in_dim(x, i, keepdims=False) for i, at in enumerate(inputs) if at in used
    }
    return join(compute(roots, {**given, **(others or {})}, "jax")).astype(x.dtype)


class _Tape:
    """Rows of instructions. Each reads two earlier slots of one vector and fills a new slot."""

    def __init__(self, roots: Sequence[Expr], inputs: Sequence[Expr], steps: list[Expr]) -> None:
        constants = list(dict.fromkeys([ONE, *leaves(roots, "constant")]))
        self.constants = np.array([at.value for at in constants])
        slot = {at: i for i, at in enumerate([*inputs, *constants])}
        self.start = len(inputs) + len(constants)
        rows = _schedule(steps)
        width = max(map(len, rows), default=0)
        self.kinds = tuple(sorted({_kind(at) for at in steps}))
        # Unused places compute on ones, and nothing reads their results.
        self.code = np.zeros((len(rows), 3, width), np.int32)
        self.code[:, 1:] = slot[ONE]
        for i, row in enumerate(rows):
            for j, at in enumerate(row):
                slot[at] = self.start + i * width + j
                self.code[i, :, j] = (
                    self.kinds.index(_kind(at)),
                    slot[at.args[0]],
                    slot[at.args[-1]],
                )
        self.results = np.array([slot[root] for root in roots], np.int32)

    def __call__(self, x: Array) -> Array:
        count, _, width = self.code.shape
        rest = np.concatenate([self.constants, np.zeros(count * width)]).astype(x.dtype)

        def run(values: Array, row: tuple) -> tuple[Array, None]:
            (kind, left, right), at = row
            new = _operate(
                self.kinds, kind, _indexing.pick(values, left), _indexing.pick(values, right)
            )
            return lax.dynamic_update_slice(values, new, (at,), allow_negative_indices=False), None

        values = jnp.concatenate([x, rest])
        if count:
            places = self.start + width * np.arange(count, dtype=np.int32)
            values, _ = lax.scan(run, values, (tuple(self.code.transpose(1, 0, 2)), places))
        return _indexing.pick(values, self.results)


def _kind(at: Expr) -> tuple[str, float]:
    """The operation, and for a power the exponent if it is a small whole number, else 0."""
    exponent = at.args[-1]
    whole = at.op == "^" and exponent.op == "constant" and exponent.value in (2, 3)
    return at.op, exponent.value if whole else 0.0


def _schedule(steps: list[Expr]) -> list[list[Expr]]:
    """Rows of similar length, each of which reads only earlier rows. Long chains go first."""
    height = dict.fromkeys(steps, 1)
    for at in reversed(steps):
        for arg in at.args:
            if arg in height:
                height[arg] = max(height[arg], height[at] + 1)
    width = -(-3 * len(steps) // (2 * max(height.values(), default=1)))
    rows: list[list[Expr]] = []
    row_of: dict[Expr, int] = {}
    for at in sorted(steps, key=lambda at: -height[at]):
        i = max(row_of.get(arg, -1) for arg in at.args) + 1
        while i < len(rows) and len(rows[i]) == width:
            i += 1
        if i == len(rows):
            rows.append([])
        rows[i].append(at)
        row_of[at] = i
    return rows


def _select(kinds: tuple[tuple[str, float], ...], kind: Array, a: Array, b: Array) -> Array:
    """Each entry's own operation. The others get harmless arguments, so no NaN leaks back."""
    result = a
    for i, (op, exponent) in enumerate(kinds):
        chosen, operation = kind == i, OPERATIONS[op]
        args = (a, b)[: operation.arity]
        if op not in ("+", "-", "negative"):
            args = tuple(lax.select(chosen, x, jnp.full_like(x, 0.5)) for x in args)
        value = operation.jax(args[0], exponent) if exponent else operation.jax(*args)
        result = lax.select(chosen, value.astype(a.dtype), result)
    return result


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _operate(kinds: tuple[tuple[str, float], ...], kind: Array, a: Array, b: Array) -> Array:
    return _select(kinds, kind, a, b)


@_operate.defjvp
def _operate_jvp(
    kinds: tuple[tuple[str, float], ...], primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    """The two slopes are found once, and then serve any number of directions."""
    kind, a, b = primals
    value, pull = jax.vjp(functools.partial(_select, kinds, kind), a, b)
    by_a, by_b = pull(jnp.ones_like(value))
    return value, by_a * tangents[1] + by_b * tangents[2]
