"""The part that each variable plays in value iteration, and the size of its grid.

Everything here is static. An entry is an index into the model's vector x.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from ..._declare.flat_bellman import FlatBellman
from ..._declare.layout import entry_labels
from ..._errors import ModelError, listing, unknown_name
from ..._pytree import replace

if TYPE_CHECKING:
    from .method import ValueIteration

# Default points along each state, by the number of continuous states.
_POINTS = {
    "gridded": (2001, 61, 15, 7),
    "costly": (2001, 25, 9, 5),
    "linear": (301, 51, 17, 9),
    "cubic": (61, 25, 11, 7),
}
_AGGREGATE_POINTS = (25, 9, 5)
_SHOCK_NODES = (11, 7, 5)
# The most states that default sizes may give: on a grid, with interpolation, and in equilibrium.
_MOST_GRIDDED, _MOST_INTERPOLATED, _MOST_IN_EQUILIBRIUM = 2_000_000, 30_000, 12_000
# The same for the spline's coefficients that one look at every state reads.
_MOST_READ = 1_500_000


class Given(NamedTuple):
    """The user's grids by entry: for the agent's variables and shocks, and for aggregates."""

    own: dict[int, Array]
    aggregate: dict[int, Array]


@dataclasses.dataclass(frozen=True)
class Plan:
    """Value tables have the axes (chains, continuous shocks, outside, indexed, interpolated).

    The first three groups make the rows, and the last two the agent's own state.

    Attributes:
        cubic: whether the value is a spline along the interpolated axes, or linear.
        outside: lags that the agent cannot move: of shocks, and the aggregate state.
        indexed: own states that are listed choices.
        interpolated: own states that are free choices or follow a law of motion.
        listed: choices made from a list, ending with `indexed`. An option picks one of each.
        free: continuous choices, found by Newton's method.
        sizes: the number of points of each entry of `indexed`, `interpolated` and `listed`.
        shock_sizes, outside_sizes: the same for the continuous shocks and for `outside`.
        chain_sizes: the number of states of each Markov chain.
        mesh: the devices that share the work at each state, if several.
    """

    flat: FlatBellman
    cubic: bool
    outside: tuple[int, ...]
    indexed: tuple[int, ...]
    interpolated: tuple[int, ...]
    listed: tuple[int, ...]
    free: tuple[int, ...]
    sizes: tuple[tuple[int, int], ...]
    chain_sizes: tuple[int, ...]
    shock_sizes: tuple[int, ...]
    outside_sizes: tuple[int, ...]
    mesh: Mesh | None

    def shape(self, entries: Iterable[int]) -> tuple[int, ...]:
        """The number of points of each of the agent's `entries`."""
        return tuple(dict(self.sizes)[entry] for entry in entries)

    @property
    def own(self) -> tuple[int, ...]:
        return self.indexed + self.interpolated

    @property
    def row_shape(self) -> tuple[int, ...]:
        return self.chain_sizes + self.shock_sizes + self.outside_sizes

    @property
    def table(self) -> tuple[int, int]:
        """The shape (rows, own) of the value."""
        return math.prod(self.row_shape), math.prod(self.shape(self.own))

    @property
    def states(self) -> int:
        return math.prod(self.table)

    @property
    def options(self) -> int:
        return math.prod(self.shape(self.listed))

    @property
    def discrete(self) -> tuple[int, ...]:
        return entries(self.flat, self.flat.discrete)

    @property
    def gridded(self) -> tuple[int, ...]:
        """The listed choices that stand for continuous ones."""
        return tuple(entry for entry in self.listed if entry not in self.discrete)

    @property
    def laws(self) -> tuple[int, ...]:
        return tuple(entry for entry in self.interpolated if entry not in self.free)

    @property
    def cost(self) -> int:
        """Roughly what one reward costs, against a plain formula."""
        return 32 * len(self.free) or 1

    def label(self, entry: int) -> str:
        return self.flat.variables.labels[entry]

    def outside_label(self, entry: int) -> str:
        """The name of an outside state: "K" where the agent's own is "k"."""
        name, bracket, rest = self.label(entry).partition("[")
        aggregates = {little: big for big, little in self.flat.aggregates.items()}
        return aggregates.get(name, name) + bracket + rest


def entries(flat: FlatBellman, names: Iterable[str]) -> tuple[int, ...]:
    """Where the named variables lie in x."""
    return tuple(flat.variables.indices(names).tolist())


def has_feedback(flat: FlatBellman) -> bool:
    """Whether what the agent takes as given depends on what all agents choose."""
    read = flat.market.reads.anywhere() if flat.market else set()
    theirs = {*flat.choices, *flat.outputs, *flat.constraints.names}
    return bool(flat.aggregates) or bool(read & theirs)


def outside_entries(flat: FlatBellman) -> tuple[int, ...]:
    """The lags that the agent cannot move. With feedback, its own have an aggregate twin."""
    own = () if has_feedback(flat) else entries(flat, flat.own_lags)
    return tuple(entry for entry in flat.states.tolist() if entry not in own)


def read_grids(flat: FlatBellman, grid: Mapping[str, Array] | None) -> Given:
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
        rows = points.reshape(-1, points.shape[-1])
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


def make_plan(
    flat: FlatBellman, given: Given, method: "ValueIteration", chain_sizes: tuple[int, ...]
) -> Plan:
    """Assign the roles, and choose the sizes that the user left open."""
    plan = _plan(flat, given, method, chain_sizes, share=1.0)
    states = [entry for entry in plan.own if entry not in plan.discrete]
    left_open = method.interpolation is None and method.search == "auto"
    left_open &= bool(plan.indexed) and not given.own.keys() & states
    # With several states, aggregates included, or several choices to solve for at each point, any
    # grid that could be searched would be too coarse to trust.
    several = len(states) > 1 or has_feedback(flat) or len(plan.free) > 1
    if left_open and (several or plan.states > _MOST_GRIDDED):
        method = replace(method, interpolation="cubic")
    most = _MOST_IN_EQUILIBRIUM if has_feedback(flat) else _MOST_INTERPOLATED
    for share in (1.0, 0.8, 0.6, 0.45, 0.3):
        plan = _plan(flat, given, method, chain_sizes, share)
        light = plan.states <= min(most, _MOST_READ // 4 ** len(plan.interpolated))
        if light or not plan.cubic or not lacking(plan, given):
            break
    return plan


def _plan(
    flat: FlatBellman,
    given: Given,
    method: "ValueIteration",
    chain_sizes: tuple[int, ...],
    share: float,
) -> Plan:
    """The plan in which each default size is cut to about `share` of itself."""
    interpolation = method.interpolation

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

    shocks = (flat.n_y + flat.exogenous.continuous).tolist()
    usual = method.shock_nodes or default(_SHOCK_NODES, len(shocks), 3)
    exogenous = {e: len(given.own[e]) if e in given.own else usual for e in shocks}
    for columns, size in zip(flat.exogenous.chains, chain_sizes, strict=True):
        exogenous |= dict.fromkeys((flat.n_y + columns).tolist(), size)

    def outside_size(entry: int) -> int:
        if entry in given.aggregate or entry in exogenous:
            return exogenous.get(entry) or len(given.aggregate[entry])
        most = default(_AGGREGATE_POINTS, len(crowd))
        return min(len(given.own[entry]), 2 * most - 1) if entry in given.own else most

    return Plan(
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
        method.mesh,
    )


def lacking(plan: Plan, given: Given) -> list[int]:
    """The endogenous states whose range must come from the first-order solution."""
    states = [e for e in (*plan.own, *plan.outside) if e < plan.flat.n_y and e not in plan.discrete]
    return [e for e in dict.fromkeys(states) if e not in given.own and e not in given.aggregate]
