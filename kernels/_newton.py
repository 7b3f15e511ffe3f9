"""Newton's method for f(x) = 0. Take derivatives of a root with `_implicit.implicit`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from . import _lapack, _linalg
from ._iteration import iterate
from ._trees import choose

SHORTEST_STEP = 1e-9  # share of a full one. If that gains nothing, the direction is no descent


class Root(NamedTuple):
    """Where a search ended, whether that is a root, the largest residual, and the steps taken."""

    x: Array
    ok: Array
    error: Array
    iterations: Array


def newton(
    f: Callable[[Array], Array],
    x0: ArrayLike,
    *,
    tolerance: ArrayLike = 1e-10,
    max_iterations: ArrayLike = 50,
    direction: Callable[[Array, Array], Array] | None = None,
) -> Root:
    """Solve f(x) = 0 from a good start, halving each step until ‖f‖ falls.

    Args:
        f: maps x to residuals of the same size. NaN marks a point outside its domain.
        x0: the start, of any shape.
        tolerance: on the largest absolute residual.
        max_iterations: the most Newton steps.
        direction: `direction(x, fx)` returns the full step -J⁻¹ fx, for a J with structure.

    Dennis and Schnabel (1983), "Numerical methods for unconstrained optimization and nonlinear
    equations", section 6.5.
    """

    start = jnp.asarray(x0, jnp.result_type(jnp.asarray(x0), 1.0))

    def dense(x: Array, fx: Array) -> Array:
        jacobian = jax.jacfwd(f)(x).reshape(fx.size, x.size)
        return -_linalg.solve_scaled(jacobian, fx.ravel()).reshape(x.shape)

    def largest(fx: Array) -> Array:
        return jnp.abs(fx).max(initial=0.0)

    def advance(carry: tuple[Array, Array, Array], _: Array) -> tuple[Array, Array, Array]:
        x, fx = carry[:2]
        step = (direction or dense)(x, fx)
        length, trial, moved = backtrack(f, x, fx, step)
        return jnp.where(moved, x + length * step, x), jnp.where(moved, trial, fx), moved

    first = start, f(start), jnp.array(True)
    (x, fx, _), steps = iterate(
        advance, first, lambda carry: (largest(carry[1]) > tolerance) & carry[2], max_iterations
    )
    return Root(x, largest(fx) <= tolerance, largest(fx), steps)


def backtrack(
    f: Callable[[Array], Array],
    x: Array,
    fx: Array,
    step: Array,
    shortest: float = SHORTEST_STEP,
    least_gain: float = 1e-4,
) -> tuple[Array, Array, Array]:
    """The first length of 1, ½, ¼, ... at which `step` lowers ‖f‖, f there, and if it does."""
    norm = jnp.linalg.norm(fx.ravel())

    def falls(length: Array, trial: Array) -> Array:
        return jnp.linalg.norm(trial.ravel()) <= (1 - least_gain * length) * norm

    (length, trial), _ = iterate(
        lambda search, _: (search[0] / 2, f(x + search[0] / 2 * step)),
        (jnp.asarray(2.0, x.dtype), jnp.full_like(fx, jnp.nan)),
        lambda search: ~falls(*search),
        math.ceil(math.log2(2 / shortest)),
    )
    return length, trial, falls(length, trial)


class Linearization(NamedTuple):
    """f (m,) and its Jacobian (m, n) at a point, with the size of the terms that make up f.

    Equation i is judged against `magnitude[i] @ |x| + offset[i]`. `magnitude` is |Jacobian|, or
    more where terms cancel.
    """

    value: Array
    jacobian: Array
    magnitude: Array
    offset: Array


class Search(NamedTuple):
    """A `Root`, with each equation's relative residual (m,) and each unknown's condition (n,).

    A condition near 1 / eps means that the equations leave that unknown free.
    """

    x: Array
    ok: Array
    error: Array
    iterations: Array
    residuals: Array
    condition: Array
    finite_start: Array


class _Point(NamedTuple):
    """A point and its linearization, with unknowns divided by `size` and equations by `scale`."""

    x: Array
    size: Array
    scale: Array
    value: Array
    jacobian: Array
    magnitude: Array
    allowance: Array  # what the floors add to each equation's terms, at the first point
    terms: Array  # of each equation, without those of the unknowns that are far below their floors

    @property
    def error(self) -> Array:
        return jnp.abs(self.value).max(initial=0.0)


class _Round(NamedTuple):
    """What was `found`, and whether to search `again` from `start`.

    Unless the need is `certain`, it may be rounding, and a failure of that search is ignored.
    """

    found: Search
    start: Array
    again: Array
    certain: Array


class _Progress(NamedTuple):
    point: _Point  # the last accepted one
    inverse: Array  # of its Jacobian, damped
    caution: Array  # 1 / step length, or the Levenberg-Marquardt damping
    attempt: Array
    steps: Array  # in this attempt
    closest: Array  # the relative residuals of the best attempt so far
    finite_start: Array
    done: Array


_STEPS_PER_ATTEMPT = 120
_SMALL = 1e-3  # share of its floor below which an unknown's equations may pass for its floor's sake
_ROUNDING = 100  # units in the last place of its floor, which an unknown may owe to rounding alone
_MOST_ROUNDS = 6  # each finds the units of one more link in a chain of tiny unknowns
_EXPLODED = 1e5  # times an equation's slopes at the start


def typical_size(x: Array, x0: Array) -> Array:
    """The scale of each unknown at x: its own size, with a floor set by the start `x0`."""
    return jnp.maximum(jnp.abs(x), _floor(x0))


def _floor(x0: Array) -> Array:
    return jnp.where(x0 == 0, 1.0, 1e-3 * jnp.abs(x0))


def find_root(
    f: Callable[[Array], Array] | None,
    x0: Array,
    *,
    linearize: Callable[[Array], Linearization] | None = None,
    attempts: int = 20,
    cautious: bool = False,
    multipliers: np.ndarray | None = None,
    rescale: bool = False,
) -> Search:
    """Solve m ≥ n consistent equations in x (n,) from a rough start, whatever their units.

    Successive attempts use damped Newton steps and then Levenberg-Marquardt steps (a trust
    region), each first in levels and then in logs, which keeps the signs of the start. Attempts
    after the fourth scatter the start. One loop serves them all, so f is compiled once.

    Args:
        f: the equations. NaN marks a point outside their domain.
        x0: the start.
        linearize: replaces f and its automatic Jacobian.
        attempts: how many to make.
        cautious: begin with the trust region, which ends near `x0` on a continuum of roots.
        multipliers: marks the unknowns (n,) that are Kuhn-Tucker multipliers. They take their
            units from their equations, and further attempts start with their constraints binding.
        rescale: if an unknown turns out to be tiny but not zero, search on in units of that size.

    Deuflhard (2004), "Newton methods for nonlinear problems", section 3.3; Moré (1978), "The
    Levenberg-Marquardt algorithm".
    """

    def automatic(x: Array) -> Linearization:
        assert f is not None
        jacobian, value = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        return Linearization(value, jacobian, jnp.abs(jacobian), jnp.zeros_like(value))

    jitted = jax.jit(linearize or automatic)

    if not rescale:
        return _search(jitted, x0, attempts, cautious, multipliers)[0]

    def search(last: _Round, count: Array) -> _Round:
        found, point = _search(jitted, last.start, attempts, cautious, multipliers)
        start, again, certain = _start_for_tiny(point)
        kept = choose(found.ok | last.certain, found, last.found)
        kept = kept._replace(  # NaN at a later start is no fault of `x0`
            iterations=found.iterations + last.found.iterations,
            residuals=jnp.where((count > 0) & ~jnp.isfinite(kept.residuals), 1, kept.residuals),
            finite_start=kept.finite_start | (count > 0),
        )
        return _Round(kept, start, again & found.ok, certain)

    m, yes = jax.eval_shape(jitted, x0).value.size, jnp.array(True)
    zero = jnp.zeros((), x0.dtype)
    blank = Search(x0, yes, zero, jnp.int32(0), jnp.zeros(m, x0.dtype), x0, yes)
    first = _Round(blank, x0, yes, yes)
    return iterate(search, first, lambda last: last.again, _MOST_ROUNDS)[0].found


def _start_for_tiny(point: _Point) -> tuple[Array, Array, Array]:
    """A start with the tiny values that the equations ask for, if there are any, and if surely so.

    An unknown far below its floor passes for zero. But if it is a marginal utility, its Euler
    equation then passes at any capital.
    """
    eps, scaled = float(jnp.finfo(point.x.dtype).eps), point.x / point.size
    small = jnp.abs(scaled) < _SMALL
    at_zero = point.value - point.jacobian @ jnp.where(small, scaled, 0.0)
    broken = (jnp.abs(at_zero) > _SMALL * point.terms) & (point.terms > 0)
    # The change in each unknown that would mend an equation is the inverse of this.
    leverage = point.jacobian / jnp.where(broken, -at_zero, jnp.inf)[:, None]
    highest, lowest = leverage.max(axis=0), leverage.min(axis=0)
    asked = 1 / jnp.where(highest > -lowest, highest, lowest)
    tiny = small & (jnp.abs(asked) < jnp.minimum(_SMALL, point.error / eps**0.5))
    start = jnp.where(tiny, asked * point.size, jnp.where(jnp.abs(scaled) < eps**0.5, 0.0, point.x))
    return start, tiny.any(), (tiny & (jnp.abs(asked) > _ROUNDING * eps)).any()


def _search(
    linearize: Callable[[Array], Linearization],
    x0: Array,
    attempts: int,
    cautious: bool,
    multipliers: np.ndarray | None,
) -> tuple[Search, _Point]:
    """The attempts of `find_root` in the units of one start, and the point where they ended."""
    n, eps = len(x0), float(jnp.finfo(x0.dtype).eps)
    tight, loose = eps**0.72, eps**0.5
    attempts += 0 if multipliers is None else 4
    factors, raised = _scatter(attempts + 1, n, multipliers)
    starts = x0 * factors.astype(x0.dtype)
    if multipliers is not None:
        starts += 10 * jnp.maximum(jnp.abs(x0).max(), 1.0) * (raised & (x0 == 0))

    def evaluate(x: Array, first_allowance: Array) -> _Point:
        value, jacobian, magnitude, offset = linearize(x)
        magnitude, floor = jnp.where(jnp.isfinite(magnitude), magnitude, 0.0), _floor(x0)
        if multipliers is not None:
            # A fixed floor would excuse any first-order condition once marginal utility is tiny.
            terms = magnitude * jnp.maximum(jnp.abs(x), jnp.where(multipliers, 0.0, floor))
            others = terms.sum(axis=1, keepdims=True) - terms + offset[:, None]
            units = jnp.where(magnitude > 0, others / magnitude, 0.0).max(axis=0)
            floor = jnp.where(multipliers & (units > 0), jnp.minimum(units, floor), floor)
        size = jnp.maximum(jnp.abs(x), floor)
        # An unknown may vanish at a root. But where the slopes explode as it does, as those of
        # k^0.3 do, its floor would make any residual look small. The search may then be shrinking
        # every variable towards a limit that is no root, so no vanishing one is excused.
        allowance = (magnitude * floor).sum(axis=1)
        first_allowance = jnp.where(first_allowance > 0, first_allowance, allowance)
        exploded = allowance > _EXPLODED * first_allowance
        vanishing = exploded.any() & (x0 != 0) & (jnp.abs(x) < floor)
        allowance = jnp.where(exploded, 0.0, magnitude @ jnp.where(vanishing, 0.0, floor))
        scale = _linalg.reciprocal((magnitude * jnp.abs(x)).sum(axis=1) + offset + allowance)
        units = scale[:, None] * size
        terms = (
            magnitude @ jnp.where(jnp.abs(x) < _SMALL * size, 0.0, jnp.abs(x)) + offset
        ) * scale
        return _Point(
            x,
            size,
            scale,
            value * scale,
            jacobian * units,
            magnitude * units,
            first_allowance,
            terms,
        )

    def advance(now: _Progress, iterations: Array) -> _Progress:
        old, fresh = now.point, now.steps == 0
        trusting, in_logs = (now.attempt // 2 + cautious) % 2 == 1, now.attempt % 2 == 1
        length = jnp.where(trusting, 1.0, 1 / now.caution)
        full_step = -now.inverse @ old.value
        step = length * full_step * old.size
        keeps_sign = in_logs & (x0 != 0) & (old.x != 0)
        moved = jnp.where(keeps_sign, old.x * jnp.exp(jnp.clip(step / old.x, -3, 3)), old.x + step)
        new = evaluate(jnp.where(fresh, starts[now.attempt], moved), old.allowance)

        value = new.value * old.scale / new.scale  # in the old point's units
        closer = jnp.where(
            trusting,
            jnp.sum(value**2) < jnp.sum(old.value**2),
            jnp.sum((now.inverse @ value) ** 2) < (1 - length / 4) * jnp.sum(full_step**2),
        )
        finite = jnp.isfinite(new.value).all()
        solved = finite & (new.error <= tight)
        accept = fresh | solved | (closer & finite & jnp.isfinite(new.jacobian).all())
        point = choose(accept, new, old)

        caution = jnp.where(accept, now.caution / 4, now.caution * 3)
        caution = jnp.maximum(caution, jnp.where(trusting, eps, 1.0))
        caution = jnp.where(fresh, jnp.where(trusting, 1e-3, 1.0), caution)
        stuck = (caution > 1e7) | (now.steps >= _STEPS_PER_ATTEMPT) | (fresh & ~finite)
        solved |= (stuck | ~accept) & (point.error <= loose)  # rounding allows no better
        finite_start = jnp.where(iterations == 0, finite, now.finite_start)
        better = (iterations == 0) | (point.error < jnp.abs(now.closest).max())
        return _Progress(
            point,
            _damped_inverse(point.jacobian, jnp.where(trusting & ~solved, caution, 0.0)),
            caution,
            now.attempt + stuck,
            jnp.where(stuck, 0, now.steps + 1),
            jnp.where(solved | (better & (stuck | fresh)), point.value, now.closest),
            finite_start,
            solved | ~finite_start | (now.attempt + stuck >= attempts),
        )

    m = jax.eval_shape(linearize, x0).value.size
    column, matrix = jnp.zeros(m, x0.dtype), jnp.zeros((m, n), x0.dtype)
    blank = _Point(x0, x0, column, column, matrix, matrix, column, column)
    zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
    start = _Progress(
        point=blank,
        inverse=blank.jacobian.T,
        caution=jnp.ones((), x0.dtype),
        attempt=zero,
        steps=zero,
        closest=blank.value,
        finite_start=no,
        done=no,
    )
    end, iterations = iterate(
        advance, start, lambda now: ~now.done, attempts * (_STEPS_PER_ATTEMPT + 1)
    )

    point, error = end.point, jnp.abs(end.closest).max()
    condition = _condition(end.inverse, point.magnitude)
    polish = -end.inverse @ point.value
    trusted = (condition.max() < 1 / loose) & (jnp.abs(polish).max() < eps**0.33)
    x = point.x + jnp.where(trusted, polish, 0.0) * point.size
    ok = (error <= loose) & (point.error <= loose)
    return Search(x, ok, error, iterations, end.closest, condition, end.finite_start), point


def _scatter(
    attempts: int, n: int, multipliers: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Factors (attempts, n) on the start, and which multipliers start well above zero.

    The factors are first one, then common to all unknowns, then different for each.
    """
    common = np.repeat([1.0, 30.0, 1 / 30], 4)[:, None] * np.ones(n)
    common[6:8], common[10:] = common[6:8] ** 3, common[10:] ** 3
    draws = np.random.default_rng(0).normal(size=(attempts, n))
    if multipliers is None:
        return np.vstack([common, np.exp(draws)]), np.array(False)
    factors = np.vstack([common[:4], common, np.exp(draws)])
    raised = np.vstack([np.repeat([0, 1, 0, 0], 4)[:, None] * np.ones(n), draws[::-1]]) > 0
    return factors, raised & multipliers


def _damped_inverse(jacobian: Array, damping: Array) -> Array:
    """(JᵀJ + damping I)⁻¹ Jᵀ, (n, m). It is huge but finite where J is singular."""
    m, n = jacobian.shape
    identity, tiny = jnp.eye(n, dtype=jacobian.dtype), 8 * jnp.finfo(jacobian.dtype).eps
    if m > n:
        q, r = _lapack.qr(jnp.vstack([jacobian, (jnp.sqrt(damping) + tiny) * identity]))
        return _linalg.solve(r, q[:m].T)
    left = jnp.where(damping > 0, jacobian.T, identity)
    return _linalg.solve(left @ jacobian + (damping + tiny) * identity, left)


def _condition(inverse: Array, magnitude: Array) -> Array:
    """The spectral radius of |J⁻¹| |J| times its eigenvector. No choice of units changes it.

    Bauer (1963), "Optimally scaled matrices".
    """

    def multiply(_: Array, vector: Array) -> Array:
        return jnp.abs(inverse) @ (magnitude @ (vector * _linalg.reciprocal(vector.max())))

    unread = magnitude.max(axis=0) == 0
    radius = lax.fori_loop(0, 3, multiply, jnp.ones(len(inverse), inverse.dtype))
    return jnp.where(unread, jnp.inf, radius)
