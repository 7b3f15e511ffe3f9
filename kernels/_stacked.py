"""Newton's method with continuation, for equations that link each period to its neighbours.

Laffargue (1990), "Résolution d'un modèle macroéconomique avec anticipations rationnelles";
Allgower and Georg (1990), "Numerical continuation methods", chapter 2.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from . import _implicit, _krylov, _linalg, _tridiagonal
from ._indexing import as_slice
from ._iteration import iterate
from ._trees import choose
from ._tridiagonal import Blocks, End, Settled

Args = TypeVar("Args")

_STEPS_PER_STAGE, _SHORT_STEPS_PER_STAGE = 24, 4
_SMALL_SHARE = 1e-3  # of a variable's usual size, below which it counts as passing through zero
_MOST_HALVINGS = 31  # of a step, which is then shorter than 1e-9
_STAGE_TOLERANCE, _SHORTEST_STRIDE = 1e-5, 1e-5
_KRYLOV_TOLERANCE, _KRYLOV_RESTART, _KRYLOV_PRODUCTS, MOST_STALLS = 1e-4, 24, 120, 3


@dataclasses.dataclass(frozen=True, eq=False)
class Stack(Generic[Args]):
    """Equations `period(x[t-1][states], x[t], x[t+1][forward], t, gap, args)` = 0, each (n,).

    The problem to solve has gap = 0, and the search starts from an easier one at gap = 1. The lag
    of period 0 is zero, and the lead of the last period follows an `End`: `period` adds the rest.

    If `iterative`, linear systems are solved by GMRES, preconditioned by the last period's blocks,
    and no period's own are formed. That suits large n, and needs an `End` on the stable manifold.
    """

    period: Callable[[Array, Array, Array, Array, Array, Args], Array]
    states: np.ndarray
    forward: np.ndarray
    iterative: bool = False

    def points(self, path: Array, end: End) -> tuple[Array, Array, Array, Array]:
        """The first four arguments of `period`, for every period."""
        lags, leads = _tridiagonal.neighbours(path, self.states, self.forward, end)
        return lags, path, leads, jnp.arange(len(path))

    def residuals(self, path: Array, gap: Array, end: End, args: Args) -> Array:
        """All residuals (T, n)."""
        return jax.vmap(self.period, (0, 0, 0, 0, None, None))(*self.points(path, end), gap, args)

    def linearize(self, point: tuple, gap: Array, args: Args) -> tuple[Array, Blocks, Array]:
        """One period's residuals, and their derivatives by the path and by `gap`."""
        lag, now, lead, t = point
        cuts = np.cumsum([len(lag), len(now), len(lead)])

        def twice(inputs: Array) -> tuple[Array, Array]:
            lag, now, lead, gap = jnp.split(inputs, cuts)
            value = self.period(lag, now, lead, t, gap[0], args)
            return value, value

        slopes, value = jax.jacfwd(twice, has_aux=True)(jnp.hstack([lag, now, lead, gap]))
        *blocks, by_gap = jnp.split(slopes, cuts, axis=1)
        return value, Blocks(*blocks), by_gap[:, 0]

    def row_scale(self, blocks: Blocks, size: Array) -> Array:
        """One over the size of each equation's terms, when the variables have `size` (n,)."""
        sizes = size[as_slice(self.states)], size, size[as_slice(self.forward)]
        lag, now, lead = (
            _tridiagonal.times(jnp.abs(block), s[:, None])
            for block, s in zip(blocks, sizes, strict=True)
        )
        return _linalg.reciprocal(lag + now + lead)[:, 0]

    def settled(self, path: Array, gap: Array, end: End, args: Args) -> tuple[Settled, Array]:
        """The sweep of the last period's blocks, for residuals times the scale (n,) it returns."""
        point = jax.tree.map(lambda a: a[-1], self.points(path[-2:], end))
        blocks = self.linearize((*point[:3], len(path) - 1), gap, args)[1]
        return self.settled_at(path[-1], blocks, end)

    def settled_at(self, x: Array, blocks: Blocks, end: End) -> tuple[Settled, Array]:
        """The same for `blocks` that are known, at `x` (n,)."""
        scale = self.row_scale(blocks, jnp.maximum(jnp.abs(x), least_size(x[None])))
        return Settled.of(Blocks(*(scale[:, None] * b for b in blocks)), self.states, end), scale


def least_size(path: Array, unit: ArrayLike = 1.0) -> Array:
    """A floor (n,) on the size of each variable of `path` (T, n). One that is zero has `unit`."""
    largest = jnp.abs(path).max(axis=0)
    return _SMALL_SHARE * jnp.where(largest < 1e-9 * unit, unit, largest)


def _sizes(path: Array, floor: Array) -> Array:
    """The size (T, n) against which each entry of `path` is judged.

    A variable that passes through zero takes it from the periods next to it, or from its largest
    value. That counts only up to its size at the start, so that a path which runs away in its
    last periods cannot excuse errors in the others.
    """
    padded = jnp.pad(jnp.abs(path), ((1, 1), (0, 0)))
    largest = jnp.minimum(padded.max(axis=0), floor / _SMALL_SHARE**2)
    around = jnp.maximum(jnp.maximum(padded[:-2], padded[2:]), largest)
    return jnp.maximum(jnp.abs(path), jnp.maximum(floor, _SMALL_SHARE * around))


class Search(NamedTuple):
    """Where a search ended.

    `gap` is that of the last problem solved. `worst` is the flat index in (T, n) of the largest
    relative residual, `error`. `undefined` is that of the first NaN which the last stage met, or
    -1. `singular` says that the equations hold, but do not determine the path. `stalls` counts
    the linear systems that GMRES could not solve.
    """

    path: Array
    ok: Array
    iterations: Array
    gap: Array
    error: Array
    worst: Array
    undefined: Array
    singular: Array
    stalls: Array


class _SolvedStage(NamedTuple):
    """A solved stage, and how its path moves as the gap closes."""

    path: Array
    tangent: Array
    gap: Array


class _Progress(NamedTuple):
    search: Search
    gap: Array
    excess: Array  # the residuals of the start, of which the share `gap` is forgiven
    reached: _SolvedStage
    stride: Array
    steps: Array  # in this stage
    short_steps: Array
    done: Array


def solve(
    stack: Stack[Args],
    start: Array,
    end: End,
    args: Args,
    tolerance: ArrayLike,
    max_iterations: ArrayLike,
    unit: ArrayLike = 1.0,
) -> Search:
    """Follow the path (T, n) from `start` at gap = 1 to gap = 0. It is not differentiable.

    The first stage tries to close the whole gap. A stage that fails is retried with a shorter
    stride. `tolerance` bounds each residual relative to the size of its equation's terms.
    `unit` is as for `least_size`.
    """
    eps = float(jnp.finfo(start.dtype).eps)
    one, zero, no = jnp.ones((), start.dtype), jnp.zeros((), jnp.int32), jnp.array(False)
    floor, settled = (
        least_size(start, unit),
        stack.iterative and stack.settled(start, one, end, args),
    )

    def advance(now: _Progress, count: Array) -> _Progress:
        path, gap, first = now.search.path, now.gap, count == 0
        size = _sizes(path, floor)
        if settled:
            local = _by_gmres(stack, path, gap, end, args, settled, now.excess, first)
        else:
            local = _by_sweep(stack, path, gap, end, args, size, now.excess, first)
        relative = jnp.abs(local.value * local.scale)
        error, usable = relative.max(), jnp.isfinite(local.step).all()

        wanted = jnp.where(gap > 0, _STAGE_TOLERANCE, jnp.maximum(tolerance, 8 * eps))
        stagnant = (error <= eps**0.5) & (error > now.search.error / 2) & (now.steps > 0)
        converged = (error <= wanted) | stagnant
        solved, arrived = converged & (gap == 0), converged & (gap > 0) & usable
        too_slow = (now.steps >= _STEPS_PER_STAGE) | (now.short_steps >= _SHORT_STEPS_PER_STAGE)
        failed = ~solved & ~arrived & (too_slow | ~usable)
        predicts = arrived | failed

        reached = choose(arrived, _SolvedStage(path + local.step, local.tangent, gap), now.reached)
        stride = jnp.minimum(
            now.stride * jnp.select([arrived, failed], [3.0, 0.25], 1.0), reached.gap
        )
        base, step, from_gap, closing = choose(
            predicts,
            (reached.path, stride * reached.tangent, reached.gap, stride),
            (path, local.step, gap, jnp.zeros_like(stride)),
        )

        def trial(length: Array) -> Array:
            left = from_gap - length * closing
            residuals = stack.residuals(base + length * step, left, end, args)
            return (residuals - left * local.excess) * local.scale

        bound = jnp.where(predicts, jnp.inf, jnp.linalg.norm(relative.ravel()))
        length, undefined = _shorten(trial, bound, skip=solved | (failed & first))
        undefined = jnp.where(first, _first_undefined(local.value), undefined)
        undefined = jnp.where((undefined < 0) & ~arrived, now.search.undefined, undefined)
        stride = jnp.where(predicts, length * stride, stride)

        polishes = (jnp.abs(local.step) <= eps**0.25 * size).all()
        polished = jnp.where(polishes, path + local.step, path)
        singular = converged & ~usable & local.finite & (solved | first)
        search = Search(
            jnp.where(solved, polished, base + length * step),
            solved & ~singular,
            count + 1,
            jnp.where(solved, 0.0, reached.gap),
            error,
            jnp.argmax(relative).astype(jnp.int32),
            undefined,
            singular,
            now.search.stalls + local.stalled,
        )
        stuck = (failed & first) | (stride < _SHORTEST_STRIDE * reached.gap)
        stuck |= search.stalls >= MOST_STALLS
        return _Progress(
            search,
            from_gap - length * closing,
            local.excess,
            reached,
            stride,
            jnp.where(predicts, 0, now.steps + 1),
            jnp.where(predicts, 0, now.short_steps + (length < 0.1)),
            solved | stuck,
        )

    still = jnp.zeros_like(start)
    begin = _Progress(
        Search(
            start,
            no,
            zero,
            gap=one,
            error=one,
            worst=zero,
            undefined=zero - 1,
            singular=no,
            stalls=zero,
        ),
        gap=one,
        excess=still,
        reached=_SolvedStage(start, still, one),
        stride=one,
        steps=zero,
        short_steps=zero,
        done=no,
    )
    end_state, _ = iterate(
        advance, begin, lambda now: ~now.done, max_iterations, lambda now: now.search.error
    )
    return end_state.search


def differentiable(stack: Stack[Args], path: Array, end: End, args: Args) -> Array:
    """`path`, a solution at gap = 0, with its derivatives by `end` and `args`."""

    def residuals(path: Array, given: tuple[End, Args]) -> Array:
        return stack.residuals(path, jnp.zeros((), path.dtype), *given)

    def solver(
        jacobian_times: Callable[[Array], Array], rhs: Array, path: Array, given: tuple[End, Args]
    ) -> Array:
        end, args = given
        if stack.iterative:
            settled, rows = stack.settled(path, jnp.zeros((), path.dtype), end, args)

            def undo(residuals: Array) -> Array:
                return settled.solve(residuals, stack.states, stack.forward)

            return undo(_krylov.solve(lambda v: rows * jacobian_times(undo(v)), rows * rhs))

        def period(row: tuple) -> tuple[Blocks, Array, None]:
            point, rhs = row
            blocks = stack.linearize(point, jnp.zeros((), path.dtype), args)[1]
            scale = stack.row_scale(blocks, jnp.abs(point[1]) + 1e-3)[:, None]
            return Blocks(*(scale * block for block in blocks)), -scale * rhs[:, None], None

        inputs = stack.points(path, end), rhs
        return _tridiagonal.sweep(period, inputs, stack.states, stack.forward, end, True)[0][..., 0]

    return _implicit.implicit(residuals, path, (end, args), solver)


class _Local(NamedTuple):
    """The residuals and their scale, the Newton step, and the tangent, each (T, n)."""

    step: Array
    tangent: Array
    value: Array
    scale: Array
    excess: Array
    finite: Array  # whether the Jacobian is
    stalled: ArrayLike = False


def _by_sweep(
    stack: Stack[Args],
    path: Array,
    gap: Array,
    end: End,
    args: Args,
    size: Array,
    excess: Array,
    first: Array,
) -> _Local:
    def period(row: tuple) -> tuple[Blocks, Array, tuple]:
        point, size, excess = row
        value, blocks, by_gap = stack.linearize(point, gap, args)
        excess = jnp.where(first, value, excess)
        value, scale = value - gap * excess, stack.row_scale(blocks, size)
        rhs = jnp.stack([value, excess - jnp.where(jnp.isfinite(by_gap), by_gap, 0.0)], axis=1)
        scaled = Blocks(*(scale[:, None] * block for block in blocks))
        return scaled, scale[:, None] * rhs, (value, scale, excess, jnp.isfinite(blocks.now).all())

    rows = stack.points(path, end), size, excess
    moves, (*extras, finite) = _tridiagonal.sweep(period, rows, stack.states, stack.forward, end)
    value, scale, excess = extras
    return _Local(moves[..., 0], moves[..., 1], value, scale, excess, finite.all())


def _by_gmres(
    stack: Stack[Args],
    path: Array,
    gap: Array,
    end: End,
    args: Args,
    settled: tuple[Settled, Array],
    excess: Array,
    first: Array,
) -> _Local:
    """Solve for the tangent once a stage has converged, and until then for the step."""
    sweep, scale = settled
    value, times = jax.linearize(lambda path, gap: stack.residuals(path, gap, end, args), path, gap)
    excess = jnp.where(first, value, excess)
    value = value - gap * excess
    turns = (gap > 0) & (jnp.abs(value * scale).max() <= _STAGE_TOLERANCE)
    by_gap = times(jnp.zeros_like(path), jnp.ones_like(gap))
    rhs = jnp.where(turns, excess - jnp.where(jnp.isfinite(by_gap), by_gap, 0.0), value)

    def undo(residuals: Array) -> Array:
        return sweep.solve(residuals, stack.states, stack.forward)

    found = _krylov.gmres(
        lambda v: scale * times(undo(v), jnp.zeros_like(gap)),
        -scale * rhs,
        tolerance=max(_KRYLOV_TOLERANCE, float(jnp.finfo(path.dtype).eps) ** 0.4),
        restart=_KRYLOV_RESTART,
        max_iterations=_KRYLOV_PRODUCTS,
    )
    move, stalled = undo(found.x), ~(found.error < 0.1) & jnp.isfinite(value).all()
    step = jnp.where(stalled, jnp.nan, jnp.where(turns, 0.0, move))
    return _Local(step, move, value, scale, excess, jnp.array(False), stalled)


def _shorten(trial: Callable[[Array], Array], bound: Array, skip: Array) -> tuple[Array, Array]:
    """Halve a step until the residuals' norm is below `bound`. Also say where NaN was met.

    A short step only has to be finite, which lets the search cross a kink.
    """

    def halve(carry: tuple, _: Array) -> tuple:
        length, undefined = carry[0] / 2, carry[1]
        residuals = trial(length)
        norm, here = jnp.linalg.norm(residuals.ravel()), _first_undefined(residuals)
        good = (norm < (1 - 1e-4 * length) * bound) | (jnp.isfinite(norm) & (length < 0.1))
        return length, jnp.where(here < 0, undefined, here), good

    begin = jnp.asarray(2.0, bound.dtype), jnp.int32(-1), skip
    return iterate(halve, begin, lambda carry: ~carry[2], _MOST_HALVINGS)[0][:2]


def _first_undefined(residuals: Array) -> Array:
    undefined = ~jnp.isfinite(residuals).ravel()
    return jnp.where(undefined.any(), jnp.argmax(undefined), -1).astype(jnp.int32)
