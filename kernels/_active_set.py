"""Many smooth programmes with few unknowns and more constraints: max f(x) subject to c(x) ≥ 0.

Where `_maximize` pivots on a matrix of all m constraints, this solves systems in the n unknowns
alone, by an augmented Lagrangian. So constraints may also repeat, or pair up as an equality.
Nocedal and Wright (2006), Numerical Optimization, chapters 17 and 18.

Arguments and results have the programmes on their first axis. Inside, that axis is the last, and
sums over the others are written out, so that every loop that XLA makes is long.
"""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _implicit
from ._iteration import iterate
from ._maximize import Jet, Maximum, jet
from ._trees import choose

S = TypeVar("S")
T = TypeVar("T")
Programme = Callable[[Array, T], tuple[Array, Array]]

# These are in units in which each unknown, and each constraint's gradient, has size one.
_PENALTY, _LEAST_CURVATURE = 1e7, 1e-11  # relative to the largest derivative of f
FEASIBLE = 1e-11  # by how much a constraint may fail
_INSIDE = 1e-13  # a step stops so far short of a constraint, beyond which f may be undefined
_ARRIVED = 1e-7  # a Newton step this short leaves an error of about its square
_ROUNDING = 1e-15  # of f: a smaller gain cannot be seen
_HARMLESS = 1e-9  # of f: a search that cannot realise so small a gain has still succeeded
_SLOPE = 0.1  # the weight of the gradient in the unit of f
_LONGEST = 2
_ENOUGH, _BACKTRACK = 0.1, 0.3  # the share of the promised gain, and the factor on a step without
_MOST_RESTORING = 24  # evaluations before a feasible point is found


def _dot(a: Iterable[Array], b: Iterable[Array]) -> Array:
    """The sum of products over the first axis."""
    return sum((x * y for x, y in zip(a, b, strict=True)), jnp.zeros(()))


def _largest(entries: Iterable[Array]) -> Array:
    """The largest size (programmes,) of any entry."""
    sizes = (_largest(x) if jnp.ndim(x) > 1 else jnp.abs(x) for x in entries)
    return reduce(jnp.maximum, sizes, jnp.zeros(()))


def _stacked(rows: list[Array], like: Array) -> Array:
    return jnp.stack(rows) if rows else jnp.zeros_like(like)


def _jets(programme: Programme, x: Array, multipliers: Array, args: T, size: Array) -> tuple:
    """The jets in those units, and the units of f and of each constraint."""
    each = jax.vmap(lambda x, y, args: jet(lambda x: programme(x, args), x, y), (1, 1, 0), -1)
    at = each(x, multipliers, args)
    jacobian = at.jacobian * size
    # The value alone is no unit where it passes through zero.
    worth = lax.stop_gradient(jnp.abs(at.value) + _SLOPE * _largest(at.gradient * size)) + 1e-30
    unit = lax.stop_gradient(reduce(jnp.add, jnp.swapaxes(jnp.abs(jacobian), 0, 1)))
    unit = jnp.where(unit > 0, unit, 1.0)
    # XLA stores a quotient, whereas it would repeat all the work behind a product in every use.
    gradient, hessian = at.gradient * size / worth, at.hessian * size * size[:, None] / worth
    return Jet(at.value, at.slack / unit, gradient, jacobian / unit[:, None], hessian), worth, unit


def _equality_step(
    at: Jet, active: Iterable[Array], gradient: Iterable[Array], slack: Iterable[Array]
) -> tuple[list[Array], list[Array]]:
    """d and λ with `gradient` + H d + Aᵀ λ = 0, and `slack` + A d = 0 in the `active` rows.

    Curvature that is missing, or has the wrong sign, is made negative.
    """
    scale = lax.stop_gradient(_largest([at.hessian, at.gradient]))
    scale = jnp.where(scale > 0, scale, 1.0)
    rows, slack, n = [list(row) for row in at.jacobian], list(slack), len(at.gradient)
    weights = [jnp.where(flag, _PENALTY * scale, 0.0) for flag in active]
    columns = [[row[i] for row in rows] for i in range(n)]
    weighted = [[w * x for w, x in zip(weights, column, strict=True)] for column in columns]
    lower = [
        [_dot(weighted[i], columns[j]) - at.hessian[i, j] for j in range(i + 1)] for i in range(n)
    ]
    for k in range(n):  # L D Lᵀ, with the inverse of D on the diagonal
        lower[k][k] = 1 / jnp.maximum(jnp.abs(lower[k][k]), _LEAST_CURVATURE * scale)
        for i in range(n - 1, k, -1):  # from the last, so that the rows above are not yet scaled
            for j in range(k + 1, i + 1):
                lower[i][j] -= lower[i][k] * lower[j][k] * lower[k][k]
            lower[i][k] *= lower[k][k]

    def solve(x: list[Array]) -> list[Array]:
        for i in range(n):
            x[i] -= _dot(lower[i][:i], x[:i])
        for i in reversed(range(n)):
            x[i] = x[i] * lower[i][i] - _dot((row[i] for row in lower[i + 1 :]), x[i + 1 :])
        return x

    def pressure(step: list[Array]) -> list[Array]:
        return [-w * (c + _dot(row, step)) for w, c, row in zip(weights, slack, rows, strict=True)]

    rough = solve([g - _dot(column, slack) for g, column in zip(gradient, weighted, strict=True)])
    multipliers = pressure(rough)
    step = list(map(jnp.add, rough, solve([_dot(x, multipliers) for x in columns])))
    return step, list(map(jnp.add, multipliers, pressure(step)))


def _quadratic_step(at: Jet, active: Array, needed: Array) -> tuple[Array, Array]:
    """The step and multipliers of the quadratic model.

    Each pivot drops or adds one constraint. None is dropped twice, so that they cannot cycle.
    """
    m = len(at.slack)
    slack = jnp.where(jnp.abs(at.slack) <= 2 * _INSIDE, 0.0, at.slack - _INSIDE)
    rows = jnp.arange(m, dtype=jnp.int32)[:, None]

    def pivot(last: tuple, _: Array) -> tuple:
        flip = rows == last[4]
        active, dropped = last[0] ^ flip, last[1] | (last[0] & flip)
        step, multipliers = _equality_step(at, active, at.gradient, slack)
        left = [c + _dot(row, step) for c, row in zip(slack, at.jacobian, strict=True)]
        margin = FEASIBLE / 2 + 2 * _largest(map(jnp.multiply, left, active))
        short = [jnp.where(flag, 0.0, x + margin) for flag, x in zip(active, left, strict=True)]
        drop = _most_negative(map(jnp.multiply, multipliers, ~dropped), needed)
        which = jnp.where(drop >= 0, drop, _most_negative(short, needed))
        return active, dropped, step, multipliers, which

    nothing = list(jnp.zeros_like(at.gradient)), list(jnp.zeros_like(slack))
    start: tuple = (
        active,
        jnp.zeros_like(active),
        *nothing,
        jnp.where(needed, m, -1).astype(jnp.int32),
    )
    last = iterate(pivot, start, lambda last: (last[4] >= 0).any(), 3 * m + 1)[0]
    return jnp.stack(last[2]), jnp.maximum(_stacked(last[3], slack), 0.0)


def _most_negative(entries: Iterable[Array], needed: Array) -> Array:
    """The index of the least entry, or -1 if none is negative or it is not `needed`."""
    least, which = jnp.zeros(needed.shape), jnp.full(needed.shape, -1, jnp.int32)
    for i, x in enumerate(entries):
        least, which = jnp.minimum(x, least), jnp.where(needed & (x < least), i, which)
    return which


class _Search(NamedTuple):
    """The last point accepted, and the step that leaves it, along which `merit` should `gain`.

    With `rounding`, an entry of the next trial that is within rounding of zero is made zero.
    A model that is not concave may point downhill. The point is then `cautious`: it is tried again,
    with a model that is made concave.
    """

    x: Array
    value: Array
    violation: Array
    multipliers: Array
    merit: Array
    gain: Array
    direction: Array
    cautious: Array
    length: Array
    rounding: Array
    done: Array
    ok: Array


def maximize(
    programme: Programme, args: T, start: Array, binding: Array, scale: Array, most: ArrayLike
) -> tuple[Maximum, Array]:
    """Local maxima of `programme(x, args)`, and whether each search ended in `most` evaluations.

    `start` (programmes, n) need not be feasible. `binding` (programmes, m) guesses which
    constraints bind, and `scale` (n,) is the size of a large change in x.
    """

    def advance(s: _Search, count: Array) -> _Search:
        exact = s.x + s.length * s.direction
        x = jnp.where(s.rounding & (jnp.abs(exact) <= 10 * _INSIDE * scale[:, None]), 0.0, exact)
        size = scale[:, None] + jnp.abs(x)
        at, worth, unit = _jets(programme, x, s.multipliers, args, size)
        inside = jnp.isfinite(_largest(at))
        shortfall = jnp.minimum(at.slack, 0.0)
        violation = _largest(shortfall) + zero
        merit = at.value + 2 * _dot(shortfall * unit, s.multipliers)
        wanted = s.merit + _ENOUGH * s.length * s.gain - 10 * _ROUNDING * jnp.abs(s.merit)
        restores = (s.violation > FEASIBLE) & (violation < s.violation)
        accept = inside & ((merit >= wanted) | restores) & ~s.done

        active = jnp.where(count == 0, binding.T, s.multipliers > 0)
        shift = jnp.where(s.cautious, len(x) * _largest(at.hessian), 0.0)
        model = at._replace(hessian=at.hessian - shift * jnp.eye(len(x))[..., None])
        step, multipliers = _quadratic_step(model, active, accept)
        distance = _largest(step)
        left = _largest(
            jnp.minimum(c + _dot(row, step), 0.0)
            for c, row in zip(at.slack, at.jacobian, strict=True)
        )
        hopeless = (violation > FEASIBLE) & (left > violation / 2 + FEASIBLE * distance)
        cost, rise = -2 * _dot(shortfall, multipliers), _dot(at.gradient, step)
        # Steps are also short beside a pole, as of log c at zero, but there they still gain much.
        near = (distance <= _ARRIVED) & (jnp.abs(rise) <= _ARRIVED**1.5) | (distance <= _INSIDE)
        arrived = (near | (jnp.abs(rise) <= _ROUNDING)) & (violation <= FEASIBLE)
        downhill = (rise < -_HARMLESS) & (violation <= FEASIBLE) & ~arrived & ~s.cautious
        accepted = _Search(
            x=jnp.where(arrived & (distance <= _ARRIVED**0.5) & (x != 0), x + step * size, x),
            value=at.value,
            violation=violation,
            multipliers=jnp.where(downhill, 0.0, multipliers) * worth / unit,
            merit=at.value - cost * worth,
            gain=jnp.maximum(rise + cost, 0.0) * worth,
            direction=jnp.where(downhill, 0.0, step) * size,
            cautious=downhill,
            length=jnp.minimum(1.0, _LONGEST / distance),
            rounding=accept,
            done=arrived | hopeless,
            ok=arrived | ((jnp.abs(rise) <= _HARMLESS) & (violation <= FEASIBLE)),
        )
        rounded, tried = _largest(x - exact) > 0, s.length * _largest(s.direction / size)
        stuck = ~rounded & ~(tried > _INSIDE)
        rejected = s._replace(
            length=s.length * jnp.where(rounded, 1.0, _BACKTRACK),
            rounding=accept,
            done=s.done | stuck | ((count >= _MOST_RESTORING) & (s.violation > FEASIBLE)),
            # With one unknown, a kink or the edge of the domain is then a maximum.
            ok=s.ok | (stuck & ((len(x) == 1) | (tried <= _ARRIVED * s.length))),
        )
        return choose(accept, accepted, rejected)

    no, zero = jnp.zeros(len(start), bool), jnp.zeros(len(start))
    first = _Search(
        x=start.T,
        value=zero - jnp.inf,
        violation=zero + jnp.inf,
        multipliers=jnp.zeros(binding.T.shape),
        merit=zero - jnp.inf,
        gain=zero,
        direction=jnp.zeros_like(start.T),
        cautious=no,
        length=zero,
        rounding=no,
        done=no,
        ok=no,
    )
    s, _ = iterate(advance, first, lambda s: ~s.done.all(), most)
    feasible = s.violation <= FEASIBLE
    value = jnp.where(feasible, s.value, -jnp.inf)
    return Maximum(s.x.T, value, s.multipliers.T, s.ok | ~feasible), s.done


def differentiable(
    programme: Callable[[S, Array, T], tuple[Array, Array]],
    shared: S,
    args: T,
    x: Array,
    multipliers: Array,
    scale: Array,
) -> tuple[Array, Array]:
    """Maxima `x` of `programme(shared, x, args)` and their `multipliers`, with the derivatives that
    hold as long as the same constraints bind."""

    def conditions(root: tuple[Array, Array], given: tuple) -> tuple[Array, Array]:
        (x, multipliers), (shared, args, active, _) = root, given

        def slopes(x: Array, args: T) -> tuple:
            return jax.jacfwd(lambda x: (programme(shared, x, args),) * 2, has_aux=True)(x)

        (gradient, jacobian), (_, slack) = jax.vmap(slopes, (1, 0), -1)(x, args)
        return gradient + _dot(jacobian, multipliers), jnp.where(active, slack, multipliers)

    def solver(_: Callable, rhs: tuple, root: tuple, given: tuple) -> tuple[Array, Array]:
        shared, args, active, size = given
        at, worth, unit = _jets(partial(programme, shared), root[0], root[1], args, size)
        n = len(size)

        def column(x: Array) -> tuple[Array, Array]:
            step, change = _equality_step(at, active, x[:n], x[n:])
            return jnp.stack(step) * size, _stacked(change, unit) * (worth / unit)

        # With the inverse at hand, a linearised step that runs again and again is a few products.
        inverse = jax.vmap(column)(-jnp.eye(n + len(unit))[..., None])
        scaled = [*(rhs[0] / (worth / size)), *(rhs[1] / unit)]
        return _dot(inverse[0], scaled), _dot(inverse[1], scaled)

    given = shared, args, multipliers.T > 0, lax.stop_gradient((scale + jnp.abs(x)).T)
    x, multipliers = _implicit.implicit(conditions, (x.T, multipliers.T), given, solver)
    return x.T, multipliers.T
