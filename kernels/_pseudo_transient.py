"""Fixed points x = T(x) by pseudo-transient continuation: Newton's method, kept near the iteration.

With a pseudo-time step h > 1, the change Δ in x solves

    (I - (1 - 1/h) T') Δ = T(x) - x,

which is worth about h plain steps, and h = ∞ is Newton's method. With h ≤ 1 it is the damped step
Δ = h (T(x) - x). The step grows while the linearisation predicts the next residual, and shrinks
when it does not, so that a poor start follows the plain iteration to its limit.

Kelley and Keyes (1998), "Convergence analysis of pseudo-transient continuation".
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _iteration

T = TypeVar("T")

# A step's misprediction is how far its residual is from the one predicted, or from zero if that is
# nearer, as a multiple of the residual before it. Above 1 the step did harm.
_ACCURATE, _USEFUL, _ACCEPTABLE = 0.3, 1.0, 2.0
_NEARLY_NEWTON = 1000  # longer steps are all much the same, so shrinking starts from here
_AFTER_PLAIN = 4  # the growth after a plain step, which has no linearisation to be judged by
_IMPROVED = 0.99  # of the least error so far
_UNSOLVED = 8  # the stalled steps that a failed linear solve counts for: a sign that T is unstable


class StepControl(NamedTuple):
    """How the pseudo-time step changes.

    Attributes:
        grow, grow_slowly: its factors after an accurate step, and after a merely useful one.
        shrink, retreat: its divisors after a poor step that is accepted, and after a rejection.
        shortest: a step this short is accepted if it is admissible, and ends the search if not.
        longest: at most 1 for damped iteration.
        patience: the steps without a new least error after which the search ends.
        guarded: False where Newton's method converges from anywhere, as Howard's does. Every
            admissible step then counts as accurate.
        reported: whether this is a solver's main loop, whose error an eager solve shows.
    """

    grow: float
    grow_slowly: float = 2
    shrink: float = 2
    retreat: float = 8
    shortest: float = 1
    longest: ArrayLike = 1e12
    patience: int = 30
    guarded: bool = True
    reported: bool = False


class StepState(NamedTuple):
    """What the step control remembers, and a search needs to carry on after an interruption."""

    pseudo_time_step: Array
    least_error: Array
    stalled_steps: Array

    @classmethod
    def fresh(cls, pseudo_time_step: Array) -> "StepState":
        """Before a first step of this length."""
        return cls(pseudo_time_step, jnp.full_like(pseudo_time_step, jnp.inf), jnp.int32(0))


class Point(NamedTuple, Generic[T]):
    """T evaluated at one x.

    Attributes:
        state: x, and whatever else the caller needs from there, such as T'.
        residual: T(x) - x, in units that make its entries comparable. Logs will do.
        error: the size of that, by which progress is measured.
        admissible: whether a step may end here.
        final: whether the search ends here, because it has converged or cannot.
    """

    state: T
    residual: Array
    error: Array
    admissible: Array
    final: Array

    @classmethod
    def unevaluated(cls, state: T, like: Array) -> "Point[T]":
        """A start at `state`, whose residual will be shaped `like` this."""
        far = jnp.array(jnp.inf, like.dtype)
        return Point(state, jnp.zeros_like(like), far, jnp.array(True), jnp.array(False))


class Search(NamedTuple, Generic[T]):
    """The last `point` accepted. If that is not final, the search `stalled` or ran out."""

    point: Point[T]
    step: StepState
    stalled: Array
    evaluations: Array


def pseudo_transient(
    evaluate: Callable[[Point[T], Array, Array], Point[T]],
    start: Point[T],
    step: StepState,
    *,
    linear_solve: Callable[[Point[T], Array], tuple[Array, ArrayLike]] | None,
    control: StepControl,
    max_evaluations: ArrayLike,
    norm: Callable[[Array], Array] = jnp.linalg.norm,
) -> Search[T]:
    """Search from `start`, which is `Point.unevaluated`. The result has no derivative.

    Args:
        evaluate: `(point, Δ, h)` gives the point at x + Δ, with Δ in the units of the residual.
            It is first called at the start itself, with Δ = 0 and h = 0. It is traced once.
        linear_solve: `(point, 1 - 1/h)` gives Δ, and whether it was found. It may be None if
            `control.longest` is at most 1.
        norm: of a residual, for judging the linearisation.
    """

    def propose(point: Point[T], h: Array) -> tuple[Array, ArrayLike]:
        def damped() -> tuple[Array, ArrayLike]:
            return h * point.residual, True

        if linear_solve is None:
            return damped()
        return lax.cond(h <= 1, damped, lambda: linear_solve(point, 1 - 1 / h))

    def advance(carry: tuple[Point[T], StepState], count: Array) -> tuple[Point[T], StepState]:
        (old, step), first = carry, count == 0
        h = jnp.where(first, 0, step.pseudo_time_step)
        change, solved = propose(old, h)
        new = evaluate(old, change, h)

        misprediction = jnp.zeros_like(h)
        if control.guarded:
            predicted = (change - old.residual) / jnp.where(h == 1, 1, h - 1)
            missed = jnp.minimum(norm(new.residual - predicted), norm(new.residual))
            misprediction = missed / norm(old.residual)
        shortest = h <= control.shortest
        accepted = first | (new.admissible & ((misprediction < _ACCEPTABLE) | new.final | shortest))
        point = lax.cond(accepted, lambda: new, lambda: old)

        improved = point.error < _IMPROVED * step.least_error
        stalled = jnp.where(improved, 0, step.stalled_steps + jnp.where(solved, 1, _UNSOLVED))
        following = _next_step(control, h, accepted, misprediction)
        return point, StepState(
            pseudo_time_step=jnp.where(first, step.pseudo_time_step, following),
            least_error=jnp.where(improved, point.error, step.least_error),
            stalled_steps=jnp.where(shortest & ~accepted, control.patience, stalled),
        )

    def unfinished(carry: tuple[Point[T], StepState]) -> Array:
        point, step = carry
        return ~point.final & (step.stalled_steps < control.patience)

    error = (lambda carry: carry[0].error) if control.reported else None
    (point, step), count = _iteration.iterate(
        advance, (start, step), unfinished, max_evaluations, error
    )
    return Search(point, step, ~point.final & ~unfinished((point, step)), count)


def _next_step(control: StepControl, h: Array, accepted: Array, misprediction: Array) -> Array:
    growth = jnp.where(misprediction < _ACCURATE, control.grow, control.grow_slowly)
    longer = h * jnp.where(h <= 1, _AFTER_PLAIN, growth)
    shorter = jnp.minimum(h, _NEARLY_NEWTON) / jnp.where(accepted, control.shrink, control.retreat)
    h = jnp.where(accepted & ((misprediction < _USEFUL) | (h <= 1)), longer, shorter)
    return jnp.clip(h, control.shortest, control.longest)
