"""The return of one period at one state of the grid, as a function of numbers and indices."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _dead_code, _indexing, _logarithm, _maximize, _poles, _trees

from ..._declare.flat_bellman import FlatBellman, Outcome
from ..._declare.functions import taking_logs_by
from ..._declare.signature import Setting
from .grids import Grids
from .roles import Roles, entries

# Scalars by entry of x. Keeping them apart lets the compiler hoist what a search does not move.
Scalars = dict[int, Array]
# An index into the list of each of `Roles.option_axes`.
Option = Sequence[Array]


class AgentState(NamedTuple):
    """What the agent knows: its own lags, the outside lags, and today's shocks and market."""

    own: Scalars
    outside: Scalars
    now: Scalars


class Payoff(NamedTuple):
    """What some choices bring: `slack` (m,) must be ≥ 0, and `now` has choices and outputs."""

    reward: Array
    discount: Array
    slack: Array
    now: Scalars


class PeriodReturn:
    """The user's `period`, `constraints` and `discount`, on the grids."""

    def __init__(self, roles: Roles, grids: Grids) -> None:
        self.roles, self.grids, self.flat = roles, grids, roles.flat
        self.dtype = grids.transition.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.knots = [grids.points[entry] for entry in roles.interpolated]

    def with_market(self, market: Array) -> "PeriodReturn":
        return PeriodReturn(self.roles, self.grids._replace(market=market))

    def row_state(self, row: Array) -> AgentState:
        """What is known in a row: all but the agent's own lags."""
        roles, grids = self.roles, self.grids
        node, *digits = _indexing.unravel(row, (len(grids.z), *roles.outside_sizes))
        outside = dict(
            zip(roles.outside, map(_indexing.pick, grids.outside_grids, digits), strict=True)
        )
        now = {
            self.flat.n_y + i: _indexing.pick(column, node) for i, column in enumerate(grids.z.T)
        }
        if grids.market is not None:
            now |= {
                entry: _indexing.pick(column, row) for entry, column in enumerate(grids.market.T)
            }
        # Only backward induction knows the schedules. What else calls `period` does not use them.
        now |= {entry: jnp.ones((), self.dtype) for entry in entries(self.flat, self.flat.prices)}
        return AgentState({}, outside, now)

    def agent_state(self, state: Array) -> AgentState:
        row, *digits = _indexing.unravel(state, self.roles.box)
        return self.own_state(row, digits)

    def own_state(self, row: Array, digits: Sequence[Array]) -> AgentState:
        """What is known in a row, at these points of the agent's own grids."""
        return self.row_state(row)._replace(own=self._at(self.roles.own, digits))

    def middle(self) -> tuple[AgentState, Option]:
        """The state and the option at the centre of the grids."""
        box, lists = self.roles.box, self.roles.shape(self.roles.option_axes)
        state = _indexing.ravel([jnp.int32(n // 2) for n in box], box)
        return self.agent_state(state), [jnp.int32(n // 2) for n in lists]

    def option(self, number: Array) -> Option:
        return _indexing.unravel(number, self.roles.shape(self.roles.option_axes))

    def listed(self, option: Option) -> Scalars:
        """The listed choices of an option."""
        return self._at(self.roles.option_axes, option)

    def _at(self, which: tuple[int, ...], digits: Sequence[Array]) -> Scalars:
        return {
            e: _indexing.pick(self.grids.points[e], i) for e, i in zip(which, digits, strict=False)
        }

    def chosen(self, option: Option, free: Array) -> Scalars:
        return self.listed(option) | {entry: free[i] for i, entry in enumerate(self.roles.free)}

    def next_indices(self, option: Option) -> list[Array]:
        """The index of each indexed state tomorrow."""
        return [option[self.roles.option_axes.index(entry)] for entry in self.roles.indexed]

    def successor(self, state: Array, option: Option) -> Array:
        """The number of today's row and tomorrow's indexed states among (rows, *indexed)."""
        roles = self.roles
        row = _indexing.unravel(state, (roles.rows, roles.own_states))[0]
        return _indexing.ravel(
            [row, *self.next_indices(option)], (roles.rows, *roles.shape(roles.indexed))
        )

    def next_state(self, now: Scalars) -> Array:
        """Tomorrow's interpolated states."""
        return jnp.array([now[entry] for entry in self.roles.interpolated], self.dtype)

    @property
    def ends(self) -> tuple[Array, Array]:
        """The first and the last point of each interpolated state's grid."""
        low, high = (jnp.array([grid[end] for grid in self.knots], self.dtype) for end in (0, -1))
        return low, high

    def payoff(self, known: AgentState, chosen: Scalars) -> Payoff:
        """Call the user's functions."""
        made = {entry: chosen[entry] for entry in entries(self.flat, self.flat.choices)}
        payoff = _period(self.flat, bool(self.roles.free), self.grids.setting, known, made)
        return payoff._replace(now=chosen | payoff.now)

    def allowed(self, value: Array, slack: Array) -> Array:
        """`value`, or -inf if it is NaN or a constraint fails by more than rounding."""
        fine = value > -jnp.inf
        if len(slack):
            fine &= jnp.all(slack >= -16 * self.eps)
        return jnp.where(fine, value, -jnp.inf)

    @property
    def guess(self) -> Array:
        """(n_free,): the steady state, or failing that the declared guess."""
        return lax.stop_gradient(self.grids.setting.steady[np.array(self.roles.free, int)])

    @property
    def scale(self) -> Array:
        """(n_free,): the size of a large change in each free choice."""
        size, declared = jnp.abs(self.guess), np.abs(self.flat.guess[list(self.roles.free)])
        size = jnp.where(size > 1e-4 * declared, size, declared)
        size = jnp.where(size > 1e-8, size, 1.0).astype(self.dtype)
        for i, entry in enumerate(self.roles.free):
            if entry in self.roles.interpolated:
                size = size.at[i].set(jnp.ptp(self.grids.points[entry]))
        return size

    def _trial_points(self) -> Array:
        """(tries, n_free): where to look for the reward's domain, from the `guess` on."""
        tries = _indexing.arange(_maximize.count_trial_points(len(self.roles.free)))
        return jax.vmap(partial(_maximize.trial_point, self.guess))(tries)

    def with_guess_in_domain(self) -> "PeriodReturn":
        """The same with a guess at which the reward exists mid-grid, for it sets the `scale`."""
        (known, option), setting = self.middle(), self.grids.setting

        def exists(free: Array) -> Array:
            return jnp.isfinite(self.payoff(known, self.chosen(option, free)).reward)

        points = self._trial_points()
        move = _indexing.pick(points, jax.vmap(exists)(points).argmax()) - self.guess
        setting = setting._replace(steady=setting.steady.at[np.array(self.roles.free)].add(move))
        return PeriodReturn(self.roles, self.grids._replace(setting=setting))

    def intratemporal(self, state: Array, option: Option) -> _maximize.Maximum:
        """The best free choices, where they do not affect tomorrow. The reward may be -inf."""
        return _intratemporal(self.roles, self.grids, state, list(option))

    def _intratemporal(self, state: Array, option: Option) -> _maximize.Maximum:
        known, listed = self.agent_state(state), self.listed(option)

        def programme(free: Array) -> tuple[Array, Array]:
            payoff = self.payoff(known, listed | dict(zip(self.roles.free, free, strict=True)))
            return payoff.reward, payoff.slack

        if self.roles.free:
            points, of_free = self._trial_points(), _dead_code.hoisted(programme, self.guess)
            start = _maximize.best_start(of_free, partial(_indexing.pick, points), 1, len(points))
            return _maximize.maximize(of_free, start, self.scale)
        reward, slack = programme(self.guess)
        value = self.allowed(reward, slack)
        return _maximize.Maximum(self.guess, value, jnp.zeros_like(slack), jnp.array(True))

    def discount(self, state: Array, option: Option, free: Array) -> Array:
        """The discount alone, at these choices."""
        return _discount(self.roles, self.grids, state, list(option), free)

    def discount_by_row(self) -> Array | None:
        """The discount (rows,), or None if it reads the agent's choices or own lags."""
        option, guess = self.option(jnp.int32(0)), self.guess

        def of_agent(x: Array) -> Array:
            known = self.agent_state(jnp.int32(0))
            known = known._replace(own=dict.fromkeys(known.own, x))
            return self.payoff(known, dict.fromkeys(self.chosen(option, guess), x)).discount

        if self.flat.objective.discount_varies:
            try:
                jax.eval_shape(jax.vmap(of_agent, out_axes=None), jnp.ones(2, self.dtype))
            except ValueError:
                return None
        firsts = _indexing.arange(self.roles.rows) * self.roles.own_states
        return jax.vmap(lambda state: self.discount(state, option, guess))(firsts)


def by_name(
    flat: FlatBellman, scalars: Mapping[int, Array], names: Iterable[str] | None = None
) -> dict[str, Array]:
    """Those of `names`, by default all the variables, whose entries are among `scalars`."""
    values = {}
    for name in flat.variables.names if names is None else names:
        wanted, shape = entries(flat, [flat.canonical(name)]), flat.shape(name)
        if wanted and wanted[0] in scalars:
            parts = [scalars[entry] for entry in wanted]
            values[name] = jnp.stack(parts).reshape(shape) if shape else parts[0]
    return values


@partial(jax.jit, static_argnums=0)
def _intratemporal(roles: Roles, grids: Grids, state: Array, option: Option) -> _maximize.Maximum:
    """Compiled, so that every stage shares one trace of the search."""
    return PeriodReturn(roles, grids)._intratemporal(state, option)


@partial(_dead_code.jit_pruned, static_argnums=(0,))
def _discount(roles: Roles, grids: Grids, state: Array, option: Option, free: Array) -> Array:
    period = PeriodReturn(roles, grids)
    return period.payoff(period.agent_state(state), period.chosen(option, free)).discount


@partial(jax.jit, static_argnums=(0, 1))
def _period(
    flat: FlatBellman, by_newton: bool, setting: Setting, known: AgentState, chosen: Scalars
) -> Payoff:
    """Compiled, so that every search shares one trace of the user's functions.

    Beside Newton's method the quick logarithm saves little, and is slow to compile.
    """
    dtype = setting.steady.dtype

    def outcome(chosen: Scalars, known: AgentState) -> Outcome:
        lag = by_name(flat, known.outside | known.own)
        lag |= by_name(flat, known.outside, flat.aggregates)
        now = {n: x for n, x in by_name(flat, known.now | chosen).items() if n not in flat.outputs}
        now |= by_name(flat, known.now, flat.aggregates)
        with taking_logs_by(jnp.log if by_newton else _logarithm.log):
            return _trees.cast(flat.period(lag, now, setting), dtype)

    reward, outputs, constraints, discount = outcome(chosen, known)
    at_rest = jax.tree.map_with_path(lambda path, _: setting.steady[path[-1].key], (chosen, known))
    reward = _poles.excluding_far_side(
        reward, lambda *point: outcome(*point).reward, (chosen, known), at_rest
    )
    made: Scalars = {}
    for name, value in outputs.items():
        made |= dict(zip(entries(flat, [name]), value.ravel(), strict=True))
    return Payoff(reward, discount, flat.constraints.pack(constraints).astype(dtype), made)
