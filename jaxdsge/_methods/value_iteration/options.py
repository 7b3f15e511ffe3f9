"""From the method's options to the `Roles`: the user's grids, and the sizes left open."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from ..._declare.flat_bellman import FlatBellman
from ..._declare.layout import entry_labels
from ..._errors import ModelError, listing, unknown_name
from .roles import Roles, entries, has_feedback, outside_entries, shock_entries

# Default points along each state, by the number of continuous states.
_POINTS = {
    "gridded": (2001, 61, 15, 7),
    "costly": (2001, 25, 9, 5),
    "linear": (301, 51, 17, 9),
    "cubic": (61, 25, 11, 7),
}
LONE_SPLINE_POINTS = _POINTS["cubic"][0]
_AGGREGATE_POINTS = (25, 9, 5)
_SHOCK_NODES = (11, 7, 5)
# The most states that default sizes may give: on a grid, with interpolation, and in equilibrium.
_MOST_GRIDDED, _MOST_INTERPOLATED, _MOST_IN_EQUILIBRIUM = 2_000_000, 30_000, 12_000
# The same for the spline's coefficients that one look at every state reads.
_MOST_READ = 1_500_000
_SHARES = (1.0, 0.8, 0.6, 0.45, 0.3)  # of the default sizes, tried until the states are few


class Options(NamedTuple):
    """The fields of `ValueIteration`."""

    grid: Mapping[str, Array] | None
    shock_nodes: int | None
    interpolation: str | None
    search: str
    tolerance: float | None
    max_iterations: int | None
    dtype: DTypeLike | None
    mesh: Mesh | None


class Given(NamedTuple):
    """The user's grids by entry: for the agent's variables and shocks, and for aggregates."""

    own: dict[int, Array]
    aggregate: dict[int, Array]


def read_grids(flat: FlatBellman, grid: Mapping[str, Array | np.ndarray] | None) -> Given:
    """Sort a checked `grid` by entry. An array variable takes one grid, or one for each entry."""
    given = Given({}, {})
    continuous = [n for n in flat.exogenous.layout.names if n not in flat.exogenous.chain_names]
    agents = [n for n in dict.fromkeys((*flat.choices, *flat.own_lags)) if n not in flat.discrete]
    crowds = [n for n in (*flat.aggregates, *flat.given) if flat.canonical(n) in flat.lags]
    for key, points in (grid or {}).items():
        name = key if key in flat.shown else key.partition("[")[0]
        if name not in (*agents, *crowds, *continuous):
            raise _no_grid(flat, name, [*agents, *crowds, *continuous])
        shape, labels = flat.shape(name), entry_labels(name, flat.shape(name))
        spots = dict(zip(labels, entries(flat, [flat.canonical(name)]), strict=True))
        if key != name:
            if key not in spots:
                raise unknown_name(key, spots, "entry in `grid`:")
            shape, spots = (), {key: spots[key]}
        if points.shape[:-1] not in ((), shape):
            raise ModelError(
                f"The grid for {key!r} has shape {points.shape}, which does not fit a variable of "
                f"shape {shape}."
            )
        rows = [points] if points.ndim == 1 else points.reshape(-1, points.shape[-1])
        into = given.aggregate if name in crowds else given.own
        for i, (label, entry) in enumerate(spots.items()):
            if entry in into:
                raise ModelError(f"`grid` gives {label!r} twice.")
            into[entry] = jnp.asarray(rows[i % len(rows)])
    return given


def _no_grid(flat: FlatBellman, name: str, allowed: list[str]) -> ModelError:
    if name in flat.discrete:
        return ModelError(f"`grid` names {name!r}, a discrete choice, which has its own values.")
    if name in flat.exogenous.chain_names:
        return ModelError(f"`grid` names {name!r}, a Markov chain, which has its own states.")
    if name in flat.shown:
        return ModelError(
            f"`grid` names {name!r}, which is neither a state nor a choice. It can name: "
            f"{listing(allowed) or 'nothing'}."
        )
    return unknown_name(name, allowed, "name in `grid`:")


def assign_roles(
    flat: FlatBellman, given: Given, options: Options, chain_sizes: tuple[int, ...]
) -> Roles:
    """Assign the roles, and choose the sizes that the user left open."""
    roles = _roles(flat, given, options, chain_sizes, share=1.0)
    states = [entry for entry in roles.own if entry not in roles.discrete]
    unasked = options.interpolation is None and options.search == "auto"
    left_open = unasked and bool(roles.indexed) and not given.own.keys() & states
    # With several states, aggregates included, or several choices to solve for at each point, any
    # grid that could be searched would be too coarse to trust.
    several = len(states) > 1 or has_feedback(flat) or len(roles.free) > 1
    if left_open and (several or roles.states > _MOST_GRIDDED):
        options = options._replace(interpolation="cubic")
    most = _MOST_IN_EQUILIBRIUM if has_feedback(flat) else _MOST_INTERPOLATED
    for share in _SHARES:
        roles = _roles(flat, given, options, chain_sizes, share)
        light = roles.states <= min(most, _MOST_READ // 4 ** len(roles.interpolated))
        if light or not roles.cubic or not lacking(roles, given):
            break
    # Laws of motion among several states can carry the corners of any box far outside it.
    mixing = roles.laws and len(roles.interpolated) > 2 and not given.own.keys() & states
    smooth = flat.smooth and not (flat.constraints.size or roles.listed or has_feedback(flat))
    return dataclasses.replace(
        roles, polynomial=bool(unasked and mixing and smooth and roles.cubic)
    )


def _roles(
    flat: FlatBellman,
    given: Given,
    options: Options,
    chain_sizes: tuple[int, ...],
    share: float,
) -> Roles:
    """The roles in which each default size is cut to about `share` of itself."""
    interpolation = options.interpolation

    def default(table: tuple[int, ...], count: int, least: int = 5) -> int:
        return max(int(share * table[min(max(count, 1), len(table)) - 1]) | 1, least)

    choices, own = entries(flat, flat.choices), entries(flat, flat.own_lags)
    sizes = {entry: len(points) for entry, points in given.own.items() if entry < flat.n_y}
    sizes |= {entries(flat, [name])[0]: len(values) for name, values in flat.discrete.items()}
    discrete = entries(flat, flat.discrete)

    def is_listed(entry: int) -> bool:
        return entry in discrete or (interpolation is None if entry in own else entry in sizes)

    free = tuple(entry for entry in choices if not is_listed(entry))
    interpolated = tuple(entry for entry in own if entry in free or entry not in choices)
    # Without `interpolation` a law of motion still needs some: a spline if all is smooth.
    cubic = interpolation == "cubic" or (interpolation is None and bool(free) and not discrete)
    continuous = [entry for entry in own if entry not in discrete]
    crowd = [entry for entry in outside_entries(flat) if entry < flat.n_y]
    for entry in continuous:
        if entry in interpolated:
            kind = "cubic" if cubic else "linear"
        else:
            kind = "costly" if free or interpolated else "gridded"
        axes = len(continuous) + (len(crowd) if entry in interpolated else 0)
        sizes.setdefault(entry, default(_POINTS[kind], axes))
    indexed = sorted(set(own) - set(interpolated), key=lambda e: (e not in discrete, sizes[e], e))
    listed = [entry for entry in choices if is_listed(entry) and entry not in own] + indexed

    shocks = shock_entries(flat)
    # A fourth node makes the interpolation cubic, and its error several times smaller.
    usual = options.shock_nodes or default(_SHOCK_NODES, len(shocks), 4 if len(shocks) < 3 else 3)
    exogenous = {e: len(given.own[e]) if e in given.own else usual for e in shocks}
    for columns, size in zip(flat.exogenous.chains, chain_sizes, strict=True):
        exogenous |= dict.fromkeys((flat.n_y + columns).tolist(), size)

    def outside_size(entry: int) -> int:
        if entry in given.aggregate or entry in exogenous:
            return exogenous.get(entry) or len(given.aggregate[entry])
        most = default(_AGGREGATE_POINTS, len(crowd))
        return min(len(given.own[entry]), 2 * most - 1) if entry in given.own else most

    return Roles(
        flat,
        cubic,
        outside_entries(flat),
        tuple(indexed),
        interpolated,
        tuple(listed),
        free,
        tuple(sizes.items()),
        chain_sizes,
        tuple(exogenous[entry] for entry in shocks),
        tuple(map(outside_size, outside_entries(flat))),
    )


def lacking(roles: Roles, given: Given) -> list[int]:
    """The endogenous states whose range must come from the first-order solution."""
    states = [
        e for e in (*roles.own, *roles.outside) if e < roles.flat.n_y and e not in roles.discrete
    ]
    return [e for e in dict.fromkeys(states) if e not in given.own and e not in given.aggregate]
