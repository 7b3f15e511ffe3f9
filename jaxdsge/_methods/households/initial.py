"""The households of period -1, from a solution or from a distribution that a user wrote down."""

import json
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _interpolate, _natural_newton

from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date
from ..._declare.general_household import GeneralHousehold
from ..._declare.signature import Setting
from ..._declare.views import check_names
from ..._errors import ModelError, as_floats, concrete, listing, unknown_name
from ..._solution.solution import Solution
from ..._types import ByName, Floats
from .block import HouseholdBlock


def as_arrays(initial: Solution | ByName) -> dict[str, Floats]:
    """A solution's distribution, or a mapping, as a plain dict of arrays."""
    given = initial.distribution if isinstance(initial, Solution) else initial
    return {
        n: as_floats(x, f"{n!r} in `initial`") for n, x in check_names(given, "`initial`").items()
    }


def split(flat: FlatEconomy, initial: object) -> tuple[dict[str, Array], dict[str, object]]:
    """Check a mapping, and divide it into a distribution and the economy's own variables."""
    household, given = flat.household, check_names(initial, "`initial`")
    states = household.states
    limits = (
        [household.slacks]
        if isinstance(household, GeneralHousehold)
        else [household.limits, household.corners]
    )
    own = {"mass", "value", *(f"lag_{name}" for name in states), *household.shapes}
    own |= {name for layout in limits for name in layout.names}
    point = {name: x for name, x in given.items() if name not in own}
    for name in point:
        if name not in flat.shown and name not in flat.parameters.defaults:
            raise unknown_name(name, [*flat.shown.names, *sorted(own)], "name in `initial`:")
    if len(point) == len(given):
        return {}, point
    if missing := [name for name in ("mass", *states) if name not in given]:
        raise ModelError(
            f"A distribution in `initial` needs {listing(map(repr, missing))}: the shares of "
            "households, and the states that they chose in period -1, as "
            + json.dumps(dict.fromkeys(("mass", *states), "...")).replace('"..."', "...")
            + "."
        )
    named = {n: as_floats(x, f"{n!r} in `initial`") for n, x in given.items() if n in own}
    shape = named["mass"].shape
    for name, x in named.items():
        needed = shape + household.shapes.get(name, ())
        if x.ndim > len(needed) or any(
            a not in (1, b) for a, b in zip(x.shape[::-1], needed[::-1], strict=False)
        ):
            raise ModelError(f"In `initial`, 'mass' has shape {shape} but {name!r} has {x.shape}.")
    if household.ages and "age" not in named and shape[:1] != (household.ages,):
        raise ModelError(
            f"In `initial`, 'mass' has shape {shape}. Give each household's 'age', or make the "
            f"first axis run over the {household.ages} ages."
        )
    if (known := concrete((named["mass"], [named[name] for name in states]))) is not None:
        mass, saved = known
        if not (np.isfinite(mass).all() and (mass >= 0).all() and mass.sum() > 0):
            raise ModelError("'mass' in `initial` must be finite, not negative, and not all zero.")
        for name, x in zip(states, saved, strict=True):
            if not np.isfinite(x).all():
                raise ModelError(f"{name!r} in `initial` must be finite.")
    return named, point


def means(flat: FlatEconomy, named: Mapping[str, Array]) -> dict[str, Array]:
    """The aggregates that the distribution `named` determines."""
    weights = named["mass"] / (1.0 if flat.household.counted else named["mass"].sum())
    return {
        total: jnp.tensordot(
            weights,
            jnp.broadcast_to(named[own], weights.shape + flat.totals.shapes[total]),
            weights.ndim,
        )
        for total, own in flat.aggregates.items()
        if own in named
    }


def end_mass_of(
    households: HouseholdBlock, date: Date, named: Mapping[str, Array], typical: Array
) -> tuple[Array, Array, Array]:
    """The `end_mass` of the distribution `named`, the share off the grid, and if it is valid.

    A household's state is found from its idiosyncratic variables, or else from its place along
    the last axis but one. With neither, states are shared out as in the `typical` one.
    """
    flat, grid = households.flat, households.grid
    mass = named["mass"] / named["mass"].sum()
    shape, ages = mass.shape, flat.ages or 1
    saved = jnp.broadcast_to(named[flat.asset], shape).ravel()
    age, valid = jnp.zeros(mass.size, jnp.int32), (mass >= 0).all() & jnp.isfinite(saved).all()
    if flat.ages:
        asked = jnp.broadcast_to(named.get("age", np.indices(shape)[0]), shape).ravel()
        age = jnp.clip(jnp.round(asked), 0, ages - 1).astype(jnp.int32)
        valid &= (age == asked).all()
    risks = jax.vmap(flat.risk, (None, 0))(date, flat.all_ages)
    placed = len(shape) > 1 + ("age" not in named and bool(flat.ages)) and shape[-2] == flat.n_e
    stated = [name for name in flat.shocks.names if name in named]
    shares = typical.reshape(ages, flat.n_e, -1).sum(axis=2)
    if flat.ages:
        shares = jnp.roll(shares, -1, axis=0).at[-1].set(1.0)
    fits = jnp.ones((mass.size, flat.n_e), bool)
    by_value = stated and not (placed and f"lag_{flat.asset}" in named)
    if by_value:
        columns = [jnp.broadcast_to(named[n], shape + flat.shocks.shapes[n]) for n in stated]
        asked = jnp.hstack([x.reshape(mass.size, -1) for x in columns])
        values = risks.values[age][..., flat.shocks.indices(stated)]
        distance = jnp.abs(values - asked[:, None]).max(axis=2)
        fits = distance <= distance.min(axis=1, keepdims=True) + 1e-12
        valid &= (distance.min(axis=1) <= 1e-3 * jnp.abs(values).max()).all()
    if placed:
        there = jnp.indices(shape)[-2].reshape(-1, 1) == jnp.arange(flat.n_e)
        agrees = (fits & there).any(axis=1, keepdims=True) if by_value else True
        fits = jnp.where(agrees, there, fits)
    weights = fits * (shares[age] + 1e-100)
    weights = mass.reshape(-1, 1) * (weights / weights.sum(axis=1, keepdims=True))

    inside = jnp.where(saved < grid[0], grid[0], jnp.where(saved > grid[-1], grid[-1], saved))
    cell, t = _interpolate.bracket(grid, inside)
    end_mass = jnp.zeros((ages, len(grid), flat.n_e))
    end_mass = end_mass.at[age, cell].add((1 - t)[:, None] * weights)
    end_mass = jnp.swapaxes(end_mass.at[age, cell + 1].add(t[:, None] * weights), 1, 2)
    off_grid = mass.ravel() @ (jnp.abs(saved - inside) > 1e-8 * flat.scale)
    if not flat.demography:
        return end_mass[0], off_grid, valid
    alive = end_mass / end_mass[0].sum() * flat.demography.survival(date.params)[:, None, None]
    return jnp.roll(alive, 1, axis=0), off_grid, valid & (end_mass[0].sum() > 0)


def wealth_name(flat: FlatEconomy) -> str | None:
    """The aggregate that is the households' mean asset, if there is one."""
    names = [name for name, own in flat.aggregates.items() if own == flat.household.asset]
    return max(names, key=flat.lags.__contains__, default=None)


def claims(flat: FlatEconomy, but: Collection[str] = ()) -> list[str]:
    """The variables whose lag is read, other than wealth and `but`: what wealth may be made of."""
    read = set(flat.lags.names) - {wealth_name(flat), *but}
    return [name for name in flat.endogenous.names if name in read]


def balanced(
    flat: FlatEconomy, setting: Setting, x: Array, free: Collection[str]
) -> tuple[Array, Array]:
    """x with one of the variables `free` moved so that the asset market clears, and whether it is
    clear which one.

    The asset market is an equation without lags, leads or shocks that ties wealth to a state, such
    as A = K + B. Without one, x stays.
    """
    wealth, index = wealth_name(flat), flat.variables.indices
    if wealth is None or not free or not claims(flat):
        return x, jnp.array(True)
    rest, places = setting.steady, index(free)
    lag = rest[flat.states]
    slopes = jax.jacfwd(flat.perfect_foresight_residuals, (0, 1, 2))(
        *lax.stop_gradient((lag, rest, rest, setting))
    )
    on_lag, on_now, on_next = (slope != 0 for slope in slopes)
    ties = on_now[:, index([wealth])[0]] & on_now[:, index(claims(flat))].any(axis=1)
    ties &= ~on_lag.any(axis=1) & ~on_next.any(axis=1) & ~on_now[:, flat.n_y :].any(axis=1)
    row = jnp.argmax(ties)
    direction = jnp.zeros_like(x).at[places].set(on_now[row, places] & ties.any())
    single = direction.sum() == 1

    def gap(moved: Array, args: tuple) -> Array:
        x, direction, row, setting = args
        rest = setting.steady
        return flat.perfect_foresight_residuals(
            rest[flat.states], x + moved * direction, rest, setting
        )[row]

    args, size = (x, direction, row, setting), jnp.abs(slopes[1][row] * rest).sum()
    unmoved, scale = jnp.zeros((), x.dtype), flat.household.scale + jnp.abs(x) @ direction
    moved, found = _natural_newton.scalar_root(gap, unmoved, args, scale)
    moved = jnp.where(single, jnp.where(found, moved, jnp.nan), 0.0).astype(x.dtype)
    holds = jnp.abs(gap(unmoved, args)) <= 1e-6 * size
    return x + moved * direction, holds | (direction.sum() <= 1)


def wealth_behind(flat: FlatEconomy, setting: Setting, x: Array, wealth: str) -> Array:
    """The households' wealth at the states in x: a state itself, or what it is made of."""
    return flat.named(balanced(flat, setting, x, [wealth] * (wealth not in flat.lags))[0])[wealth]


def pivot(households: HouseholdBlock) -> Array | float:
    """The assets that stay as they are when mean wealth moves: the limit, or zero in a life."""
    return 0.0 if households.flat.ages else households.grid[0]


def with_mean(households: HouseholdBlock, assets: Array, old: Array, new: Array) -> Array:
    """`assets`, stretched from the `pivot` so that their mean goes from `old` to `new`."""
    fixed = pivot(households)
    room = jnp.where(old == fixed, jnp.inf, old - fixed)
    return assets + (assets - fixed) * (new - old) / room
