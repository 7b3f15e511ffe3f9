"""Where a reward has kinks and jumps, and whether a search has stepped over an isolated peak.

A comparison a < b, like max(a, b), |a| and sign(a), switches where its gap a - b is zero. The gaps
are read from the traced reward, and Newton's method finds their roots.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxdsge.kernels import _jaxprs, _newton

from .._checks import Check
from .._declare import dependence
from .._errors import Status

_JUMPS = {*dependence.COMPARISONS, "sign"}
_SWITCHES = _JUMPS | {"abs", "max", "min"}
_NEWTON_STEPS = 60  # each gains one of the 53 bits of a double root, as in i**2 > 0
# In units in the last place: a difference that counts as zero, and a step across a switch.
_ZERO, _ACROSS = 8, 256
_LEAST_JUMP = 0.01  # as a share of a peak's height. With less, the peak is a cusp.
NARROW = 0.25  # a peak is isolated if it ends within this share of a grid's cell
NARROW_WITHOUT_GRID = 1e-3  # or within this share of the choice's size

Reward = Callable[[Array], Array]
_Value = tuple[Array, bool]  # and whether x moves it


class Peak(NamedTuple):
    """Choices `point` (n,) at which the reward is higher by `jump` than on either side of them.

    It lies along the choice numbered `choice`, and is `missed` if it beats what was chosen.
    """

    missed: Array
    choice: Array
    point: Array
    jump: Array


class _Traced(NamedTuple):
    """A function of x as (its value, its gaps (m,)), and whether it may jump."""

    evaluate: Callable[[Array], tuple[Array, Array]]
    jumps: bool


def _difference(a: Array, b: Array) -> Array:
    """a - b, which is exactly zero if only rounding tells them apart."""
    rounding = _ZERO * jnp.finfo(jnp.result_type(a, b)).eps * jnp.abs(a)
    gap = jnp.where(jnp.isinf(a) & (a == b), 0, a - b)
    return gap - lax.stop_gradient(jnp.where(jnp.abs(gap) < rounding, gap, 0))


def _run(
    traced: core.ClosedJaxpr, inputs: Sequence[_Value], gaps: list[tuple[str, Array]]
) -> list[_Value]:
    """Evaluate `traced`, and append to `gaps` on the way."""

    def operation(step: core.JaxprEqn, pairs: list[_Value]) -> list[_Value]:
        name, moved = step.primitive.name, any(moves for _, moves in pairs)
        if moved and name == "jit" and step.params["name"] not in dependence.SMOOTH_INSIDE:
            return _run(step.params["jaxpr"], pairs, gaps)
        operands = [x for x, _ in pairs]
        results = _jaxprs.apply(step, operands)
        if moved and name in {"add", "sub", *_SWITCHES} and _jaxprs.is_float(step.invars[0]):
            a, b = (jnp.asarray(x, jnp.result_type(*operands)) for x in [*operands, 0][:2])
            gap = _difference(a, -b if name == "add" else b)
            if name in _SWITCHES:
                gaps.append((name, gap.ravel()))
            if name in dependence.COMPARISONS:
                results = [step.primitive.bind(gap, jnp.zeros_like(gap))]
            elif name not in _SWITCHES:
                results = [gap]
        return [(x, moved) for x in results]

    return _jaxprs.interpret(traced, inputs, lambda x: (x, False), operation)


def _trace(reward: Reward, x: Array) -> _Traced | None:
    """None if the `reward` is smooth wherever it is finite."""
    traced = jax.make_jaxpr(reward)(x)
    names: set[str] = set()
    if dependence.KINK not in dependence.sources(traced.jaxpr, [frozenset({dependence.SAVED})])[0]:
        return None

    @jax.jit
    def evaluate(x: Array) -> tuple[Array, Array]:
        gaps: list[tuple[str, Array]] = []
        ((value, _),) = _run(traced, [(x, True)], gaps)
        names.update(name for name, _ in gaps)
        return value, jnp.concatenate([jnp.zeros(0, x.dtype), *(g for _, g in gaps)], dtype=x.dtype)

    return _Traced(evaluate, bool(names & _JUMPS)) if evaluate.eval_shape(x)[1].size else None


def _roots(gaps: Callable[[Array], Array], start: Array) -> Array:
    """A root of each of the `gaps` (m,) of a number, or NaN where none is found."""

    def root(k: Array) -> Array:
        def gap(x: Array) -> Array:
            return gaps(x)[k]

        def step(x: Array, _: Array | None = None) -> Array:
            value, slope = jax.jvp(gap, (x,), (jnp.ones_like(x),))
            return -value / jnp.where(slope == 0, jnp.inf, slope)

        end = _newton.newton(gap, start, tolerance=0, max_iterations=_NEWTON_STEPS, direction=step)
        found = end.error <= jnp.finfo(start.dtype).eps ** 0.5 * jnp.abs(gap(start))
        x = jnp.where(found, lax.stop_gradient(end.x), start)
        return jnp.where(found, x + step(x), jnp.nan)  # whose last step carries the derivative

    return jax.vmap(root)(jnp.arange(jax.eval_shape(gaps, start).size))


def switch_points(reward: Reward, start: Array) -> Array:
    """(m,): where a `reward` of one number may have kinks or jumps. Some may be NaN."""
    traced = _trace(reward, start)
    return jnp.zeros(0) if traced is None else _roots(lambda x: traced.evaluate(x)[1], start)


def may_jump(reward: Reward, x: Array) -> bool:
    """Whether a comparison of what `x` moves can reach the `reward`. Only x's shape matters."""
    traced = _trace(reward, x)
    return traced is not None and traced.jumps


def upward_jumps(reward: Reward, start: Array) -> tuple[Array, Array]:
    """The largest rise (n,) of a `reward` that `may_jump` as each entry leaves `start`, and where.

    The rise is zero where there is none. A pole or a cusp is no jump.
    """
    traced = _trace(reward, start)
    assert traced is not None
    eps = jnp.finfo(start.dtype).eps

    def along(i: Array) -> tuple[Array, Array]:
        def at(x: Array) -> tuple[Array, Array]:
            return traced.evaluate(jnp.where(jnp.arange(len(start)) == i, x, start))

        def rise(root: Array) -> Array:
            outward = jnp.where(root < start[i], -1, 1)
            across = outward * _ACROSS * eps * (jnp.abs(root) + jnp.abs(start[i]))
            steps = across * jnp.array([-_ACROSS, -1, 0, 1])
            earlier, before, on, after = jax.vmap(at)(root + steps)[0]
            jump = jnp.fmax(on, after) - before
            level = jnp.abs(before - earlier) + eps**0.75 * jnp.abs(before)
            return jnp.where(level < _LEAST_JUMP * jump, jump, 0)

        roots = _roots(lambda x: at(x)[1], start[i])
        rises = jax.vmap(rise)(roots)
        return rises.max(), roots[rises.argmax()]

    return jax.vmap(along)(jnp.arange(len(start)))


def missed_peak(reward: Reward, later: Reward, chosen: Array, widths: Array) -> Peak:
    """An isolated peak along one of the choices, of a `reward` that `may_jump`.

    Args:
        reward, later: of the choices (n,). `later` is the discounted value of tomorrow, or -inf
            if they break a constraint.
        chosen: what a search for the maximum of their sum found.
        widths: (n,), the distance from a peak within which it must end.
    """
    traced = _trace(reward, chosen)
    assert traced is not None
    eps, best = jnp.finfo(chosen.dtype).eps, reward(chosen) + later(chosen)

    def along(i: Array) -> Peak:
        def at(x: Array) -> Array:
            return jnp.where(jnp.arange(len(chosen)) == i, x, chosen)

        def examine(root: Array) -> Peak:
            across = _ACROSS * eps * (jnp.abs(root) + widths[i])
            steps = [0 * across, -across, across, *(k * widths[i] for k in (-1, 1, -2, 2))]
            points = jax.vmap(at)(root + jnp.stack(steps))
            rewards, laters = jax.vmap(traced.evaluate)(points)[0], jax.vmap(later)(points)
            allowed = jnp.where(jnp.isfinite(rewards + laters), rewards, -jnp.inf)
            top = jnp.argmax(allowed[:3])
            jump = allowed[top] - jnp.where(jnp.isfinite(rewards), rewards, jnp.inf)[:3].min()
            # Extrapolated from each side, a jump at a threshold has no height.
            sides = jnp.where(allowed[5:] > -jnp.inf, 2 * allowed[3:5] - allowed[5:], allowed[3:5])
            height = allowed[top] - sides.max()
            isolated = (height > jump / 2) & (jump > _LEAST_JUMP * height)
            isolated &= jump > eps**0.75 * jnp.abs(allowed[top])
            better = allowed[top] + laters[top] > best + jump / 2
            return Peak(isolated & better, i, points[top], jump)

        return first_missed(
            jax.vmap(examine)(_roots(lambda x: traced.evaluate(at(x))[1], chosen[i]))
        )

    return first_missed(jax.vmap(along)(jnp.arange(len(chosen))))


def first_missed(peaks: Peak) -> Peak:
    """Among `peaks` with any leading axes, one that is missed if any is."""
    index = jnp.unravel_index(jnp.argmax(peaks.missed), peaks.missed.shape)
    return jax.tree.map(lambda x: x[index], peaks)


def peak_check(peak: Peak, names: Sequence[str], remedy: str) -> Check:
    """That this `peak` in the choices `names` is not missed. The `remedy` may hold {name}."""
    return Check(~peak.missed, Status.NOT_CONCAVE, partial(_explain, names, remedy), peak=peak)


def _explain(names: Sequence[str], remedy: str, peak: Peak) -> str:
    name, where = names[int(peak.choice)], np.asarray(peak.point)[peak.choice]
    return (
        f"The reward jumps by {peak.jump:.3g} on a narrow set of the continuous choice {name!r}, "
        f"as where a fixed cost is avoided. In one state now.{name} = {where:.6g} is better than "
        "what the search found, which steps over it. Make that a choice of its own, "
        f'"adjust": jd.Discrete([0, 1]), and charge the cost times now.adjust. '
        + remedy.format(name=name)
    )
