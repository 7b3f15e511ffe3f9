"""The decision rule of value iteration: tables on the grid, and what happens between its points."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _gradients, _implicit, _lagrange, _maximize, _trees

from ..._compile import compiled
from ..._declare.flat_bellman import FlatBellman
from ..._declare.signature import Problem, Setting, Signature
from ..._pytree import pytree, static
from ..._solution.rule import Rule, State
from ..._storage.stored import Entries, Stored
from .derivatives import kuhn_tucker, refusal
from .interpolated import make_programme
from .plan import Plan, entries, has_feedback, outside_entries
from .space import Space
from .stage import Result, Scalars, Situation, Stage, read

# Along one axis: the first node read, and curved and straight weights from there.
Axis = tuple[Array, Array, Array]
_MOST_BRANCHES = 256


def columns(plan: Plan) -> tuple[int, ...]:
    """The entries that the table holds. The others follow from them through `period`."""
    return plan.listed + plan.free + entries(plan.flat, ["value", *plan.flat.constraints.names])


def branches(plan: Plan) -> int:
    """How many combinations of discrete choices the rule compares between grid points."""
    count = math.prod(plan.shape(plan.discrete))
    return count if count <= _MOST_BRANCHES else 1


def solves_afresh(plan: Plan) -> bool:
    """Whether the free choices have kinks, which interpolation would smear."""
    return bool(plan.free and (plan.flat.constraints.size or plan.discrete))


@pytree
class GridRule(Rule):
    """Choices are interpolated between the grid's points, and the rest computed from them.

    Attributes:
        table: (*rows, *own, columns).
        ahead: (*rows, *own) coefficients of the continuation value, if the rule needs them to
            place a switch or a kink between two points.
        bounds: the domain.
        spline: (states, 1 + n_free), the value and choices that gave the market, if those are not
            the table's own.
    """

    kind: ClassVar[str] = "grid"
    plan: Plan = static()
    space: Space
    table: Array
    ahead: Array | None
    bounds: tuple[Array, Array]
    spline: Array | None
    discounted: bool = static()

    def __call__(self, state: State, setting: Setting) -> Array:
        y = self.decide(state, setting)
        return _implicit.forbid_gradient(y, refusal(self.plan)) if self.plan.listed else y

    def by_name(self, state: State, setting: Setting) -> dict[str, Array]:
        flat = self.plan.flat
        return self._guard(flat.named(self.decide(state, setting), flat.endogenous))

    def individual(
        self, state: State, aggregate_lags: dict[str, Array], setting: Setting
    ) -> dict[str, Array]:
        flat = self.plan.flat
        twins = {flat.canonical(name): x for name, x in aggregate_lags.items()}
        crowd = flat.lags.pack(flat.lags.unpack(state.lag) | twins)
        stage, situation, rows = self._locate(state, crowd, setting)
        own = flat.endogenous.unpack(
            self._complete(stage, situation, self._choose(stage, situation, rows))
        )
        market = flat.named(jnp.stack([situation.now[e] for e in range(flat.n_y)]), flat.endogenous)
        return self._guard(own | {name: market[name] for name in flat.aggregates})

    def individual_domain(self) -> tuple[Array, Array]:
        (low, high), states = self.bounds, self.plan.flat.states.tolist()
        for entry in self.plan.own:
            ends, place = self.space.points[entry][np.array([0, -1])], states.index(entry)
            low, high = low.at[place].set(ends[0]), high.at[place].set(ends[1])
        return low, high

    def domain(self) -> tuple[Array, Array]:
        return self.bounds

    def value(self, state: State, crowd: Array, setting: Setting) -> Array:
        """The value of an agent in `state`, when the aggregate lags are `crowd`."""
        decided = self._choose(*self._locate(state, crowd, setting), refine=False)
        return decided[entries(self.plan.flat, ["value"])[0]]

    def decide(self, state: State, setting: Setting, refine: bool = True) -> Array:
        """y (n_y,) where every agent is alike."""
        plan = self.plan
        stage, situation, rows = self._locate(state, state.lag, setting)
        feedback = has_feedback(plan.flat)
        decided = self._choose(stage, situation, rows, refine and not feedback)
        if feedback:
            # One agent may be indifferent among choices of which only the market's clears it.
            for entry in set(decided) - set(entries(plan.flat, ["value"])):
                x, grid = situation.now[entry], self.space.points.get(entry)
                decided[entry] = (
                    x if entry not in plan.listed else _nearest(jnp.asarray(grid), x)[1]
                )
        return self._complete(stage, situation, decided).astype(state.lag.dtype)

    def to_arrays(self) -> Entries:
        """Everything is named by a variable's label, such as "k[0]".

        A choice is "on_grid" or "free", and one of the agent's states "on_grid" or
        "interpolated". The rows of a table are the chains, then `shock_grids` and `outside_grids`
        in their order. Its other axes are `states`, in their order. A cubic axis of `continuation`
        holds each node's value followed by its slope.
        """
        plan, flat, space, label = self.plan, self.plan.flat, self.space, self.plan.label

        def by_label(which: Iterable[int], values: Iterable[Any]) -> Entries:
            return dict(zip(map(label, which), values, strict=True))

        choices, market = entries(flat, flat.choices), space.market
        if market is not None:
            market = market.T.reshape(-1, *plan.row_shape)
        return {
            "interpolation": "cubic" if plan.cubic else "linear",
            "choices": {label(e): "free" if e in plan.free else "on_grid" for e in choices},
            "states": {
                label(e): "on_grid" if e in plan.indexed else "interpolated" for e in plan.own
            },
            "grids": {label(e): space.points[e] for e, _ in plan.sizes},
            "shock_grids": by_label(flat.n_y + flat.exogenous.continuous, space.shock_grids),
            "outside_grids": by_label(plan.outside, space.outside_grids),
            "shock_values": space.z,
            "shock_transition": space.transition,
            "table": by_label(columns(plan), np.moveaxis(np.asarray(self.table), -1, 0)),
            "market": None if market is None else by_label(range(flat.n_y), market),
            "continuation": self.ahead,
            "discounted": self.discounted,
            "low": self.bounds[0],
            "high": self.bounds[1],
            "market_spline": self.spline,
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "GridRule":
        flat = problem.flat
        axes = flat.lags.size + flat.exogenous.layout.size
        low, high = stored.floats("low", axes), stored.floats("high", axes)
        stored = stored.in_precision_of("shock_transition")
        plan, space = _grids_from_arrays(stored, flat, setting)
        shape, ahead = plan.row_shape + plan.shape(plan.own), None
        table = [stored["table"].floats(plan.label(e), *shape) for e in columns(plan)]
        if flat.given or flat.aggregates:
            market = [stored["market"].floats(x, *plan.row_shape) for x in flat.endogenous.labels]
            space = space._replace(market=_side_by_side(market).reshape(-1, flat.n_y))
        if branches(plan) > 1 or solves_afresh(plan):
            fitted = [n * (2 if plan.cubic else 1) for n in plan.shape(plan.interpolated)]
            ahead = stored.floats(
                "continuation", *plan.row_shape, *plan.shape(plan.indexed), *fitted
            )
        spline = stored.floats("market_spline", None, None) if "market_spline" in stored else None
        discounted = stored.plain("discounted", bool)
        return cls(plan, space, _side_by_side(table), ahead, (low, high), spline, discounted)

    @classmethod
    def signature_of(cls, problem: Problem) -> Signature:
        return problem.flat

    def _guard(self, values: dict[str, Array]) -> dict[str, Array]:
        if not self.plan.listed:
            return values
        error = refusal(self.plan)
        return {
            name: (_gradients.first_order_only if name == "value" else _gradients.refuse_if_used)(
                x, error
            )
            for name, x in values.items()
        }

    def _locate(
        self, state: State, crowd: Array, setting: Setting
    ) -> tuple[Stage, Situation, list[Axis]]:
        """The agent's situation, with the market at the aggregate lags `crowd`, and its rows."""
        plan, flat, space = self.plan, self.plan.flat, self.space
        lag, crowd, z, setting = _trees.cast((state.lag, crowd, state.z, setting), self.table.dtype)
        place = {entry: i for i, entry in enumerate(flat.states.tolist())}
        outside = {entry: crowd[place[entry]] for entry in plan.outside}
        now = {flat.n_y + i: z[i] for i in range(len(z))}
        one = jnp.ones(1, z.dtype)
        rows = [(regime.astype(jnp.int32), one, one) for regime in state.regime]
        rows += map(_lagrange.weights, space.shock_grids, z[flat.exogenous.continuous])
        chained = entries(flat, flat.exogenous.chain_names)
        for entry, grid in zip(plan.outside, space.outside_grids, strict=True):
            rows.append(_lagrange.weights(grid, outside[entry], 2 if entry in chained else 4))
        if space.market is not None:
            block, curved, straight = _gather(space.market.reshape(*plan.row_shape, -1), rows)
            binding = block[:, np.array(entries(flat, flat.constraints.names), int)] > 1e-9
            now |= dict(enumerate(jnp.where(_alike(binding), curved, straight) @ block))
        own = {entry: lag[place[entry]] for entry in plan.own}
        return Stage(plan, space._replace(setting=setting)), Situation(own, outside, now), rows

    def _own_axis(self, entry: int, x: Array) -> Axis:
        grid, one = self.space.points[entry], jnp.ones(1, x.dtype)
        if entry in self.plan.discrete:
            return _nearest(grid, x)[0], one, one
        return _lagrange.weights(
            grid, x, 4 if self.plan.cubic and entry in self.plan.interpolated else 2
        )

    def _choose(
        self, stage: Stage, situation: Situation, rows: list[Axis], refine: bool = True
    ) -> Scalars:
        """The table's entries at one state."""
        plan, held = self.plan, columns(self.plan)
        axes = rows + [self._own_axis(entry, x) for entry, x in situation.own.items()]
        block, curved, straight = _gather(self.table, axes)
        discrete = np.array([held.index(entry) for entry in plan.discrete], int)
        binding = block[:, len(held) - plan.flat.constraints.size :] > 0
        smooth = _alike(block[:, discrete]) & _alike(binding)

        def on_branch(branch: Array) -> tuple[Array, Array]:
            """Interpolate among the nodes that make these discrete choices, if there are any."""
            shares = jnp.maximum(straight, 0) * (block[:, discrete] == branch).all(axis=1)
            present = shares.sum() > 0
            between = shares / jnp.where(present, shares.sum(), 1) if len(discrete) else straight
            row = (jnp.where(smooth, curved, between)[:, None] * block).sum(axis=0)
            return self._tidy(row.at[discrete].set(branch), block, straight), present

        def worth_of(row: Array) -> Array:
            result = stage.result(situation, dict(zip(held, row, strict=True)))
            slack = result.slack + stage.eps**0.5 * (
                1 + jnp.abs(row[: len(plan.listed + plan.free)]).max()
            )
            return stage.allowed(result.reward + self._later(stage, rows, result), slack)

        row, _ = on_branch(block[jnp.argmax(straight), discrete])
        if refine and branches(plan) > 1:
            grids = [self.space.points[entry] for entry in plan.discrete]
            every = jnp.stack(jnp.meshgrid(*grids), axis=-1).reshape(-1, len(grids))
            rivals, present = jax.vmap(on_branch)(every)
            worth = jnp.where(present, jax.vmap(worth_of)(rivals), -jnp.inf)
            row = jnp.where(worth.max() > -jnp.inf, rivals[jnp.argmax(worth)], row)
        if refine and solves_afresh(plan):
            args = self, stage.space, situation, rows, row
            if plan.cubic and not plan.listed:
                row = _gradients.lazily(_solve_afresh, _attach, args)[0]
            else:
                afresh = _solve_afresh(lax.stop_gradient(args))[0]
                row = jnp.where(smooth, row, afresh + (row - lax.stop_gradient(row)))
        return dict(zip(held, row, strict=True))

    def _tidy(self, row: Array, block: Array, straight: Array) -> Array:
        """Keep states on their grids, and a curve through steps within the steps on each side."""
        plan, tidied = self.plan, []
        for i, entry in enumerate(columns(plan)):
            x = row[i]
            if entry in plan.gridded:
                corners = jnp.where(straight != 0, block[:, i], jnp.nan)
                inside = _clip(x, jnp.nanmin(corners), jnp.nanmax(corners))
                x = jnp.where(straight.min() < 0, x, inside)
            if entry in self.space.points:
                x = _clip(x, self.space.points[entry][0], self.space.points[entry][-1])
            is_multiplier = i >= len(row) - plan.flat.constraints.size
            tidied.append(jnp.where(x < 0, 0.0, x) if is_multiplier else x)
        return jnp.stack(tidied)

    def _later(self, stage: Stage, rows: list[Axis], result: Result) -> Array:
        """The discounted continuation value, anywhere."""
        assert self.ahead is not None
        axes = rows + [self._own_axis(entry, result.now[entry]) for entry in self.plan.indexed]
        stencils = [axis[:2] for axis in axes] + stage.stencils(result.now)
        later = read(self.ahead[None], jnp.int32(0), stencils)
        return later if self.discounted else result.discount * later

    def _complete(self, stage: Stage, situation: Situation, decided: Scalars) -> Array:
        known = situation.now | stage.result(situation, decided).now
        return jnp.stack([known[entry] for entry in range(self.plan.flat.n_y)])


def _grids_from_arrays(stored: Stored, flat: FlatBellman, setting: Setting) -> tuple[Plan, Space]:
    """The roles and the grids that a file gives, whatever the defaults are today."""
    labels, outside = flat.variables.labels, outside_entries(flat)
    choices, states = entries(flat, flat.choices), entries(flat, flat.own_lags)
    if sorted(stored["states"].names) != sorted(labels[e] for e in states):
        raise stored.misfit("states", "does not list the agent's states")
    own = [labels.index(label) for label in stored["states"].names]
    roles = {e: stored["choices"].plain(labels[e], str, ("on_grid", "free")) for e in choices}
    for e in own:
        stored["states"].plain(
            labels[e], str, ["on_grid" if roles.get(e) == "on_grid" else "interpolated"]
        )
    indexed = tuple(e for e in own if roles.get(e) == "on_grid")
    listed = tuple(e for e in choices if roles[e] == "on_grid" and e not in own) + indexed

    gridded = [labels.index(label) for label in stored["grids"].names] + [*listed, *own]
    points = {e: stored["grids"].floats(labels[e], None) for e in dict.fromkeys(gridded)}
    shocks = [labels[flat.n_y + i] for i in flat.exogenous.continuous]
    shock_grids = tuple(stored["shock_grids"].floats(label, None) for label in shocks)
    outside_grids = tuple(stored["outside_grids"].floats(labels[e], None) for e in outside)
    plan = Plan(
        flat,
        stored.plain("interpolation", str, ("linear", "cubic")) == "cubic",
        outside,
        indexed,
        tuple(e for e in own if e not in indexed),
        listed,
        tuple(e for e in choices if roles[e] == "free"),
        tuple((e, len(grid)) for e, grid in points.items()),
        tuple(len(chain.values) for chain in setting.shocks.chains),
        tuple(map(len, shock_grids)),
        tuple(map(len, outside_grids)),
        None,
    )
    nodes = math.prod(plan.chain_sizes + plan.shock_sizes)
    z = stored.floats("shock_values", nodes, flat.exogenous.layout.size)
    transition = stored.floats("shock_transition", nodes, nodes)
    return plan, Space(None, points, shock_grids, outside_grids, z, transition)  # type: ignore[arg-type]


@compiled
def _side_by_side(columns: list[Array]) -> Array:
    return jnp.stack(columns, axis=-1)


def _programme(args: Any) -> tuple[Stage, _maximize.Programme]:
    rule, space, situation, rows, row = args
    stage, listed = Stage(rule.plan, space), dict(zip(rule.plan.listed, row, strict=False))

    def later(result: Result) -> Array:
        return rule._later(stage, rows, result)

    return stage, make_programme(stage, situation, listed, later, jnp.int32(0))


def _with_choices(plan: Plan, row: Array, found: Array) -> Array:
    """`row` with the free choices and multipliers in `found`. Gridded choices price their own."""
    first, n, m = len(plan.listed), len(plan.free), plan.flat.constraints.size
    row = row.at[first : first + n].set(found[:n])
    return row if plan.gridded else row.at[len(row) - m :].set(found[n : n + m])


def _solve_afresh(args: Any) -> tuple[Array, Array, Array]:
    """The row with its free choices at their best, those and the multipliers, and if it worked."""
    (stage, programme), row = _programme(args), args[-1]
    start = row[len(stage.plan.listed) :][: len(stage.plan.free)]
    best = _maximize.maximize(programme, start, stage.scale)
    found, ok = jnp.append(best.x, best.multipliers), best.ok & (best.value > -jnp.inf)
    return jnp.where(ok, _with_choices(stage.plan, row, found), row), found, ok


def _attach(args: Any, solved: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    _, found, ok = solved
    plan, n = args[0].plan, len(args[0].plan.free)

    def residual(u: Array, both: Any) -> Array:
        inner, active, ok = both
        return jnp.where(ok, kuhn_tucker(_programme(inner)[1], u, active)[1], u)

    found = _implicit.implicit(residual, found, (args, found[n:] > 0, ok))
    return jnp.where(ok, _with_choices(plan, args[-1], found), args[-1]), found, ok


def _gather(table: Array, axes: list[Axis]) -> tuple[Array, Array, Array]:
    """The nodes round a point (nodes, columns), with their curved and straight weights (nodes,)."""
    starts, sizes = [axis[0] for axis in axes], [len(axis[1]) for axis in axes]
    block = lax.dynamic_slice(table, [*starts, jnp.int32(0)], [*sizes, table.shape[-1]])
    curved = straight = jnp.ones(1, table.dtype)
    for axis in axes:
        curved, straight = jnp.outer(curved, axis[1]).ravel(), jnp.outer(straight, axis[2]).ravel()
    return block.reshape(-1, table.shape[-1]), curved, straight


def _alike(rows: Array) -> Array:
    return jnp.all(rows == rows[0])


def _nearest(grid: Array, x: Array) -> tuple[Array, Array]:
    """The index and the value of the point of `grid` nearest to `x`. NaN stays NaN."""
    start, _, straight = _lagrange.weights(grid, x, 2)
    index = start + jnp.argmax(straight).astype(jnp.int32)
    return index, grid[index] + 0 * x


def _clip(x: Array, low: Array, high: Array) -> Array:
    """Unlike `jnp.clip`, this keeps the whole derivative at the ends."""
    return jnp.where(x < low, low, jnp.where(x > high, high, x))
