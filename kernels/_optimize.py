"""Classic minimisers that optax lacks. They work under `jit` and `vmap`, but not `grad`.

Heer and Maussner (2009), "Dynamic general equilibrium modeling", section 11.6.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import _lapack, _linalg
from ._iteration import iterate
from ._newton import SHORTEST_STEP
from ._trees import choose

Function = Callable[[Array], Array]
T = TypeVar("T")


class Minimum(NamedTuple):
    """Where a search ended, the objective there, and whether it met its stopping rule."""

    x: Array
    value: Array
    ok: Array


def golden_section(
    f: Function, low: ArrayLike, high: ArrayLike, *, iterations: int = 50
) -> Minimum:
    """The minimum of a scalar f with one trough in [`low`, `high`]. NaN counts as infinite.

    Each iteration costs one evaluation, and keeps 0.618 of the interval.
    """
    ratio = (math.sqrt(5) - 1) / 2

    def shrink(_: Array, carry: tuple) -> tuple:
        near, far, best, value = carry  # `best` lies nearer to the end `near`
        trial = near + ratio * (far - near)
        found = _or_infinity(f(trial))
        return choose(found < value, (best, far, trial, found), (trial, near, best, value))

    a, b = jnp.asarray(low, float), jnp.asarray(high, float)
    first = b - ratio * (b - a)
    *_, x, value = lax.fori_loop(0, iterations, shrink, (a, b, first, _or_infinity(f(first))))
    return Minimum(x, value, jnp.isfinite(value))


def gauss_newton(
    f: Function, x0: ArrayLike, *, tolerance: ArrayLike = 1e-7, max_iterations: ArrayLike = 100
) -> Minimum:
    """The x (n,) that minimises the sum of squares of f(x) (m,), by damped steps -J⁺ f.

    It stops when a full step would move no x[i] by more than `tolerance` (1 + |x[i]|).
    """

    def linearize(x: Array, _: None) -> tuple[Array, Array, None]:
        jacobian, residuals = jax.jacfwd(lambda x: (f(x),) * 2, has_aux=True)(x)
        return jacobian, residuals, None

    def settled(s: Descent[None]) -> Array:
        return is_short(s.tried, s.x, tolerance)

    def unfinished(s: Descent[None]) -> Array:
        return (s.share > SHORTEST_STEP) & ~(settled(s) & (s.share == 1))

    end = descend(linearize, jnp.asarray(x0, float), None, unfinished, max_iterations)
    return Minimum(end.x, end.cost, settled(end))


class Descent(NamedTuple, Generic[T]):
    """The last point accepted, with its sum of squares and the Gauss-Newton step from it."""

    x: Array
    carried: T
    cost: Array
    step: Array
    share: Array  # of the step, to try next
    tried: Array  # the full step along which the last trial lay; infinite for the start
    accepted: Array  # how many points, with the start


def descend(
    linearize: Callable[[Array, T], tuple[Array, Array, T]],
    x0: Array,
    carried: T,
    unfinished: Callable[[Descent[T]], Array],
    max_steps: ArrayLike,
    shrink: int = 2,
) -> Descent[T]:
    """Gauss-Newton steps from `x0`, each divided by `shrink` until the sum of squares falls.

    `linearize(x, carried)` gives the Jacobian, the residuals (m,) and what to carry to the next
    point, such as the start of an inner solve. It is traced once. NaN marks a point to avoid.
    `unfinished` must be false once the `share` is small enough.
    """

    def advance(s: Descent[T], count: Array) -> Descent[T]:
        x = jnp.where(count == 0, x0, s.x + s.share * s.step)
        jacobian, residuals, carried = linearize(x, s.carried)
        q, r = _lapack.qr(jacobian.reshape(len(residuals), -1))
        step, cost = -_linalg.solve(r, residuals @ q).reshape(x.shape), residuals @ residuals
        taken = Descent(x, carried, cost, step, one, s.step, s.accepted + 1)
        refused = s._replace(share=s.share / shrink, tried=s.step)
        return choose((cost <= s.cost) | (count == 0), taken, refused)

    def continues(s: Descent[T]) -> Array:
        hopeful = (s.accepted <= max_steps) & jnp.isfinite(s.step).all()
        return (s.accepted == 0) | (hopeful & unfinished(s))

    one, far = jnp.ones((), x0.dtype), jnp.full_like(x0, jnp.inf)
    first = Descent(x0, carried, one, far, one, far, jnp.zeros((), int))
    return iterate(advance, first, continues, math.inf)[0]


def is_short(step: Array, x: Array, tolerance: ArrayLike) -> Array:
    """Whether `step` moves no x[i] by more than `tolerance` (1 + |x[i]|)."""
    return (jnp.abs(step) <= tolerance * (1 + jnp.abs(x))).all()


def genetic_search(
    f: Function,
    key: Array,
    low: ArrayLike,
    high: ArrayLike,
    *,
    population: int = 200,
    generations: int = 200,
    selection: str = "universal",
) -> Minimum:
    """A global search for the minimum of f in the box from `low` to `high`, each (n,).

    Use it to start a local method. Parents are drawn by rank, children are blends of two parents,
    mutations shrink over time, and the best member always survives. NaN counts as infinite.

    Args:
        f: maps x (n,) to a number.
        key: a JAX random key.
        low: the box's lower corner.
        high: its upper corner.
        population: the members of a generation, which are evaluated side by side.
        generations: how many to breed.
        selection: "roulette" draws each parent apart, and "universal" all at even spacing.
    """
    if selection not in ("roulette", "universal"):
        raise ValueError(f"`selection` must be 'roulette' or 'universal', not {selection!r}.")
    floor, ceiling = jnp.broadcast_arrays(jnp.asarray(low, float), jnp.asarray(high, float))
    shape, ranks = (population, *floor.shape), jnp.arange(population)
    wheel = 1 - (1 - (ranks + 1) / population) ** 2  # the chance of this rank or a better one

    def ranked(members: Array) -> tuple[Array, Array]:
        values = _or_infinity(jax.vmap(f)(members))
        return members[jnp.argsort(values)], values.min()

    def breed(generation: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        members = carry[0]
        spin, pairing, genes = jax.random.split(jax.random.fold_in(key, generation + 1), 3)
        pointers = jax.random.uniform(spin, (population,))
        if selection == "universal":
            pointers = (pointers[0] + ranks) / population
        mothers = members[jnp.searchsorted(wheel, pointers)]
        fathers = jax.random.permutation(pairing, mothers)
        blend, chance, side, reach = jax.random.uniform(genes, (4, *shape))
        children = mothers + (2 * blend - 0.5) * (fathers - mothers)
        reach = 1 - reach ** ((1 - generation / generations) ** 2)
        children += (chance < 0.1) * reach * (jnp.where(side < 0.5, floor, ceiling) - children)
        return ranked(jnp.clip(children, floor, ceiling).at[0].set(members[0]))

    first = jax.random.uniform(jax.random.fold_in(key, 0), shape, float, floor, ceiling)
    members, value = lax.fori_loop(0, generations, breed, ranked(first))
    return Minimum(members[0], value, jnp.isfinite(value))


def _or_infinity(value: Array) -> Array:
    return jnp.where(jnp.isnan(value), jnp.inf, value)
