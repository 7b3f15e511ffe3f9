"""The household block for any states: V = max R + discount E V', with E V' a monotone cubic.

A point of the grid is a state of the chains that households influence, then of each discrete
state, then of each continuous one. Those chains move at the end of the period, with the lottery.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _hermite, _indexing, _interpolate, _lottery, _markov

from ...._declare.flat_household import INFEASIBLE_REWARD, Date
from ...._declare.general_household import GeneralHousehold
from ...._declare.household import ENTRY_VALUE
from ...._declare.layout import Shape, join
from ...._pytree import pytree, replace, static
from ..block import HouseholdBlock
from ..policies import Continuation, Policy, Situation, Step
from . import debts, expectations, search, shares
from .objective import Case, Objective, inside

_NEGLIGIBLE = 1e-9  # of a grid's cell, or of the value
_MOST_LIFTED = 0.01  # the share that lotteries may put where there is nothing to live on


class Starts(NamedTuple):
    """The last continuous choices, the constraints that bound them, and whether the search should
    look for `rivals` to them. It may try only some branches, `among` (branches, n_e, n)."""

    within: Array
    binding: Array
    rivals: Array
    among: Array | None = None


class Dependence(NamedTuple):
    """How today's value depends on tomorrow's: a `weight` on a `row` at the states `carried`.

    The arrays are (branches, n_e, n, ...).
    """

    weight: Array
    row: Array
    carried: Array


class Faults(NamedTuple):
    """By state, (n_e, n, ...): the shares for whom something is amiss.

    Attributes:
        held: (n_e, n, 2, k), those whom the start or the end of each grid holds back.
        lifted: those with nothing to live on, exactly at a natural limit.
        unsolved, improper: those whose search did not end, or whose chances are out of range.
    """

    held: Array
    lifted: Array
    unsolved: Array
    improper: Array


class Details(NamedTuple):
    """What a general `Policy` adds.

    Attributes:
        discount: (n_e, n), the mean over branches.
        spread: (k,), whether any household goes between the points of each grid.
        maxima: what the search found.
    """

    entry_value: Array
    discount: Array
    faults: Faults
    dependence: Dependence | None
    spread: Array
    maxima: search.Found | None

    @property
    def allowed(self) -> Array:
        """(branches, n_e, n), whether each is feasible."""
        assert self.maxima is not None
        return self.maxima.value.reshape(-1, *self.discount.shape) > -jnp.inf


@pytree
class GeneralBlock(HouseholdBlock):
    """Households whose backward variable is the value, and any further `expectations.layers`.

    Attributes:
        grid: (n, states), the endogenous states at each point.
        grids, lists: the points of each continuous state, and of each listed choice.
    """

    solver: ClassVar[str] = "general"
    smooth: ClassVar[bool] = False
    default_points: ClassVar[int] = 300  # for one asset under a recursion

    flat: GeneralHousehold = static()
    grids: tuple[Array, ...]
    lists: tuple[Array, ...]

    @classmethod
    def on(cls, flat: GeneralHousehold, points: Mapping[str, Array]) -> "GeneralBlock":
        """The households on these `points`, by name."""
        grids, lists = (
            tuple(jnp.asarray(points[n], float) for n in x) for x in (flat.continuous, flat.listed)
        )
        lasting = (jnp.asarray(x, float) for x in flat.lasting.values())
        axes = jnp.meshgrid(jnp.zeros(flat.n_own), *lasting, *grids, indexing="ij")
        return cls(jnp.stack([x.ravel() for x in axes], axis=1)[:, 1:], flat, grids, lists)

    @property
    def shape(self) -> Shape:
        return tuple(map(len, self.grids))

    @property
    def axes(self) -> Shape:
        """The axes that users see in place of (n_e, n)."""
        flat = self.flat
        return (flat.n_e * flat.n_own, *map(len, flat.lasting.values()), *self.shape)

    @property
    def branches(self) -> int:
        return len(self.flat.options) * math.prod(map(len, self.lists)) << self.flat.switches.gaps

    @property
    def regular(self) -> bool:
        return self.flat.smooth

    @property
    def ends(self) -> dict[str, Array]:
        ends = (jnp.stack([grid[0], grid[-1]]) for grid in self.grids)
        return dict(zip(self.flat.continuous, ends, strict=True))

    def unit(self, expected: Array) -> Array:
        """Values are judged against their own size, or a typical one where that is small."""
        size = jnp.abs(expected)
        usual = size < -1e-6 * INFEASIBLE_REWARD
        floor = (size * usual).sum() / (usual.sum() + 1)
        return size + jnp.where(floor > 0, floor, 1.0)

    def situation(self, date: Date, age: ArrayLike = 0) -> Situation:
        """Its `shocks` are those of all chains, and its `discount` is survival alone."""
        flat, age = self.flat, jnp.asarray(age, jnp.int32)
        survival = flat.demography.survival(date.params)[age] if flat.demography else jnp.ones(())
        given = flat.risks(date, age)[0]
        return Situation(flat.risk(date, age).values, given.transition, survival, age, date)

    def objective(self, now: Situation, expected: Array) -> Objective:
        flat = self.flat
        if flat.ages and flat.schedules:
            expected = jnp.where(now.age == flat.ages - 1, self.after_the_end(now), expected)
        tables = expectations.fit(flat, self.grids, now, expected)
        found = self._without_future(now)
        repaid = debts.repaid(lax.stop_gradient(found)) if flat.ages else found.repaid
        return replace(found, tables=tables, repaid=repaid)

    def _without_future(self, now: Situation) -> Objective:
        no = jnp.zeros(len(self.grids), bool)
        return Objective(self.grids, self.lists, now, (), no, self.flat)

    @jax.jit
    def after_the_end(self, now: Situation) -> Array:
        """What the last period expects: no value or prices, and the first options and guesses."""
        flat, guess = self.flat, jnp.asarray(self.flat.within_guess)
        objective = self._without_future(now)
        value, lifted = (
            expectations.first_value(flat, now),
            jnp.zeros(flat.n_e * len(self.grid), bool),
        )

        def at(state: Array) -> Array:
            agent = objective.agent(
                search.case_at(objective, self.grid, lifted, jnp.int32(0), state)
            )
            flow = flat.flow(guess, agent._replace(expected=jnp.zeros(flat.n_expected)))
            variables = flow.variables | dict.fromkeys(flat.prices, 0 * value) | {"value": value}
            inside = jnp.nan_to_num(flat.integrands(agent, variables), posinf=0, neginf=0)
            return jnp.append(value, inside)

        table = jax.vmap(at, out_axes=1)(_indexing.arange(len(lifted)))
        return now.transition @ expectations.laid_out(table.reshape(len(table), flat.n_e, -1))

    def scales(self, date: Date) -> tuple[Array | float, ...]:
        """Of the taste shocks at each of the `Objective.stages`."""
        return (*self.flat.tastes.scales(date.params), *[0] * (len(self.lists) + 1))

    def prices_are_smooth(self, date: Date) -> Array:
        """False if a scale of zero makes a schedule jump."""
        scales = dict(zip(self.flat.option_names, self.scales(date), strict=False))
        return (jnp.array([scales[name] for name in self.flat.move_prices]) > 0).all()

    def cold_start(self) -> Continuation:
        shape = self.flat.n_e, len(self.grid)
        unknown = jnp.full((self.branches, *shape, self.flat.within.size), jnp.nan)
        slacks = self.flat.n_slacks + 2 * len(self.grids)
        binding = jnp.zeros((self.branches, *shape, slacks), bool)
        nothing = jnp.zeros((shape[0], (1 + self.flat.n_expected) * shape[1]))
        return Continuation(nothing, Starts(unknown, binding, jnp.array(True)))

    @jax.jit
    def decide(self, now: Situation, tomorrow: Continuation, final: ArrayLike = False) -> Step:
        return Step(self.policy(now, tomorrow, jnp.asarray(final)), now.transition)

    def known_choices(self, policy: Policy) -> search.Found:
        return policy.details.maxima

    def _maxima(self, objective: Objective, start: Starts | search.Found) -> search.Found:
        if isinstance(start, search.Found):
            return lax.stop_gradient(start)
        first = [x.reshape(math.prod(x.shape[:3]), x.shape[-1]) for x in start[:2]]
        fixed, states, (h, binding) = lax.stop_gradient((objective, self.grid, first))
        return search.search(fixed, states, h, binding, start.rivals, start.among)

    def policy(self, now: Situation, tomorrow: Continuation, final: Array) -> Policy:
        flat, objective, start = self.flat, self.objective(now, tomorrow.expected), tomorrow.start
        found, shape = self._maxima(objective, start), (self.branches, flat.n_e, len(self.grid))

        # An infeasible programme copies the best, so that no NaN reaches a derivative.
        feasible, best = found.value > -jnp.inf, jnp.argmax(found.value).astype(jnp.int32)
        safe = jnp.where(feasible, _indexing.arange(len(feasible)), best)
        case = jax.vmap(partial(search.case_of, objective, self.grid, found.lifted))(safe)
        followed = search.follow(
            objective, case, _indexing.pick(found.h, safe), _indexing.pick(found.multipliers, safe)
        )
        case, (multipliers, (value, _, flow)), feasible, h, ok = jax.tree.map(
            lambda x: x.reshape(*shape, *x.shape[1:]), (case, followed, feasible, found.h, found.ok)
        )
        low, high = objective.edges
        carried = inside(flow.carried, low, high)
        places = [_interpolate.bracket(x, carried[..., i]) for i, x in enumerate(self.grids)]
        between = [(feasible & (jnp.abs(t - jnp.round(t)) > _NEGLIGIBLE)).any() for _, t in places]
        spread, solvable = jnp.array(between, bool), feasible.any(axis=0)
        best_value, chance, share = self.choose(objective, value, feasible, spread)
        discount = now.discount * flow.discount * feasible

        pressure = multipliers[..., multipliers.shape[-1] - 2 * len(low) :]
        pressure = pressure.reshape(*shape, 2, len(low)) * (high - low)
        beyond = jnp.stack([low - flow.carried, flow.carried - high], axis=-2) / (high - low)
        taking, continues = share * feasible, (discount > 0) | bool(flat.recursion)
        held = pressure > _NEGLIGIBLE * jnp.abs(value)[..., None, None]
        held |= (beyond > _NEGLIGIBLE) & continues[..., None, None]
        # As with one asset, a grid may start at zero in place of a constraint.
        meant = objective.repaid | ((low == 0) & ~jnp.array(flat.limited, bool))
        held &= ~jnp.stack([meant, jnp.zeros(len(low), bool)])
        faults = Faults(
            held=(taking[..., None, None] * held).sum(axis=0),
            lifted=1.0 * (found.lifted.reshape(shape[1:]) & solvable),
            unsolved=(taking * ~ok).sum(axis=0),
            improper=(taking * ~flow.proper).sum(axis=0),
        )
        born = self.newborns(now.date) if flat.has_entry else jnp.zeros(())
        details = Details(
            entry_value=(born * best_value).sum(),
            discount=lax.stop_gradient((chance * discount).sum(axis=0)),
            faults=lax.stop_gradient(faults),
            dependence=lax.stop_gradient(
                Dependence((chance * discount)[..., None] * flow.moves, case.rows, carried)
            ),
            spread=spread,
            maxima=found,
        )
        rows = case.rows % (len(self.grid) // math.prod(self.shape))
        variables = jax.vmap(jax.vmap(jax.vmap(_where_feasible)))(feasible, flow.variables)
        unused: Any = dict.fromkeys(("cell", "reward", "within", "euler_wedge"))
        return Policy(
            backward_variable=self.table(objective, case, flow.variables, best_value, taking),
            share=share,
            lottery=self._moving(places, rows, (share * flow.stays)[..., None] * flow.moves),
            variables=variables | self._given(objective),
            multipliers=multipliers[..., : flat.slacks.size] * feasible[..., None],
            feasible=solvable,
            concave=~found.rivals,
            converged=jnp.array(True),
            start=Starts(
                lax.stop_gradient(h), (multipliers > 0) & feasible[..., None], start.rivals
            ),
            details=details,
            **unused,
        )

    def choose(
        self, objective: Objective, value: Array, feasible: Array, spread: Array
    ) -> shares.Division:
        """The choice among branches that have this `value` (branches, n_e, n).

        A choice that moves a schedule splits no cell. That would blur each step in a price, and
        since the debt that is safe today sets what is safe tomorrow, the blur would compound.
        """
        values, solvable = (
            jnp.moveaxis(jnp.where(feasible, value, -jnp.inf), 0, -1),
            feasible.any(0),
        )
        division = shares.divide(
            values.reshape(-1, *self.shape, *objective.stages),
            self.scales(objective.now.date),
            spread,
            whole=len(self.flat.move_prices),
        )
        best, worst = division.value.reshape(solvable.shape), jnp.asarray(INFEASIBLE_REWARD)
        if self.flat.recursion:
            worst = expectations.worst_value(self.flat, objective.now, best.max())
        chance, share = (jnp.moveaxis(x.reshape(values.shape), -1, 0) for x in division[1:])
        return shares.Division(jnp.where(solvable, best, worst), chance, share)

    def table(
        self,
        objective: Objective,
        case: Case,
        variables: dict[str, Array],
        value: Array,
        share: Array,
    ) -> Array:
        """The backward variable, from the `value` (n_e, n) and the rest by (branch, e, point).

        Lenders count the same `share` of each feasible branch as the distribution does.
        """
        flat = self.flat
        if not flat.n_expected:
            return value

        def integrands(case: Case, variables: dict[str, Array], value: Array) -> Array:
            return flat.integrands(objective.agent(case), variables | {"value": value})

        each = jax.vmap(jax.vmap(jax.vmap(integrands, out_axes=1), out_axes=1), (0, 0, None))
        inside = jnp.where(share[:, None] > 0, each(case, variables, value), 0.0)
        inside = _lottery.add_branches(share[:, None] * inside)[flat.n_recursion :]
        recursion = self._inside_recursion(objective, value) if flat.recursion else value[None][:0]
        return expectations.laid_out(jnp.concatenate([value[None], recursion, inside]))

    def _inside_recursion(self, objective: Objective, value: Array) -> Array:
        """(n_recursion, n_e, n). They depend on no choice, so even an infeasible state has them."""
        flat, lifted = self.flat, jnp.zeros(value.size, bool)

        def at(state: Array, value: Array) -> Array:
            agent = objective.agent(
                search.case_at(objective, self.grid, lifted, jnp.int32(0), state)
            )
            variables = flat.flow(jnp.asarray(flat.within_guess), agent).variables
            return flat.integrands(agent, variables | {"value": value})[: flat.n_recursion]

        inside = jax.vmap(at, out_axes=1)(_indexing.arange(value.size), value.ravel())
        return inside.reshape(-1, *value.shape)

    def _given(self, objective: Objective) -> dict[str, Array]:
        """The variables that a state and a branch fix, whether or not that is feasible."""
        flat, now, n = self.flat, objective.now, len(self.grid)
        shocks = jnp.repeat(now.shocks.reshape(flat.n_e, flat.n_own, -1), n // flat.n_own, axis=1)
        named = {name: x[None] for name, x in flat.named_shocks(shocks)[0].items()}
        named |= dict(zip(flat.option_names, objective.options.T[..., None, None], strict=True))
        named |= {"age": now.age} if flat.ages else {}
        shape = self.branches, flat.n_e, n
        return {name: jnp.broadcast_to(x, shape + flat.shapes[name]) for name, x in named.items()}

    def _moving(
        self, places: list[tuple[Array, Array]], rows: Array, weights: Array
    ) -> _lottery.Lottery:
        """The moves to `places` in `rows`, with `weights` (branches, ..., n_own)."""
        cell = jnp.int32(0)
        corners: tuple[Array, ...] = (jnp.ones(()),)
        if places:
            within = _lottery.Lottery.at(places, self.shape)
            cell, corners = within.cell, within.weights

        def as_branches(x: Array) -> Array:
            return jnp.moveaxis(x, -1, 0).reshape(-1, *x.shape[1:-1])

        return _lottery.Lottery(
            as_branches(rows * math.prod(self.shape) + cell[..., None]),
            tuple(as_branches(corner[..., None] * weights) for corner in corners),
            self.shape,
        )

    def under_policy(self, step: Step) -> Callable[[Array], Array]:
        """The discounted part of the backward step, as a function of W while choices stay fixed.

        By the envelope theorem, it has the same derivative as the step.
        """
        weight, row, carried = step.policy.details.dependence
        weight, row = (jnp.moveaxis(x, -1, 0) for x in (weight, row))
        point = list(jnp.moveaxis(carried, -1, 0))
        cell = _hermite.locate(self.grids, row, point)

        def continuation(expected: Array) -> Array:
            tables = _hermite.fit(self.grids, expected, self.flat.steered)
            later = weight * _hermite.Patch.of(self.shape, tables, cell).at(point)
            return step.transition @ _lottery.add_branches(later.reshape(-1, *expected.shape))

        return continuation

    def around(self, states: Array, by_own: Array, e: Array) -> _lottery.Lottery:
        """The points round `states` (m, states), numbered among all (e, point), for households in
        the states `e` (m,) whose masses are `by_own` (m, n_own)."""
        flat = self.flat
        row = e[:, None] * flat.n_own + _indexing.arange(flat.n_own)
        for values, held in zip(flat.lasting.values(), states.T, strict=False):
            nearest = jnp.abs(held[:, None] - values).argmin(axis=1).astype(jnp.int32)
            row = row * len(values) + nearest[:, None]
        places = [
            _interpolate.bracket(grid, inside(x, grid[0], grid[-1])[None])
            for grid, x in zip(self.grids, states.T[len(flat.lasting) :], strict=True)
        ]
        return self._moving(places, row[None], by_own[None])

    def placed(self, states: Array, by_own: Array, e: Array, ages: int = 1) -> Array:
        """Their mass (ages · n_e, n)."""
        lottery = self.around(states, by_own, e)
        total = jnp.zeros(ages * self.flat.n_e * len(self.grid))
        for weight, offset in zip(lottery.weights, lottery.offsets, strict=True):
            total = total.at[lottery.cell + offset].add(weight)
        return total.reshape(-1, len(self.grid))

    def off_grid(self, states: Array) -> Array:
        """Whether each of `states` (..., states) lies beyond its grid, or is not on its list."""
        flags = []
        axes = *map(jnp.asarray, self.flat.lasting.values()), *self.grids
        for i, points in enumerate(axes):
            x, margin = states[..., i], _NEGLIGIBLE * jnp.abs(points).max()
            near = (x >= points[0] - margin) & (x <= points[-1] + margin)
            if i < len(self.flat.lasting):
                near = (jnp.abs(x[..., None] - points) <= margin).any(axis=-1)
            flags.append(~near)
        return jnp.stack(flags, axis=-1) if flags else jnp.zeros(states.shape, bool)

    @jax.jit
    def newborns(self, date: Date) -> Array:
        """The distribution (n_e, n) of those who arrive, which sums to one."""
        flat = self.flat
        given, own = flat.risks(date, jnp.int32(0))
        states = jnp.broadcast_to(flat.newborn(date), (flat.n_e, len(flat.states)))
        return self.placed(states, given.initial[:, None] * own.initial, _indexing.arange(flat.n_e))

    def _born_among(self, date: Date, flags: Array) -> Array:
        """The states of newcomers round whom every point has a flag (n_e, n), or one by age."""
        flat = self.flat
        born = self.newborns(date).reshape(flat.n_e, flat.n_own, -1)
        born = born > _NEGLIGIBLE * born.sum(axis=2, keepdims=True)
        first = (flags[0] if flat.ages else flags).reshape(born.shape)
        found = (born & (first | ~born).all(axis=2, keepdims=True)).reshape(flat.n_e, -1)
        return found & (flat.all_ages == 0)[:, None, None] if flat.ages else found

    def stranded(self, date: Date, policy: Policy, mass: Array) -> Array:
        """The part of a `mass`, which sums to one, that has no feasible choice.

        Lotteries may put a few on a natural limit, to which nobody would go. Births may not.
        """
        lifted = mass * policy.details.faults.lifted
        counts = lifted.sum() > _MOST_LIFTED
        if self.flat.has_newborns:
            counts |= self._born_among(date, (policy.details.faults.lifted > 0) | ~policy.feasible)
        return mass * ~policy.feasible + lifted * counts

    def arrivals(self, date: Date) -> Array:
        return self.flat.entrants(date) * self.newborns(date)

    def arrive(self, date: Date, transition: Array, end_mass: Array) -> Array:
        flat, mass = self.flat, super().arrive(date, transition, end_mass)
        if flat.ages or not flat.turnover:
            return mass
        return mass + self.arrivals(date) * (1 if flat.counted else 1 - end_mass.sum())

    def expect(self, date: Date, step: Step, values: Array) -> Array:
        pulled = step.policy.lottery.pull(values)
        replaced = self.flat.turnover and not self.flat.counted
        return step.transition @ pulled - ((self.newborns(date) * pulled).sum() if replaced else 0)

    def state_shares(self, date: Date) -> Array:
        given = self.flat.risks(date, jnp.int32(0))[0]
        return _markov.stationary(given.transition, given.initial)

    def holding(self, assets: Array, by_state: Array) -> Array:
        flat = self.flat
        states = jnp.broadcast_to(assets, (flat.n_e, len(flat.states)))
        by_own = jnp.repeat(by_state[:, None], flat.n_own, axis=1) / flat.n_own
        return self.placed(states, by_own, _indexing.arange(flat.n_e))

    def at_top(self, policy: Policy, mass: Array, end_mass: Array) -> Array:
        return (mass[..., None] * policy.details.faults.held[..., 1, :]).sum() / mass.sum()

    def outputs(self, aggregates: Mapping[str, str], policy: Policy, mass: Array) -> Array:  # type: ignore[override]
        """Means, or with entrants sums. The value of entry is that of the youngest."""
        population = self.population(mass)
        return join(
            policy.details.entry_value.ravel()[0]
            if own == ENTRY_VALUE
            else population * HouseholdBlock.outputs({name: own}, policy, mass + 1e-200)
            for name, own in aggregates.items()
        )

    def value(self, date: Date, policy: Policy, later: Array) -> Array:
        return policy.backward_variable[..., : len(self.grid)]

    def stationary_value(self, date: Date, step: Step) -> Array:
        return step.policy.backward_variable[..., : len(self.grid)]

    def shown_shape(self, branches: int | None) -> Shape:
        """(age, branch, *axes), less age if lives are infinite, and less a single branch."""
        return (*(n for n in (self.flat.ages, branches) if (n or 1) > 1), *self.axes)  # type: ignore[arg-type]

    def as_shown(self, named: Mapping[str, Array], branches: int | None) -> dict[str, Array]:
        """Arrays (age, branch, e, point, ...) in that shape. With None they have no branch."""
        rank, shape = bool(self.flat.ages) + (branches is not None) + 2, self.shown_shape(branches)
        return {name: x.reshape(*shape, *x.shape[rank:]) for name, x in named.items()}

    def named_states(self) -> dict[str, Array]:
        return {f"lag_{name}": x for name, x in zip(self.flat.states, self.grid.T, strict=True)}


def _where_feasible(feasible: Array, variables: dict[str, Array]) -> dict[str, Array]:
    return {name: jnp.where(feasible, x, jnp.zeros_like(x)) for name, x in variables.items()}
