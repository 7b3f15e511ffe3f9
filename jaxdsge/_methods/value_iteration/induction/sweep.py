"""One period of backward induction, at a device's share of the states."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _brackets, _indexing, _logit, _shares, _tiles

from ..period_return import AgentState, Option, PeriodReturn, Scalars
from ..roles import entries
from .choice_order import ChoiceOrder
from .expectations import Expectations, table_rows
from .objective import Free, Objective

T = TypeVar("T")
_NEIGHBOURS = (1, 6)  # the distances, in points of the grid, to the states whose choices are tried
# A derivative keeps what it needs of up to so many options, and of more computes that anew.
_MOST_KEPT = 2**21
_FEW_BRANCHES = 8  # are added one by one, which is many times quicker than a short reduction


class Choices(NamedTuple):
    """By (branch, state): the value before the searched choice's shocks, and the best choices."""

    value: Array
    point: Array
    free: Free


class Sweep:
    """The Bellman operator, when tomorrow has this `table` and laws of motion this `leeway`.

    A line is a run of states along the last axis, in one branch.
    """

    def __init__(
        self, period: PeriodReturn, share: _shares.Share, table: Array, leeway: Array
    ) -> None:
        self.period, self.roles, self.share, self.leeway = period, period.roles, share, leeway
        self.order, self.expectations = ChoiceOrder(period.roles), Expectations(period)
        self.params, self.values = period.grids.setting.params, share.take(table[0])
        self.lines = self.order.branches * share.size // share.length
        self.fitted = self.expectations.fit(table)
        self.tabulated = self._tabulate() if self.order.by_option else None

    def improve(self, last: Choices, brackets: bool) -> tuple[Choices, Array]:
        """The best choices, starting from the `last`, and the new table (rows, size)."""
        order, point = self.order, last.point
        if order.searched:
            search = self.search(last)
            found = search.in_brackets() if brackets else search.in_full()
            point = found.option.reshape(point.shape)
        starts = self._starts(last)

        def at_best(line: Array, i: Array, point: Array) -> tuple[Array, Free, Array]:
            objective, known, option = self._locate(line, i, point)
            value, free = objective.best(known, option, *starts(line, i), True)
            now = objective.payoff(known, objective.chosen(option, free.choices)).now
            return value, free, self._integrands(known, now, line, i)

        value, free, integrands = self._at_each(at_best, point)
        if order.averages_points:
            scale, (mean_value, means) = order.scales(self.params)[-1], self._averages(found)
            value = jnp.where(scale > 0, mean_value.reshape(value.shape), value)
            integrands = jnp.where(scale > 0, means.reshape(integrands.shape), integrands)
        return Choices(value, point, free), self.combine(value, integrands)

    def search(self, last: Choices) -> _brackets.Search:
        """The search of the last list, in each branch."""
        order, starts, scale = self.order, self._starts(last), None

        def objective(line: Array, i: Array, point: Array) -> tuple[Array, Array]:
            objective, known, option = self._locate(line, i, point)
            value = objective.best(known, option, *starts(line, i), True)[0]
            if not order.averages_points:
                return value, value
            now = objective.payoff(known, objective.listed(option)).now
            return value, self._integrands(known, now, line, i)

        if order.averages_points:
            tiny = jnp.finfo(self.period.dtype).tiny ** 0.5
            scale = jnp.maximum(order.scales(self.params)[-1], tiny).astype(self.period.dtype)
        cost = self.roles.cost * (1 if order.by_option else self.expectations.risk.outcomes)
        sizes = self.lines, self.share.length, order.points
        return _brackets.Search(objective, *sizes, scale, self.period.dtype, cost)

    def values_in_full(self, last: Choices, stride: int) -> tuple[Array, Array]:
        """The value at every `stride`th state of each line: by a full search, and in `last`."""
        search = self.search(last)
        found, branches = search.in_full(stride), self.order.branches
        value = self._averages(found)[0] if self.order.averages_points else found.top
        held = last.value.reshape(self.lines, -1)[:, search.states(stride)]
        both = jnp.stack([value, held], axis=-1).reshape(branches, -1)
        value, held = self.choose(both).value.reshape(-1, 2).T
        return value, held

    def evaluate(self, held: Choices) -> Array:
        """The new value (size,) if the `held` choices stay, in each branch."""

        def value(line: Array, i: Array, point: Array, free: Array) -> Array:
            objective, known, option = self._locate(line, i, point)
            return objective.payoff(known, objective.chosen(option, free)).reward

        values = self._at_each(value, held.point, held.free.choices)
        return self.choose(jnp.where(held.value > -jnp.inf, values, -jnp.inf)).value

    def follow(self, best: Choices) -> Array:
        """The table that `improve` gave with these `best` choices, with its derivatives."""
        order = self.order

        def at(line: Array, i: Array, point: Array, free: Free, ok: Array) -> tuple[Array, Array]:
            objective, known, option = self._locate(line, i, point)
            leeway = _indexing.pick(self.leeway, self._index(line, i))
            value, now, _ = objective.follow(known, option, free, leeway, ok)
            return value, jnp.where(ok, self._integrands(known, now, line, i, ok), 0)

        if not order.averages_points:
            return self.combine(*self._at_each(at, best.point, best.free, best.value > -jnp.inf))
        nothing = jax.tree.map(lambda x: x[0, 0], best.free)
        allowed = self.search(best).objective

        def on_line(line: Array) -> tuple[Array, Array]:
            def option(i: Array, point: Array) -> tuple[Array, Array]:
                return at(line, i, point, nothing, allowed(line, i, point)[0] > -jnp.inf)

            states, points = map(_indexing.arange, (self.share.length, order.points))
            values, inside = jax.vmap(jax.vmap(option, (None, 0)), (0, None))(states, points)
            value, chances = _logit.logit(values, order.scales(self.params)[-1])
            return value, (chances[..., None] * inside).sum(axis=1)

        lines = _indexing.arange(self.lines)
        if self.lines * self.share.length * order.points <= _MOST_KEPT:
            value, inside = jax.vmap(on_line)(lines)
        else:
            value, inside = lax.map(jax.checkpoint(on_line), lines)
        shape = order.branches, self.share.size
        return self.combine(value.reshape(shape), inside.reshape(*shape, inside.shape[-1]))

    def choose(self, values: Array) -> _logit.Choice:
        """The value (n,) and the chances (n, branches) among branches of `values` (branches, n)."""
        value, chances = _logit.nested_logit(*self._stages(values))
        return _logit.Choice(value, chances.reshape(len(value), -1))

    def likeliest(self, values: Array) -> Array:
        """The branch (n,) of the likeliest option at each stage."""
        return _logit.likeliest(*self._stages(values))

    def combine(self, values: Array, integrands: Array) -> Array:
        """The table, from the `values` (branches, size) and `integrands` of each branch."""
        value, chances = self.choose(values)
        inside = jnp.where((values > -jnp.inf)[..., None], integrands, 0)
        terms = chances.T[..., None] * inside
        few = len(terms) <= _FEW_BRANCHES
        return jnp.vstack([value, (sum(terms[1:], terms[0]) if few else terms.sum(axis=0)).T])

    def at_state(self, index: Array, branch: Array, point: Array) -> tuple[Objective, AgentState]:
        """The objective of an option at an `index` of the share, and what is known there."""
        return self._locate(
            *_indexing.divide(branch * self.share.size + index, self.share.length), point
        )[:2]

    def _stages(self, values: Array) -> tuple[Array, tuple[_logit.Scale, ...]]:
        shape = self.order.branch_shape
        return self.order.stages(values.T.reshape(-1, *shape), len(shape), self.params)

    def _averages(self, found: _brackets.Found) -> tuple[Array, Array]:
        assert found.total is not None and found.sums is not None
        total = jnp.where(found.total > 0, found.total, 1)
        value = found.top + self.order.scales(self.params)[-1] * jnp.log(total)
        return value, found.sums / total[..., None]

    def _at_each(self, f: Callable[..., T], *by_programme: object) -> T:
        """`f(line, i, *by_programme)` for every branch and state."""
        shape, length = (self.order.branches, self.share.size), self.share.length
        lined = jax.tree.map(lambda x: x.reshape(self.lines, length, *x.shape[2:]), by_programme)

        def on_line(line: Array) -> T:
            own = jax.tree.map(lambda x: _indexing.pick(x, line), lined)
            return jax.vmap(partial(f, line))(_indexing.arange(length), *own)

        cost = self.roles.cost * table_rows(self.roles) * length
        found = _tiles.in_tiles(on_line, self.lines, _tiles.tile_size(cost))
        return jax.tree.map(lambda x: x.reshape(*shape, *x.shape[2:]), found)

    def _index(self, line: Array, i: Array) -> Array:
        return _indexing.divide(line, self.lines // self.order.branches)[1] * self.share.length + i

    def _locate(self, line: Array, i: Array, point: Array) -> tuple[Objective, AgentState, Option]:
        """The objective of a `point` of the last list, at state `i` of a `line`."""
        period, order, roles = self.period, self.order, self.roles
        branch, row, *digits = _indexing.unravel(line, (order.branches, *roles.box[:-1]))
        known = period.own_state(row, [*digits, self.share.state(i)])
        option = order.option(order.digits(branch, point))

        def prospect(now: Scalars) -> Array:
            if self.tabulated is None:
                return self.expectations.at(self.fitted, row, period.next_indices(option), now)
            place = (branch * roles.rows + row) * order.points + point
            return jnp.stack([_indexing.pick(part, place) for part in self.tabulated])

        return Objective(period, prospect), known, option

    def _tabulate(self) -> list[Array]:
        """Each entry of w by (branch, row, point)."""
        period, order = self.period, self.order

        def at(branch: Array, row: Array, point: Array) -> Array:
            option = order.option(order.digits(branch, point))
            now = period.row_state(row).now | period.listed(option)
            return self.expectations.at(self.fitted, row, period.next_indices(option), now)

        over = jax.vmap(jax.vmap(at, (None, None, 0), 1), (None, 0, None), 1)
        indices = map(_indexing.arange, (order.branches, self.roles.rows, order.points))
        return [part.ravel() for part in jax.vmap(over, (0, None, None), 1)(*indices)]

    def _starts(self, last: Choices) -> Callable[[Array, Array], tuple[Array, Array]]:
        """(line, i) to the last free choices there and nearby, and the leeway."""
        share, roles = self.share, self.roles
        everywhere = jnp.moveaxis(share.gather(jnp.moveaxis(last.free.choices, -1, 0)), 0, -1)
        axes = range(1 + len(roles.indexed), 1 + len(roles.own))

        def at(line: Array, i: Array) -> tuple[Array, Array]:
            index = self._index(line, i)
            state, branch = share.state(index), line // (self.lines // self.order.branches)
            near = [
                s
                for far in _NEIGHBOURS
                for s in _indexing.neighbours(state, share.shape, axes, far)
            ]
            leeway = _indexing.pick(self.leeway, index) if roles.laws else jnp.int8(0)
            if not roles.free:
                return jnp.zeros((1, 0), self.period.dtype), leeway
            return everywhere[branch, jnp.stack([state, *near])], leeway

        return at

    def _integrands(
        self, known: AgentState, now: Scalars, line: Array, i: Array, ok: Array | None = None
    ) -> Array:
        value = _indexing.pick(self.values, self._index(line, i))
        now = now | dict.fromkeys(entries(self.roles.flat, ["value"]), value)
        return self.expectations.integrands(known, now, ok)
