"""The decision rule of value iteration: tables on the grid, and what happens between its points."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _gradients, _implicit, _maximize, _trees

from ..._declare.flat_bellman import FlatBellman
from ..._declare.signature import Problem, Setting, Signature
from ..._pytree import narrow, pytree, static
from ..._solution.ergodic import LagGrid
from ..._solution.rule import State
from ..._storage.stored import Entries, Stored
from .continuation import clip
from .continuous_choices import make_programme
from .derivatives import kuhn_tucker, refusal
from .grids import Grids
from .induction.choice_order import ChoiceOrder
from .induction.expectations import Expectations
from .induction.menu import Tabulated
from .induction.rule import InductionRule
from .interpolants import next_stencils, read
from .locate import Axis, alike, gather, lag_grids, locate, nearest, own_axis
from .period_return import AgentState, Payoff, PeriodReturn, Scalars
from .queries import ChoosingRule
from .roles import Roles, entries, has_feedback
from .stored_grids import by_label, grids_from_arrays, grids_to_arrays, side_by_side

_MOST_COMPARED = 256  # combinations of discrete choices, each of which costs a reward


def branches(roles: Roles) -> int:
    """How many combinations of discrete choices the rule compares between grid points."""
    count = math.prod(roles.shape(roles.discrete))
    return count if count <= _MOST_COMPARED else 1


def solves_afresh(roles: Roles) -> bool:
    """Whether the free choices have kinks, which interpolation would smear."""
    return bool(roles.free and (roles.flat.constraints.size or roles.discrete))


def needs_continuation(roles: Roles) -> bool:
    """Whether the rule compares values to place a switch or a kink between two points."""
    return branches(roles) > 1 or solves_afresh(roles)


@pytree
class GridRule(ChoosingRule):
    """Choices are interpolated between the grid's points, and the rest computed from them.

    Attributes:
        table: (*rows, *own, columns).
        continuation: (*rows, *own) coefficients of the continuation value, if the rule needs them
            to place a switch or a kink between two points.
        bounds: the domain.
        spline: (states, 1 + n_free), the value and choices that gave the market, if those are not
            the table's own.
        jumps: whether the reward may jump in a gridded choice, as at a fixed cost.
    """

    kind: ClassVar[str] = "grid"
    roles: Roles = static()
    grids: Grids
    table: Array
    continuation: Array | None
    bounds: tuple[Array, Array]
    spline: Array | None
    discounted: bool = static()
    jumps: bool = static(default=False)

    def __call__(self, state: State, setting: Setting) -> Array:
        y = self.decide(state, setting)
        return _implicit.forbid_gradient(y, refusal(self.roles)) if self.roles.listed else y

    def by_name(self, state: State, setting: Setting) -> dict[str, Array]:
        flat = self.roles.flat
        return self._guard(flat.named(self.decide(state, setting), flat.endogenous))

    def given_choices(
        self, state: State, choices: Mapping[str, Array], setting: Setting
    ) -> dict[str, Array]:
        return self._comparing_options(setting).given_choices(state, choices, setting)

    def chances(
        self, state: State, choices: Mapping[str, Array], setting: Setting
    ) -> dict[str, Array]:
        if choices:
            return self._comparing_options(setting).chances(state, choices, setting)
        flat = self.roles.flat
        made = flat.named(self.decide(state, setting), flat.endogenous)
        taken = {name: jnp.abs(x - made[name]).argmin() for name, x in flat.discrete.items()}
        return self._guard(
            {n: jax.nn.one_hot(i, len(flat.discrete[n])) + 0 * made[n] for n, i in taken.items()}
        )

    def lag_grids(self) -> list[LagGrid]:
        return lag_grids(self.roles, self.grids)

    def individual(
        self, state: State, aggregate_lags: dict[str, Array], setting: Setting
    ) -> dict[str, Array]:
        flat = self.roles.flat
        twins = {flat.canonical(name): x for name, x in aggregate_lags.items()}
        crowd = flat.lags.pack(flat.lags.unpack(state.lag) | twins)
        period, known, rows = self._locate(state, crowd, setting)
        own = flat.endogenous.unpack(
            self._complete(period, known, self._choose(period, known, rows))
        )
        market = flat.named(jnp.stack([known.now[e] for e in range(flat.n_y)]), flat.endogenous)
        return self._guard(own | {name: market[name] for name in flat.aggregates})

    def individual_domain(self) -> tuple[Array, Array]:
        (low, high), states = self.bounds, self.roles.flat.states.tolist()
        for entry in self.roles.own:
            ends, place = self.grids.points[entry][np.array([0, -1])], states.index(entry)
            low, high = low.at[place].set(ends[0]), high.at[place].set(ends[1])
        return low, high

    def domain(self) -> tuple[Array, Array]:
        return self.bounds

    def value(self, state: State, crowd: Array, setting: Setting) -> Array:
        """The value of an agent in `state`, when the aggregate lags are `crowd`."""
        decided = self._choose(*self._locate(state, crowd, setting), refine=False)
        return decided[entries(self.roles.flat, ["value"])[0]]

    def decide(self, state: State, setting: Setting, refine: bool = True) -> Array:
        """y (n_y,) where every agent is alike."""
        roles = self.roles
        period, known, rows = self._locate(state, state.lag, setting)
        feedback = has_feedback(roles.flat)
        decided = self._choose(period, known, rows, refine and not feedback)
        if feedback:
            # One agent may be indifferent among choices of which only the market's clears it.
            for entry in set(decided) - set(entries(roles.flat, ["value"])):
                x, grid = known.now[entry], self.grids.points.get(entry)
                decided[entry] = (
                    x if entry not in roles.listed else nearest(jnp.asarray(grid), x)[1]
                )
        return self._complete(period, known, decided).astype(state.lag.dtype)

    def to_arrays(self) -> Entries:
        """A table's rows are the chains, then `shock_grids` and `outside_grids` in their order.

        Its other axes are `states`, in their order. A cubic axis of `continuation` holds each
        node's value followed by its slope.
        """
        roles = self.roles
        return {
            **grids_to_arrays(roles, self.grids),
            "table": by_label(roles, roles.columns, np.moveaxis(np.asarray(self.table), -1, 0)),
            "continuation": self.continuation,
            "discounted": self.discounted,
            "jumps": self.jumps,
            "low": self.bounds[0],
            "high": self.bounds[1],
            "market_spline": self.spline,
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "GridRule":
        flat = narrow(FlatBellman, problem.flat)
        axes = flat.lags.size + flat.exogenous.layout.size
        low, high = stored.floats("low", axes), stored.floats("high", axes)
        stored = stored.in_precision_of("shock_transition")
        roles, grids = grids_from_arrays(stored, flat, setting)
        shape, continuation = roles.row_shape + roles.shape(roles.own), None
        table = [stored["table"].floats(roles.label(e), *shape) for e in roles.columns]
        jumps = "jumps" in stored and stored.plain("jumps", bool)
        if jumps or needs_continuation(roles):
            fitted = [n * (2 if roles.cubic else 1) for n in roles.shape(roles.interpolated)]
            continuation = stored.floats(
                "continuation", *roles.row_shape, *roles.shape(roles.indexed), *fitted
            )
        spline = stored.floats("market_spline", None, None) if "market_spline" in stored else None
        discounted = stored.plain("discounted", bool)
        return cls(
            roles, grids, side_by_side(table), continuation, (low, high), spline, discounted, jumps
        )

    @classmethod
    def signature_of(cls, problem: Problem) -> Signature:
        return problem.flat

    def _guard(self, values: dict[str, Array]) -> dict[str, Array]:
        if not self.roles.listed:
            return values
        error = refusal(self.roles)
        return {
            name: (_gradients.first_order_only if name == "value" else _gradients.refuse_if_used)(
                x, error
            )
            for name, x in values.items()
        }

    def _locate(
        self, state: State, crowd: Array, setting: Setting
    ) -> tuple[PeriodReturn, AgentState, list[Axis]]:
        return locate(self.roles, self.grids, state, crowd, setting)

    def _own_axis(self, entry: int, x: Array) -> Axis:
        return own_axis(self.roles, self.grids, entry, x)

    def _comparing_options(self, setting: Setting) -> InductionRule:
        """The same solution, as a rule that knows the value of every option."""
        roles, table = self.roles, self.table.reshape(self.roles.states, -1)
        first, value = len(roles.listed), table[None, :, len(roles.listed + roles.free)]
        free = jnp.repeat(
            table[:, None, first : first + len(roles.free)], ChoiceOrder(roles).branches, 1
        )
        period = PeriodReturn(roles, self.grids._replace(setting=_trees.cast(setting, table.dtype)))
        fitted, leeway = Expectations(period).fit(value), jnp.zeros(roles.states, jnp.int8)
        return InductionRule(
            Tabulated(roles, self.grids, fitted, free, None, leeway), value, self.bounds
        )

    def _choose(
        self, period: PeriodReturn, known: AgentState, rows: list[Axis], refine: bool = True
    ) -> Scalars:
        """The table's entries at one state."""
        roles, held = self.roles, self.roles.columns
        axes = rows + [self._own_axis(entry, x) for entry, x in known.own.items()]
        block, curved, straight = gather(self.table, axes)
        discrete = np.array([held.index(entry) for entry in roles.discrete], int)
        binding = block[:, len(held) - roles.flat.constraints.size :] > 0
        smooth = alike(block[:, discrete]) & alike(binding)

        def on_branch(branch: Array) -> tuple[Array, Array]:
            """Interpolate among the nodes that make these discrete choices, if there are any."""
            shares = jnp.maximum(straight, 0) * (block[:, discrete] == branch).all(axis=1)
            present = shares.sum() > 0
            between = shares / jnp.where(present, shares.sum(), 1) if len(discrete) else straight
            row = (jnp.where(smooth, curved, between)[:, None] * block).sum(axis=0)
            return self._tidy(row.at[discrete].set(branch), block, straight), present

        def action_value(row: Array) -> Array:
            payoff = period.payoff(known, dict(zip(held, row, strict=True)))
            slack = payoff.slack + period.eps**0.5 * (
                1 + jnp.abs(row[: len(roles.listed + roles.free)]).max()
            )
            return period.allowed(payoff.reward + self._later(period, rows, payoff), slack)

        row, _ = on_branch(block[jnp.argmax(straight), discrete])
        if refine and branches(roles) > 1:
            grids = [self.grids.points[entry] for entry in roles.discrete]
            every = jnp.stack(jnp.meshgrid(*grids), axis=-1).reshape(-1, len(grids))
            rivals, present = jax.vmap(on_branch)(every)
            value = jnp.where(present, jax.vmap(action_value)(rivals), -jnp.inf)
            row = jnp.where(value.max() > -jnp.inf, rivals[jnp.argmax(value)], row)
        if refine and self.jumps:
            rivals = self._across_jumps(row, block[:, : len(roles.listed)], straight, known)
            best = jnp.argmax(jax.vmap(action_value)(rivals))
            row, smooth = rivals[best], smooth & (best == 0)
        if refine and (solves_afresh(roles) or (self.jumps and roles.free)):
            args = _Choice(self, period.grids, known, rows, row)
            if roles.cubic and not roles.listed:
                row = _gradients.lazily(_solve_afresh, _attach, args)[0]
            else:
                afresh = _solve_afresh(lax.stop_gradient(args))[0]
                row = jnp.where(smooth, row, afresh + (row - lax.stop_gradient(row)))
        return dict(zip(held, row, strict=True))

    def _across_jumps(self, row: Array, nodes: Array, straight: Array, known: AgentState) -> Array:
        """`row`, then the same with the listed choices of each adjacent node, and with no change.

        Between a node that pays a fixed cost and one that avoids it, their average is the worst of
        both: it pays the cost, and goes only part of the way.
        """
        roles, count = self.roles, nodes.shape[1]
        adjacent = jnp.where(straight[:, None] != 0, nodes, row[:count])
        rivals = [row[None], jnp.tile(row, (len(nodes), 1)).at[:, :count].set(adjacent)]
        stays = row
        for entry in (entry for entry in roles.gridded if entry in known.own):
            grid, column = self.grids.points[entry], roles.listed.index(entry)
            lag = clip(known.own[entry], grid[0], grid[-1])
            stays = stays.at[column].set(lag)
            rivals.append(row.at[column].set(lag)[None])
        return jnp.concatenate([*rivals, stays[None]])

    def _tidy(self, row: Array, block: Array, straight: Array) -> Array:
        """Keep states on their grids, and a curve through steps within the steps on each side."""
        roles, tidied = self.roles, []
        for i, entry in enumerate(roles.columns):
            x = row[i]
            if entry in roles.gridded:
                corners = jnp.where(straight != 0, block[:, i], jnp.nan)
                inside = clip(x, jnp.nanmin(corners), jnp.nanmax(corners))
                x = jnp.where(straight.min() < 0, x, inside)
            if entry in self.grids.points:
                x = clip(x, self.grids.points[entry][0], self.grids.points[entry][-1])
            is_multiplier = i >= len(row) - roles.flat.constraints.size
            tidied.append(jnp.where(x < 0, 0.0, x) if is_multiplier else x)
        return jnp.stack(tidied)

    def _later(self, period: PeriodReturn, rows: list[Axis], payoff: Payoff) -> Array:
        """The discounted continuation value, anywhere."""
        assert self.continuation is not None
        axes = rows + [self._own_axis(entry, payoff.now[entry]) for entry in self.roles.indexed]
        stencils = [axis[:2] for axis in axes] + next_stencils(period, payoff.now)
        later = read(self.continuation[None], jnp.int32(0), stencils)
        return later if self.discounted else payoff.discount * later

    def _complete(self, period: PeriodReturn, known: AgentState, decided: Scalars) -> Array:
        now = known.now | period.payoff(known, decided).now
        return jnp.stack([now[entry] for entry in range(self.roles.flat.n_y)])


class _Choice(NamedTuple):
    """A choice to be made afresh at one state, from the interpolated `row` of the table."""

    rule: GridRule
    grids: Grids
    known: AgentState
    rows: list[Axis]
    row: Array


def _programme(args: _Choice) -> tuple[PeriodReturn, _maximize.Programme]:
    rule, grids, known, rows, row = args
    period, listed = (
        PeriodReturn(rule.roles, grids),
        dict(zip(rule.roles.listed, row, strict=False)),
    )

    def later(payoff: Payoff) -> Array:
        return rule._later(period, rows, payoff)

    return period, make_programme(period, known, listed, later, jnp.int32(0))


def _with_choices(roles: Roles, row: Array, found: Array) -> Array:
    """`row` with the free choices and multipliers in `found`. Gridded choices price their own."""
    first, n, m = len(roles.listed), len(roles.free), roles.flat.constraints.size
    row = row.at[first : first + n].set(found[:n])
    return row if roles.gridded else row.at[len(row) - m :].set(found[n : n + m])


def _solve_afresh(args: _Choice) -> tuple[Array, Array, Array]:
    """The row with its free choices at their best, those and the multipliers, and if it worked."""
    (period, programme), row = _programme(args), args.row
    start = row[len(period.roles.listed) :][: len(period.roles.free)]
    best = _maximize.maximize(programme, start, period.scale)
    found, ok = jnp.append(best.x, best.multipliers), best.ok & (best.value > -jnp.inf)
    return jnp.where(ok, _with_choices(period.roles, row, found), row), found, ok


def _attach(args: _Choice, solved: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
    _, found, ok = solved
    roles, n = args.rule.roles, len(args.rule.roles.free)

    def residual(u: Array, both: tuple[_Choice, Array, Array]) -> Array:
        inner, active, ok = both
        return jnp.where(ok, kuhn_tucker(_programme(inner)[1], u, active)[1], u)

    found = _implicit.implicit(residual, found, (args, found[n:] > 0, ok))
    return jnp.where(ok, _with_choices(roles, args.row, found), args.row), found, ok
