"""Newton's method for one period's equations, from a start that is near but may be infeasible.

Progress is judged by the length of the next step, so the scale of the equations does not matter.
Deuflhard (2004), "Newton methods for nonlinear problems", section 3.3.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from . import _implicit, _iteration, _linalg
from ._profile import device_profile
from ._trees import choose

# A search that outlasts the first limit may be going back and forth across a kink. Each turn then
# halves its reach, as in bisection.
_FREE_STEPS, _MOST_STEPS = 24, 60
_SHORTEST = 1e-3  # share of a step
_TRUSTED = 0.2  # a shorter share is taken even if it leads no closer: it may have to cross a kink
_LANDED = 1e-3  # what is left of a constraint's slack after a step onto its boundary
_BLOCK = 16  # of Newton's steps: they launch hundreds of kernels, beside which one wait is small

Linearize = Callable[[Array], tuple[Array, Array]]
State = TypeVar("State")
Args = TypeVar("Args")


class Solved(NamedTuple):
    """The root `y` (n,), the inverse Jacobian (n, n), and the last residuals tried."""

    y: Array
    inverse: Array
    residuals: Array
    ok: Array


class _Tangent(NamedTuple):
    """The linear equations that gave a step, and whether a constraint was `switched` in them."""

    jacobian: Array
    residuals: Array
    switched: Array


class _Search(NamedTuple):
    y: Array  # the last point accepted
    step: Array  # Newton's step from it
    inverse: Array
    residuals: Array
    length: Array  # of the step
    share: Array  # of the step, to try next
    steps: Array
    reach: Array  # the longest step allowed
    tangent: _Tangent | None = None  # kept only if some equations may be steep


def solve(
    linearize: Linearize,
    start: Array,
    retreat: Array,
    scale: Array,
    tolerance: float,
    nearest: float = _SHORTEST,
    steep: Array | None = None,
) -> Solved:
    """Find the y at which `linearize(y)`, the Jacobian and the residuals, has residuals of zero.

    An infeasible `start` moves towards `retreat`, and goes there once only the share `nearest` of
    the way is left. `tolerance` is on the length of a step, in units of `scale` (n,).

    `steep` (n,) marks the equations min(a, b) = margin beyond which the others are undefined. Near
    such a boundary a slope may be infinite, so that a short step does not mean a near root. The
    search then goes on until its steps are shorter than the margin.
    """
    first, goal = _begin(start, retreat), jnp.asarray(tolerance, start.dtype)
    if steep is not None:
        goal = jnp.where(steep.any(), margin(start.dtype) / 4, goal)
        first = first._replace(tangent=_Tangent(first.inverse, first.residuals, jnp.array(False)))
    last, _ = _iteration.iterate(
        lambda s, _: _advance(linearize, scale, s, nearest, steep),
        first,
        partial(_unfinished, tolerance=goal, nearest=nearest),
        _MOST_STEPS,
    )
    # A root far larger than `scale` can only be found to its own rounding.
    own = jnp.linalg.norm(last.step / jnp.maximum(scale, jnp.abs(last.y)))
    return _result(last._replace(length=jnp.where(last.length < jnp.inf, own, jnp.inf)), tolerance)


def margin(dtype: DTypeLike) -> float:
    """How far inside a steep boundary to stay, as a share of its size: 3e-13 in float64.

    That is a thousand times the rounding of a step that lands there.
    """
    return float(jnp.finfo(dtype).eps) ** 0.8


def scalar_root(
    f: Callable[[Array, Args], Array], start: Array, args: Args, scale: ArrayLike
) -> tuple[Array, Array]:
    """The number y at which f(y, `args`) = 0, and whether it was found. It is differentiable.

    Every traced value must reach f through `args`. A failure gives the last iterate, as a constant.
    """
    first, fixed, size = lax.stop_gradient((start[None], args, jnp.asarray(scale)[None]))

    def linearize(y: Array) -> tuple[Array, Array]:
        value, slope = jax.jvp(lambda y: f(y[0], fixed)[None], (y,), (jnp.ones_like(y),))
        return slope[None], value

    def condition(y: Array, given: tuple[Args, Array]) -> Array:
        return jnp.where(given[1], f(y, given[0]), y)

    # The step that passes this test is taken too, which leaves an error of about its square.
    found = solve(linearize, first, first, size, float(jnp.finfo(start.dtype).eps) ** 0.5)
    root = _implicit.implicit(condition, found.y[0], (args, found.ok), _implicit.diagonal_solver)
    return root, found.ok


def solve_path(
    equations: Callable[[State], tuple[Linearize, Array, Array]],
    motion: Callable[[State, Solved, Array], State],
    first: State,
    shocks: Array,
    scale: Array,
    tolerance: float,
) -> tuple[State, Array]:
    """The states s(t), and whether each period was solved, along the first axis of `shocks`.

    `equations(s)` gives the `linearize`, `start` and `retreat` of `solve`, and
    s(t + 1) = `motion`(s(t), its root, `shocks`[t]).

    With counted blocks, one loop takes Newton's steps for all periods, and moves to the next period
    as each converges. The iterates are the same. But no period waits for the host, and under
    `vmap` no path waits for another.
    """

    def period(state: State, shock: Array) -> tuple[State, tuple[State, Array]]:
        found = solve(*equations(state), scale, tolerance)
        return motion(state, found, shock), (state, found.ok)

    if not device_profile().counted_blocks:
        return lax.scan(period, first, shocks)[1]

    def newton_step(_: Array, carry: tuple) -> tuple:
        t, state, search, path = carry
        linearize, start, retreat = equations(state)
        search = choose(search.steps == 0, _begin(start, retreat), search)
        search = _advance(linearize, scale, search)
        found, ended = _result(search, tolerance), ~_unfinished(search, tolerance, _SHORTEST)
        # A block may run past the last period, where nothing is recorded.
        path = jax.tree.map(lambda xs, x: xs.at[t].set(x, mode="drop"), path, (state, found.ok))
        state = choose(ended, motion(state, found, shocks.at[t].get(mode="clip")), state)
        return t + ended, state, search._replace(steps=jnp.where(ended, 0, search.steps)), path

    blank = jax.tree.map(lambda x: jnp.zeros_like(x, shape=(len(shocks), *x.shape)), first)
    path = blank, jnp.zeros(len(shocks), bool)
    return lax.while_loop(
        lambda carry: carry[0] < len(shocks),
        lambda carry: lax.fori_loop(0, _BLOCK, newton_step, carry),
        (jnp.int32(0), first, _begin(*equations(first)[1:]), path),
    )[-1]


def _begin(start: Array, retreat: Array) -> _Search:
    one, blank = jnp.ones((), start.dtype), jnp.zeros((len(start),) * 2, start.dtype)
    far = one * jnp.inf
    return _Search(retreat, retreat - start, blank, 0 * start, far, one, jnp.int32(0), far)


def _unfinished(s: _Search, tolerance: ArrayLike, nearest: float) -> Array:
    least = jnp.where(jnp.isinf(s.length), nearest, _SHORTEST)
    return (s.length > tolerance) & (s.steps < _MOST_STEPS) & (s.share > least)


def _advance(
    linearize: Linearize,
    scale: Array,
    s: _Search,
    nearest: float = _SHORTEST,
    steep: Array | None = None,
) -> _Search:
    def length(step: Array) -> Array:
        return jnp.linalg.norm(step / scale)

    last_resort = jnp.isinf(s.length) & (s.share <= 2 * nearest)
    y, steps = s.y - jnp.where(last_resort, 0, s.share) * s.step, s.steps + 1
    jacobian, residuals = linearize(y)
    refused = s._replace(share=s.share / 2, residuals=residuals, steps=steps)
    closer = (length((s.inverse * residuals).sum(axis=1)) < s.length) | (s.share < _TRUSTED)
    tangent = None
    if s.tangent is not None and steep is not None:
        # Slopes from one side of the kink say nothing of a point at or past it, so that is trusted.
        lands = (steep & (residuals < _LANDED * jnp.abs(s.tangent.residuals))).any()
        tangent = _switch_constraints(s.tangent, s.y - y, jacobian, residuals, steep)
        jacobian, residuals, switched = tangent
        y, closer = jnp.where(switched, s.y, y), closer | switched | lands
    rows = _linalg.reciprocal(jnp.abs(jacobian * scale).max(axis=1))
    inverse = scale[:, None] * _linalg.inverse(rows[:, None] * jacobian * scale) * rows
    step = (inverse * residuals).sum(axis=1)
    turned = (steps > _FREE_STEPS) & ((step * s.step / scale**2).sum() < 0)
    reach = jnp.where(turned, s.share * s.length / 2, s.reach)
    share = jnp.where(reach < length(step), jnp.maximum(reach / length(step), 2 * _SHORTEST), 1)
    taken = _Search(y, step, inverse, residuals, length(step), share, steps, reach, tangent)
    return choose(jnp.isfinite(step).all() & closer, taken, refused)


def _switch_constraints(
    old: _Tangent, back: Array, jacobian: Array, residuals: Array, steep: Array
) -> _Tangent:
    """The linear equations at a trial point, unless it is undefined and breaks constraints.

    Shorter steps would then only creep up to the boundary. So the result is the `old` equations,
    at the point `back` from the trial, with those constraints made to bind.
    """
    defined = jnp.isfinite(residuals) & jnp.isfinite(jacobian).all(axis=1)
    broken = steep & defined & (residuals < 0)
    switched = ~defined.all() & broken.any() & ~old.switched & old.jacobian.any()
    binding = jnp.where(broken, residuals + (jacobian * back).sum(axis=1), old.residuals)
    return _Tangent(
        jnp.where((switched & ~broken)[:, None], old.jacobian, jacobian),
        jnp.where(switched, binding, residuals),
        switched,
    )


def _result(s: _Search, tolerance: float) -> Solved:
    return Solved(s.y - s.step, s.inverse, s.residuals, s.length <= tolerance)
