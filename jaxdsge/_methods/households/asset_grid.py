"""Households placed on a grid of assets, which starts at the borrowing limit."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _dead_code

from ..._declare.flat_household import Date, FlatHousehold, Point
from ..._declare.general_household import GeneralHousehold, general_form
from ..._declare.views import check_names
from ..._errors import ModelError, as_floats, concrete, listing, unknown_name
from ..._pytree import narrow
from ..._types import ByName, Floats
from ..jumps import switch_points
from .block import HouseholdBlock
from .endogenous_grid import EndogenousGrid
from .general.block import GeneralBlock
from .policies import situation
from .saving import limits
from .value_search import ValueSearch

Points = Array | dict[str, Array] | None
BLOCKS: dict[str, type[HouseholdBlock]] = {b.solver: b for b in (EndogenousGrid, ValueSearch)}
# The default grid is even in log(a - limit + _PIVOT * size), up to _REACH * size above the limit.
# With infinite lives its last points spread out, to end _TAIL times further.
_PIVOT, _REACH, _TAIL = 0.05, 100.0, 10.0
_REACH_IN_A_LIFE = 60.0
LARGE_GRID = 400  # a user's grid of this many points repays a slower compilation


def block_for(flat: FlatHousehold, solver: str) -> type[HouseholdBlock]:
    """The kind of block that a method's `solver=` names."""
    if isinstance(flat, GeneralHousehold):
        return GeneralBlock
    return BLOCKS.get(solver, EndogenousGrid if flat.smooth else ValueSearch)


def form_on(flat: FlatHousehold, grid: Mapping[str, Floats] | None) -> FlatHousehold:
    """The household, with each choice that `grid` names, and that is no state, kept on its list."""
    guesses, general = flat._household._guesses, isinstance(flat, GeneralHousehold)
    states = flat.continuous if isinstance(flat, GeneralHousehold) else flat.states
    choices = [n for n, x in guesses.items() if n not in flat.discrete and not x.shape]
    for name in sorted(set(grid or ()) - {*states, *choices}):
        if not general:
            raise ModelError(f"`grid` names {name!r}, but the asset is {flat.asset!r}.")
        raise unknown_name(name, dict.fromkeys([*states, *choices]), "state or choice in `grid`:")
    listed = tuple(name for name in choices if name in (grid or ()) and name not in states)
    if not (general or listed):
        return flat
    if not grid and narrow(GeneralHousehold, flat).one_asset_form:
        return flat
    if missing := [name for name in states if name not in (grid or ())]:
        raise ModelError(
            f"`grid` must give the points of each continuous state, and lacks {listing(missing)}. "
            f'Pass method=jd.Stationary(grid={{"{missing[0]}": points, ...}}).'
        )
    return general_form(flat, listed)


def read_grid(grid: ByName | None) -> dict[str, Floats] | None:
    """Check a method's `grid=` as far as that needs no model."""
    if grid is None:
        return None
    arrays = {
        n: as_floats(x, f"The grid for {n!r}") for n, x in check_names(grid, "`grid`").items()
    }
    for name, points in arrays.items():
        if points.ndim != 1 or len(points) < 3:
            raise ModelError(f"The grid for {name!r} must be a list of at least three points.")
        known = concrete(points)
        if known is not None and not (np.isfinite(known).all() and (np.diff(known) > 0).all()):
            raise ModelError(f"The grid for {name!r} must be finite and strictly increasing.")
    return arrays


def asset_points(flat: FlatHousehold, grid: Mapping[str, Floats] | None) -> Points:
    """The user's points for the asset, or None for the default. For any states, all by name."""
    if isinstance(flat, GeneralHousehold):
        return {name: jnp.asarray(x) for name, x in (grid or {}).items()}
    if others := set(grid or ()) - {flat.asset}:
        raise ModelError(f"`grid` names {min(others)!r}, but the asset is {flat.asset!r}.")
    if not grid and not flat.limits.size and not flat.ages:
        raise ModelError(
            f"The household has no borrowing limit. Add a constraint on now.{flat.asset}, or pass "
            f'grid={{"{flat.asset}": points}}, whose first point is then the limit.'
        )
    return jnp.asarray(grid[flat.asset]) if grid else None


@partial(_dead_code.jit_pruned, static_argnums=(0,))
def borrowing_limit(flat: FlatHousehold, date: Date) -> Array:
    """The least that a household without assets may save, over all ages, states and options."""

    def lowest(age: Array, option: Array) -> Array:
        return limits(flat, jnp.zeros(1), situation(flat, date, age), option)[0].min()

    each = jax.vmap(jax.vmap(lowest, (None, 0)), (0, None))
    return each(flat.all_ages, jnp.asarray(flat.options)).min()


@partial(_dead_code.jit_pruned, static_argnums=(0,))
def _through_kinks(flat: FlatHousehold, grid: Array, date: Date) -> Array:
    """`grid`, with a point moved onto each level of wealth at which every reward has a kink.

    Households gather there, as at zero wealth when debt costs more than savings earn.
    """

    def kinks(age: Array, option: Array) -> Array:
        def in_state(shock: Array) -> Array:
            def reward(a: Array) -> Array:
                point = Point(a, a, shock, option, age, date)
                return flat.outcome(point, jnp.asarray(flat.within_guess)).reward

            return switch_points(reward, jnp.zeros(()))

        return jax.vmap(in_state)(flat.risk(date, age).values)

    each = jax.vmap(jax.vmap(kinks, (None, 0)), (0, None))
    found = each(flat.all_ages, jnp.asarray(flat.options))
    common = (found == found[0, 0, 0]).all(axis=(0, 1, 2))
    for kink in jnp.where(common, found[0, 0, 0], grid[0]):
        nearest = jnp.abs(grid - kink).argmin()
        inner = (nearest > 0) & (nearest < len(grid) - 1)
        grid = jnp.where(inner & (jnp.arange(len(grid)) == nearest), kink, grid)
    return grid


def place(
    block: type[HouseholdBlock], flat: FlatHousehold, points: Points, date: Date
) -> HouseholdBlock:
    """The households on their grid at this `date`.

    Given `points` that start within rounding of the limit are made to follow it, so that results
    have a derivative with respect to the limit.
    """
    if isinstance(points, dict):
        general = narrow(GeneralHousehold, flat)
        if not points and (plain := general.one_asset_form):
            points = {plain.asset: _points(plain, None, date, GeneralBlock.default_points)}
        return GeneralBlock.on(general, points)
    return block(_points(flat, points, date, block.default_points), flat)


def _points(flat: FlatHousehold, points: Array | None, date: Date, count: int) -> Array:
    """The grid for one asset: the given `points`, or else `count` of them."""
    limit = borrowing_limit(flat, date)
    if flat.ages:
        limit = jnp.where(limit > 0, 0.0, limit)
    if points is not None:
        near = jnp.abs(limit - points[0]) <= 1e-4 * (flat.scale + jnp.abs(points[0]))
        taper = lax.stop_gradient((points[-1] - points) / (points[-1] - points[0]))
        first = jnp.where(near, limit, points[0])
        return (points + (first - points[0]) * taper).at[0].set(first)
    limit = jnp.where(jnp.isfinite(limit), limit, -flat.scale)
    size = jnp.maximum(flat.scale, jnp.abs(limit))
    reach, tail = (_REACH_IN_A_LIFE, 1.0) if flat.ages else (_REACH, _TAIL)
    along = np.linspace(0, 1, count)
    shape = _PIVOT * ((1 + reach / _PIVOT) ** along * tail ** (along**16) - 1)
    grid = limit + size * shape
    return _through_kinks(flat, grid, date) if flat.kinked else grid
