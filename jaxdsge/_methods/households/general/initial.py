"""The households of period -1, carried to the start of period 0."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _indexing

from ...._declare.flat_household import Date
from ...._declare.general_period import EXITS
from .block import GeneralBlock


class Inherited(NamedTuple):
    """An `end_mass`, the share (k,) that lay beyond each grid, and whether the rest made sense."""

    end_mass: Array
    off_grid: Array
    valid: Array


def end_mass_of(households: GeneralBlock, date: Date, named: Mapping[str, Array]) -> Inherited:
    """Where the distribution `named` stands at the end of its `date`.

    A household's idiosyncratic state is its place in a solution's distribution, or else is found
    from the variables that are given. What they leave open is shared out as for newcomers.
    """
    flat, shape = households.flat, named["mass"].shape
    ages, n_chains = flat.ages or 1, households.axes[0]
    mass = jnp.ravel(named["mass"] / (1.0 if flat.counted else named["mass"].sum()))
    rows = {
        name: jnp.broadcast_to(named[name], shape + own).reshape(-1, *own)
        for name, own in flat.shapes.items()
        if name in named
    }
    age, valid = jnp.zeros(len(mass), jnp.int32), (mass >= 0).all()
    if flat.ages:
        asked = rows.get("age", np.indices(shape)[0].ravel())
        age = jnp.clip(jnp.round(asked), 0, ages - 1).astype(jnp.int32)
        valid &= (age == asked).all()

    axis = len(shape) - len(households.axes)
    if "value" in named and axis >= 0 and shape[axis] == n_chains:
        chain = jnp.asarray(np.indices(shape, np.int32)[axis].ravel())
    else:
        risks = jax.vmap(flat.risk, (None, 0))(date, flat.all_ages)
        distance, size = jnp.zeros((len(mass), n_chains)), jnp.abs(risks.values).max(initial=0.0)
        for name, values in flat.named_shocks(risks.values)[0].items():
            if name in rows:
                gaps = jnp.abs(values[age] - rows[name][:, None]).reshape(*distance.shape, -1)
                distance = jnp.maximum(distance, gaps.max(axis=2))
        nearest = distance.min(axis=1, keepdims=True)
        valid &= (nearest <= 1e-3 * size).all()
        weights = (distance <= nearest + 1e-12) * (risks.initial[age] + 1e-100)
        chain = jnp.tile(_indexing.arange(n_chains), len(mass))
        mass = (mass[:, None] * weights / weights.sum(axis=1, keepdims=True)).ravel()
        age, rows = jax.tree.map(lambda x: jnp.repeat(x, n_chains, axis=0), (age, rows))

    e, own = jnp.divmod(chain, flat.n_own)
    states = jnp.array([rows[name] for name in flat.states], float)
    states = states.reshape(len(flat.states), len(mass)).T
    staying = mass * (1 - rows.get(EXITS, 0.0))
    moves = jax.vmap(flat.moves, (None, 0, 0, 0))(date, age, rows, own)[0]
    moves = jnp.where(mass[:, None] > 0, moves, 0.0)
    end_mass = households.placed(states, staying[:, None] * moves, age * flat.n_e + e, ages)
    astray = staying
    if flat.demography:
        survival, born = flat.demography.survival(date.params), (mass * (age == 0)).sum()
        end_mass = end_mass.reshape(ages, flat.n_e, -1) * survival[:, None, None]
        end_mass = jnp.roll(end_mass if flat.counted else end_mass / born, 1, axis=0)
        astray, valid = staying * survival[age], valid & (flat.counted | (born > 0))
    astray = astray @ households.off_grid(states) / mass.sum()
    valid &= jnp.isfinite(states).all() & ~astray[: len(flat.lasting)].any()
    return Inherited(end_mass, astray[len(flat.lasting) :], valid)
