"""The fixed point y = T(y), where T solves this period's equations given next period's rule y."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _krylov
from jaxdsge.kernels._implicit import implicit

from .conditions import Conditions, Solved, choose, scale_of

_PATIENCE = 30  # iterations without a new smallest error before an attempt is given up


class Attempt(NamedTuple):
    """T(y) at every node, and max |T(y) - y| relative to each variable's size."""

    solved: Solved
    error: Array
    iterations: Array
    ok: Array


class _Iterate(NamedTuple):
    y: Array
    solved: Solved  # T(y)
    error: Array
    spread: Array  # the root mean square of what `error` is the maximum of
    moved: Array  # the relative size of the step that led here


class _Progress(NamedTuple):
    at: _Iterate
    horizon: Array
    iterations: Array
    least: Array
    idle: Array


def iterate(
    conditions: Conditions, start: Array, horizon: Array, tolerance: Array, budget: Array
) -> Attempt:
    """Time iteration from `start` (nodes, n_y), many periods to a step.

    A step solves (I - (1 - 1/h) T') Δ = T(y) - y by GMRES, which is worth about h plain steps:
    h = 1 is Coleman's iteration and h = ∞ is Newton's method. The horizon h grows while the
    linearisation predicts well and shrinks when it does not, so that a poor start follows the
    plain iteration to its limit. Kelley and Keyes (1998), "Convergence analysis of
    pseudo-transient continuation".
    """
    forward = conditions.forward

    def converged(at: _Iterate) -> Array:
        return (at.error <= tolerance) & (at.moved <= jnp.sqrt(tolerance))

    def unfinished(s: _Progress) -> Array:
        alive = s.at.solved.ok.all() & (s.idle < _PATIENCE)
        return alive & ~converged(s.at) & (s.iterations < budget)

    def advance(s: _Progress) -> _Progress:
        at, plain = s.at, s.horizon <= 1
        scale = scale_of(at.solved.y)
        gap = (at.solved.y - at.y) / scale
        change = lax.cond(plain, lambda: gap, lambda: _leap(conditions, at, scale, s.horizon))
        y = at.y + change * scale
        solved = conditions.solve_nodes(conditions.expected(y), y, at.solved.y, scale)
        new_gap = ((solved.y - y) / scale)[:, forward]
        new = _Iterate(y, solved, _most(new_gap), _rms(new_gap), _most(change[:, forward]))

        predicted = (change - gap)[:, forward] / jnp.where(plain, 1.0, s.horizon - 1)
        surprise = jnp.minimum(_rms(new_gap - predicted), new.spread) / at.spread
        accepted = plain | (solved.ok.all() & ((surprise < 2) | (new.error <= tolerance)))
        longer = jnp.minimum(s.horizon * jnp.where(surprise < 0.3, 16, 2), 1e8)
        shorter = jnp.minimum(s.horizon, 1000) / jnp.where(accepted, 2, 8)
        following = jnp.where(accepted & (surprise < 1), longer, shorter)
        following = jnp.where(plain, jnp.where(s.iterations == 0, horizon, 4), following)
        at = choose(accepted, new, at)
        idle = jnp.where(at.error < 0.99 * s.least, 0, s.idle + 1)
        least = jnp.where(idle == 0, at.error, s.least)
        return _Progress(at, following, s.iterations + 1, least, idle)

    far, zero = jnp.array(jnp.inf, start.dtype), jnp.int32(0)
    first = _Iterate(start, unsolved(start), far, far, far)
    last = lax.while_loop(
        unfinished, advance, _Progress(first, jnp.ones_like(far), zero, far, zero)
    )
    ok = converged(last.at) & last.at.solved.ok.all()
    return Attempt(last.at.solved, last.at.error, last.iterations, ok)


def unsolved(y: Array) -> Solved:
    """A placeholder with the shapes of a solution at every node."""
    blank = jnp.zeros(y.shape + y.shape[-1:], y.dtype)
    return Solved(y, blank, jnp.zeros_like(y), jnp.ones(len(y), bool))


def _leap(conditions: Conditions, at: _Iterate, scale: Array, horizon: Array) -> Array:
    """The step Δ of `iterate`, in units of `scale`."""
    _, response = jax.linearize(
        lambda y: conditions.corrections(at.solved.y, conditions.expected(y), at.solved.inverse),
        at.y,
    )
    return _krylov.gmres(
        lambda change: change - (1 - 1 / horizon) * response(change * scale) / scale,
        (at.solved.y - at.y) / scale,
        tolerance=1e-3,
        restart=40,
        max_iterations=160,
    ).x


def _most(x: Array) -> Array:
    return jnp.abs(x).max(initial=0.0)


def _rms(x: Array) -> Array:
    return jnp.sqrt((x**2).sum() / max(x.size, 1))


class _Path(NamedTuple):
    share: Array  # of the problem that is solved
    y: Array  # its solution
    slope: Array  # dy / d share
    stride: Array
    attempt: Attempt


def continue_outward(
    conditions: Conditions,
    centre: Array,
    start: Array,
    horizon: Array,
    tolerance: Array,
    budget: Array,
    finest: Array | float,
) -> Attempt:
    """`iterate`; and if that fails, grow the box and the risk outward from `centre` (n_x,).

    It gives up when a stride of `finest`, as a share of the whole way, is too long.
    """

    def unfinished(s: _Path) -> Array:
        return (s.share < 1) & (s.stride > finest) & (s.attempt.iterations < budget)

    def advance(s: _Path) -> _Path:
        share = jnp.minimum(s.share + s.stride, 1.0)
        stride, used = share - s.share, s.attempt.iterations
        easier = conditions.shrunk(centre, share)
        found = iterate(easier, s.y + stride * s.slope, horizon, tolerance, budget - used)
        found = found._replace(iterations=used + found.iterations)
        y = found.solved.y
        onward = _Path(share, y, (y - s.y) / stride, 2 * stride, found)
        return choose(found.ok, onward, s._replace(stride=stride / 2, attempt=found))

    one = jnp.ones((), start.dtype)
    still = jnp.broadcast_to(centre[: conditions.flat.n_y], start.shape)
    nothing = Attempt(unsolved(start), one * jnp.inf, jnp.int32(0), jnp.array(False))
    last = lax.while_loop(unfinished, advance, _Path(0 * one, still, start - still, one, nothing))
    return last.attempt._replace(ok=last.share == 1)


def differentiable(conditions: Conditions, solved: Solved) -> Array:
    """`solved.y`, with the derivative of the fixed point with respect to `conditions`."""

    def residual(x: Array, args: tuple[Conditions, Array, Array]) -> Array:
        conditions, inverse, scale = args
        y = x * scale
        return conditions.corrections(y, conditions.expected(y), inverse) / scale

    def solver(times: jax.tree_util.Partial, rhs: Array, root: Array, args: tuple) -> Array:
        tolerance = 1e-9 if root.dtype == jnp.float64 else 1e-3
        return _krylov.solve(times, rhs, tolerance=tolerance, restart=100, max_iterations=3000)

    scale = scale_of(solved.y)
    return scale * implicit(residual, solved.y / scale, (conditions, solved.inverse, scale), solver)
