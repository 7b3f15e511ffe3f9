"""The Euler errors of households in a stationary equilibrium."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxdsge.kernels import _interpolate

from .._compile import compiled
from .._declare.flat_household import Point
from .._errors import ModelError, blank_unless, check_known
from .._methods.domain import Interval
from .._solution.households import Households
from .._solution.solution import Solution
from .._solution.values import Values


def household_errors(
    solution: Solution, bounds: dict[str, Interval], key: Array, points: int
) -> Values:
    """{foc_a: (points,)}: the marginal benefit of saving over its marginal cost, less one.

    Households are drawn from the distribution, and moved off the grid or spread over `bounds`.
    Where a limit on saving binds, only a wish to move away from it is an error.
    """
    households = Households(solution)
    flat = households.flat
    if not households.stationary:
        raise ModelError(
            "The Euler errors of households are those of a stationary equilibrium. Solve by "
            "Stationary for them; under aggregate risk, judge the forecast errors."
        )
    if not households.have_one_asset:
        raise ModelError(
            "Euler errors need a household whose one state is an asset. Compare with a finer grid."
        )
    if flat.limits_read_assets:
        raise ModelError(
            f"A limit on saving depends on lag.{flat.asset}, so the Euler equation needs its "
            "multiplier, which the solution does not hold. Compare with a finer grid instead."
        )
    check_known(bounds, [flat.asset], "state of a household in `bounds`:")
    return _errors(solution, bounds.get(flat.asset), key, points)


@partial(compiled, static_argnums=3)
def _errors(solution: Solution, span: Interval | None, key: Array, points: int) -> Values:
    households = Households(solution)
    flat, grid, date, block = households.flat, households.grid, households.date, households.block
    shape = flat.ages or 1, len(flat.options), flat.n_e, len(grid)
    mass, savings = (households.distribution[name].reshape(shape) for name in ("mass", flat.asset))
    shares = households.policy.share.reshape(shape)

    def margins(age: Array, e: Array, held: Array) -> tuple[Point, Array, Array]:
        """A household's decision, and the slopes of its reward in assets held and saved."""
        cell, t = _interpolate.bracket(grid, held)
        share, saved = (
            (1 - t) * x[age, :, e, cell] + t * x[age, :, e, cell + 1] for x in (shares, savings)
        )
        option, shock = share.argmax(), flat.risk(date, age).values[e]
        point = Point(held, saved[option], shock, jnp.asarray(flat.options)[option], age, date)
        return point, *block.marginal_rewards(point)

    def error(age: Array, e: Array, held: Array) -> Array:
        point, _, on_a_next = margins(age, e, held)
        older = jnp.minimum(age + 1, shape[0] - 1)
        later = jax.vmap(lambda e: margins(older, e, point.a_next)[1])(jnp.arange(flat.n_e))
        odds = flat.risk(date, older).transition[e]
        discount = block.situation(date, age).discount[e]
        gap = discount * (odds @ jnp.where(odds > 0, later, 0.0)) / -on_a_next - 1
        low, high = flat.saving_limits(point)
        gap = jnp.where(point.a_next <= low + block.rounding, jnp.maximum(gap, 0.0), gap)
        gap = jnp.where(point.a_next >= high - block.rounding, jnp.minimum(gap, 0.0), gap)
        return jnp.where(discount > 0, gap, 0.0)  # those certain to die have no choice

    who, where = jax.random.split(key)
    mass = mass.sum(axis=1)
    drawn = jax.random.choice(who, mass.size, (points,), p=mass.ravel())
    age, e, cell = jnp.unravel_index(drawn, mass.shape)
    if span is None:
        cell = jnp.minimum(cell, len(grid) - 2)
        held = grid[cell] + jax.random.uniform(where, (points,)) * jnp.diff(grid)[cell]
    else:
        held = jnp.linspace(span[0], span[1], points)
    errors = blank_unless(solution.ok, jax.vmap(error)(age.astype(jnp.int32), e, held))
    return Values({f"foc_{flat.asset}": errors}, solution.status, ("point",))
