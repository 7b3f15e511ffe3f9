"""The fixed point y = T(y), where T solves this period's equations given next period's rule y."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _implicit, _krylov, _trees

from .conditions import Conditions, Solved, scale_of

_PATIENCE = 30  # iterations without a new smallest error before an attempt is given up
_UNSOLVED = 8  # what such an iteration counts for if GMRES failed, a sign that T is unstable


class Pace(NamedTuple):
    """The horizon of the next step, the least error so far, and the iterations since then."""

    horizon: Array
    least: Array
    idle: Array

    @classmethod
    def fresh(cls, horizon: Array) -> "Pace":
        return cls(horizon, jnp.full_like(horizon, jnp.inf), jnp.int32(0))


class Attempt(NamedTuple):
    """T(y) at every node, and max |T(y) - y| relative to each variable's size."""

    solved: Solved
    error: Array
    iterations: Array
    ok: Array
    interrupted: Array  # by the budget, while there was still hope


class _Iterate(NamedTuple):
    y: Array
    solved: Solved  # T(y)
    error: Array
    spread: Array  # the root mean square of what `error` is the maximum of
    moved: Array  # the relative size of the step that led here


class _Progress(NamedTuple):
    at: _Iterate
    pace: Pace
    iterations: Array


def iterate(
    conditions: Conditions, start: Array, pace: Pace, tolerance: Array, budget: Array
) -> tuple[Attempt, Pace]:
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
        return s.at.solved.ok.all() & (s.pace.idle < _PATIENCE) & ~converged(s.at)

    def advance(s: _Progress) -> _Progress:
        at, horizon, first = s.at, s.pace.horizon, s.iterations == 0
        plain, scale = first | (horizon <= 1), scale_of(at.solved.y)
        gap = (at.solved.y - at.y) / scale
        change, found = lax.cond(
            plain, lambda: (gap, True), lambda: _leap(conditions, at, scale, horizon)
        )
        y = at.y + change * scale
        solved = conditions.solve_nodes(conditions.expected(y), y, at.solved.y, scale)
        new_gap = ((solved.y - y) / scale)[:, forward]
        new = _Iterate(y, solved, _most(new_gap), _rms(new_gap), _most(change[:, forward]))

        predicted = (change - gap)[:, forward] / jnp.where(plain, 1.0, horizon - 1)
        surprise = jnp.minimum(_rms(new_gap - predicted), new.spread) / at.spread
        backward = _opposes(change[:, forward], gap[:, forward]) & (at.error > 1e-4)
        sound = solved.ok.all() & ~backward & ((surprise < 2) | (new.error <= tolerance))
        accepted = plain | sound
        longer = jnp.minimum(horizon * jnp.where(surprise < 0.3, 16, 2), 1e8)
        shorter = jnp.minimum(horizon, 1000) / jnp.where(accepted, 2, 8)
        following = jnp.where(accepted & (surprise < 1), longer, shorter)
        following = jnp.where(plain, jnp.where(first, horizon, 4), following)
        at = _trees.choose(accepted, new, at)
        idle = s.pace.idle + jnp.where(found, 1, _UNSOLVED)
        idle = jnp.where(at.error < 0.99 * s.pace.least, 0, idle)
        least = jnp.where(idle == 0, at.error, s.pace.least)
        return _Progress(at, Pace(following, least, idle), s.iterations + 1)

    far = jnp.array(jnp.inf, start.dtype)
    first = _Progress(_Iterate(start, _unsolved(start), far, far, far), pace, jnp.int32(0))
    last = lax.while_loop(lambda s: unfinished(s) & (s.iterations < budget), advance, first)
    ok = converged(last.at) & last.at.solved.ok.all()
    return Attempt(last.at.solved, last.at.error, last.iterations, ok, unfinished(last)), last.pace


def not_attempted(y: Array) -> Attempt:
    """A placeholder with the shapes of an attempt from `y`."""
    far, no = jnp.array(jnp.inf, y.dtype), jnp.array(False)
    return Attempt(_unsolved(y), far, jnp.int32(0), no, no)


def _unsolved(y: Array) -> Solved:
    blank = jnp.zeros(y.shape + y.shape[-1:], y.dtype)
    return Solved(y, blank, jnp.zeros_like(y), jnp.ones(len(y), bool))


def _leap(conditions: Conditions, at: _Iterate, scale: Array, horizon: Array) -> tuple:
    """The step Δ of `iterate`, in units of `scale`, and whether GMRES found it."""
    response = conditions.response(at.y, at.solved)
    return _krylov.gmres(
        lambda change: change - (1 - 1 / horizon) * response(change * scale) / scale,
        (at.solved.y - at.y) / scale,
        tolerance=1e-3,
        restart=40,
        max_iterations=160,
    )[:2]


def _opposes(leap: Array, plain: Array) -> Array:
    """Whether a long step (nodes, n) runs against the plain one.

    It then heads for a fixed point that repels, such as the negative sum of a divergent series.
    """
    return (leap * plain).sum() < 0


def _most(x: Array) -> Array:
    return jnp.abs(x).max(initial=0.0)


def _rms(x: Array) -> Array:
    return jnp.sqrt((x**2).sum() / max(x.size, 1))


class Path(NamedTuple):
    """How far a continuation from the centre of the box has come."""

    share: Array  # of the problem that is solved
    y: Array  # its solution
    stride: Array  # the further share that is being tried
    trial: Array  # the iterate for that
    pace: Pace

    @classmethod
    def towards(cls, trial: Array, centre: Array, horizon: Array) -> "Path":
        """The whole way in one stride, from `centre` (n_x,) to `trial` (nodes, n_y)."""
        one, still = jnp.ones_like(horizon), jnp.broadcast_to(centre[: trial.shape[1]], trial.shape)
        return cls(0 * one, still, one, trial, Pace.fresh(horizon))


def continue_outward(
    conditions: Conditions,
    centre: Array,
    path: Path,
    horizon: Array,
    tolerance: Array,
    budget: Array,
    finest: Array | float,
) -> tuple[Attempt, Path]:
    """`iterate`; and if that fails, grow the box and the risk outward from `centre` (n_x,).

    It gives up when a stride of `finest`, as a share of the whole way, is too long.
    """

    def unfinished(path: Path) -> Array:
        return (path.share < 1) & ((path.stride > finest) | (path.stride == 1 - path.share))

    def advance(carry: tuple[Attempt, Path]) -> tuple[Attempt, Path]:
        earlier, s = carry
        share, used = s.share + s.stride, earlier.iterations
        easier = conditions.shrunk(centre, share)
        found, pace = iterate(easier, s.trial, s.pace, tolerance, budget - used)
        y, fresh = found.solved.y, Pace.fresh(horizon)
        stride = jnp.minimum(2 * s.stride, 1 - share)
        onward = Path(share, y, stride, y + (y - s.y) * stride / s.stride, fresh)
        back = Path(s.share, s.y, s.stride / 2, (s.y + s.trial) / 2, fresh)
        paused = s._replace(trial=y, pace=pace)
        path = _trees.choose(found.ok, onward, _trees.choose(found.interrupted, paused, back))
        return found._replace(iterations=used + found.iterations), path

    attempt, path = lax.while_loop(
        lambda carry: unfinished(carry[1]) & (carry[0].iterations < budget),
        advance,
        (not_attempted(path.trial), path),
    )
    return attempt._replace(ok=path.share == 1, interrupted=unfinished(path)), path


def differentiable(conditions: Conditions, solved: Solved) -> Array:
    """`solved.y`, with the derivative of the fixed point with respect to `conditions`."""

    def residual(x: Array, args: tuple[Conditions, Array, Array]) -> Array:
        conditions, inverse, scale = args
        y = x * scale
        return conditions.corrections(y, conditions.expected(y), inverse) / scale

    def solver(times: Any, rhs: Array, root: Array, args: tuple) -> Array:
        tolerance = 1e-9 if root.dtype == jnp.float64 else 1e-3
        return _krylov.solve(times, rhs, tolerance=tolerance, restart=100, max_iterations=3000)

    scale = scale_of(solved.y)
    return scale * _implicit.implicit(
        residual, solved.y / scale, (conditions, solved.inverse, scale), solver
    )
