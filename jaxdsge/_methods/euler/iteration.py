"""The fixed point y = T(y), where T solves this period's equations given next period's rule y."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _implicit, _iteration, _krylov, _pseudo_transient as ptc, _trees

from ..._compile import stage
from .conditions import Conditions, Solved, scale_of

_CONTROL = ptc.StepControl(grow=16, longest=1e8, reported=True)
_ROUGH = 1e-4  # below this error, rounding or a kink may turn a sound step against the plain one


class Attempt(NamedTuple):
    """T(y) at every node, and max |T(y) - y| relative to each variable's size."""

    solved: Solved
    error: Array
    iterations: Array
    ok: Array
    interrupted: Array  # by the budget, while there was still hope


class _Policies(NamedTuple):
    """Next period's policy `y` (nodes, n_y), and this period's, T(y)."""

    y: Array
    solved: Solved


def iterate(
    conditions: Conditions,
    start: Array,
    retreat: Array,
    step: ptc.StepState,
    tolerance: Array,
    budget: ArrayLike,
) -> tuple[Attempt, ptc.StepState]:
    """Time iteration from `start` (nodes, n_y), many periods to a step.

    It solves y = T(y) by pseudo-transient continuation with GMRES. A pseudo-time step of 1 is
    Coleman's (1990) iteration, and an infinite one is Newton's method. Residuals are relative to
    each variable's size, and only the variables that next period's policy is read for count.
    A node at which `start` is infeasible backs up towards `retreat`.
    """
    return _iterate(conditions, start, retreat, step, tolerance, jnp.asarray(budget, jnp.int32))


@jax.jit  # so that every caller shares one trace, and in an eager solve one compilation
def _iterate(
    conditions: Conditions,
    start: Array,
    retreat: Array,
    step: ptc.StepState,
    tolerance: Array,
    budget: Array,
) -> tuple[Attempt, ptc.StepState]:
    forward = conditions.forward

    def coleman_operator(
        old: ptc.Point[_Policies], change: Array, h: Array
    ) -> ptc.Point[_Policies]:
        scale = scale_of(old.state.solved.y)
        feasible_y = jnp.where(h == 0, retreat, old.state.solved.y)
        y = old.state.y + change * scale
        solved = stage(conditions.solve_nodes, conditions.expected(y), y, feasible_y, scale)
        residual = (solved.y - y) / scale_of(solved.y)
        error, moved = (jnp.abs(x[:, forward]).max(initial=0.0) for x in (residual, change))
        # A step against the plain one heads for a fixed point that repels, such as the negative
        # sum of a divergent series.
        opposed = ((change * old.residual)[:, forward].sum() < 0) & (old.error > _ROUGH)
        feasible = solved.ok.all()
        return ptc.Point(
            _Policies(y, solved),
            residual,
            error,
            admissible=(feasible & ~opposed) | (h <= 1),  # so that an infeasible node is reported
            final=((error <= tolerance) & (moved <= jnp.sqrt(tolerance))) | ~feasible,
        )

    def newton_krylov_step(at: ptc.Point[_Policies], weight: Array) -> tuple[Array, Array]:
        response, scale = conditions.response(*at.state), scale_of(at.state.solved.y)
        found = _krylov.gmres(
            lambda change: change - weight * response(change * scale) / scale,
            at.residual,
            tolerance=1e-3,
            restart=40,
            max_iterations=160,
        )
        return found.x, found.ok

    point, step, stalled, iterations = ptc.pseudo_transient(
        coleman_operator,
        ptc.Point.unevaluated(_Policies(start, _unsolved(start)), start),
        step,
        linear_solve=newton_krylov_step,
        control=_CONTROL,
        max_evaluations=budget,
        norm=lambda residual: jnp.linalg.norm(residual[:, forward]),
    )
    solved, interrupted = point.state.solved, ~point.final & ~stalled
    return Attempt(
        solved, point.error, iterations, point.final & solved.ok.all(), interrupted
    ), step


def not_attempted(y: Array) -> Attempt:
    """A placeholder with the shapes of an attempt from `y`."""
    far, no = jnp.array(jnp.inf, y.dtype), jnp.array(False)
    return Attempt(_unsolved(y), far, jnp.int32(0), no, no)


def _unsolved(y: Array) -> Solved:
    blank = jnp.zeros(y.shape + y.shape[-1:], y.dtype)
    return Solved(y, blank, jnp.zeros_like(y), jnp.ones(len(y), bool))


class Continuation(NamedTuple):
    """How far a continuation from the centre of the box has come."""

    share: Array  # of the problem that is solved
    y: Array  # its solution
    increment: Array  # the further share that is being tried
    trial: Array  # the iterate for that
    step: ptc.StepState
    wasted: Array  # the iterations of attempts that failed

    @classmethod
    def towards(cls, trial: Array, centre: Array, pseudo_time_step: Array) -> "Continuation":
        """The whole way in one increment, from `centre` (n_x,) to `trial` (nodes, n_y)."""
        one, step = jnp.ones_like(pseudo_time_step), ptc.StepState.fresh(pseudo_time_step)
        constant = jnp.broadcast_to(centre[: trial.shape[1]], trial.shape)
        return cls(0 * one, constant, one, trial, step, wasted=jnp.int32(0))


def continue_outward(
    conditions: Conditions,
    centre: Array,
    path: Continuation,
    pseudo_time_step: Array,
    tolerance: Array,
    budget: Array,
    shortest: Array,
    patience: Array,
) -> tuple[Attempt, Continuation]:
    """`iterate`; and if that fails, grow the box and the risk outward from `centre` (n_x,).

    It gives up when an increment of `shortest`, as a share of the whole way, is too long, or when
    failed attempts have taken `patience` iterations. It always tries the whole way once.
    """

    def unfinished(s: Continuation) -> Array:
        hopeful = (s.increment > shortest) & (s.wasted < patience)
        return (s.share < 1) & (hopeful | (s.increment == 1 - s.share))

    def advance(carry: tuple[Attempt, Continuation], _: Array) -> tuple[Attempt, Continuation]:
        earlier, s = carry
        share, used = s.share + s.increment, earlier.iterations
        easier = conditions.shrunk(centre, share)
        found, step = iterate(easier, s.trial, s.y, s.step, tolerance, budget - used)
        y, fresh = found.solved.y, ptc.StepState.fresh(pseudo_time_step)
        increment = jnp.minimum(2 * s.increment, 1 - share)
        trial = y + (y - s.y) * increment / s.increment
        onward = s._replace(share=share, y=y, increment=increment, trial=trial, step=fresh)
        back = s._replace(increment=s.increment / 2, trial=(s.y + s.trial) / 2, step=fresh)
        back = back._replace(wasted=s.wasted + found.iterations)
        paused = s._replace(trial=y, step=step)
        path = _trees.choose(found.ok, onward, _trees.choose(found.interrupted, paused, back))
        return found._replace(iterations=used + found.iterations), path

    (attempt, path), _ = _iteration.iterate(
        advance,
        (not_attempted(path.trial), path),
        lambda carry: unfinished(carry[1]) & (carry[0].iterations < budget),
        max_iterations=budget,
    )
    return attempt._replace(ok=path.share == 1, interrupted=unfinished(path)), path


def differentiable(conditions: Conditions, solved: Solved) -> Array:
    """`solved.y`, with the derivative of the fixed point with respect to `conditions`."""

    def residual(x: Array, args: tuple[Conditions, Array, Array]) -> Array:
        conditions, inverse, scale = args
        y = x * scale
        return conditions.corrections(y, conditions.expected(y), inverse) / scale

    def solver(times: Callable, rhs: Array, root: Array, args: tuple) -> Array:
        tolerance = 1e-9 if root.dtype == jnp.float64 else 1e-3
        return _krylov.solve(times, rhs, tolerance=tolerance, restart=100, max_iterations=3000)

    scale = scale_of(solved.y)
    return scale * _implicit.implicit(
        residual, solved.y / scale, (conditions, solved.inverse, scale), solver
    )
