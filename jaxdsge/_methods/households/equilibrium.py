"""The stationary equilibrium of an economy, and its derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _gradients, _implicit, _linalg, _two_grid

from ..._compile import stage
from ..._declare.economy import FlatEconomy
from ..._declare.flat_household import Date, FlatHousehold
from ..._declare.layout import Layout, join
from ..._declare.signature import Setting
from ..._declare.views import Period
from ..._errors import ModelError
from ..._pytree import narrow, replace
from ..._solution.distribution import Distribution
from ..._solution.values import Values
from ..guess import Guess, starting_point
from ..steady_state.system import Inputs, Targets, Unknowns, miss
from . import asset_grid, cross_section, invariant, stationary_prices
from .asset_grid import Points
from .block import HouseholdBlock
from .distributions import Approximation
from .general import induction, values
from .general.block import GeneralBlock
from .invariant import Decisions
from .policies import Continuation, Step
from .stationary_prices import NEGLIGIBLE, Cleared, Markets, Supply

_SMOOTH_NOISE, _ROUGH_NOISE = 1e-6, 3e-4  # in supply, relative to its size
_SATURATED = 0.02  # the share at the top of the grid beyond which supply ignores prices
_LONGEST_STAY = 1e7  # periods, on average, beyond which the population counts as unbounded


class Solved(NamedTuple):
    """Prices in `setting`, and the households there. All but `search` is differentiable.

    `expected` and `end_mass` are the fixed points of the backward and forward steps.
    """

    setting: Setting
    households: HouseholdBlock
    step: Step
    expected: Array
    end_mass: Array
    search: Cleared

    @property
    def date(self) -> Date:
        """Any date of this equilibrium."""
        return Date.stationary(self.setting.steady, self.setting.params)


class _Memory(NamedTuple):
    """The households at the last prices tried. The `histogram` is kept whatever the `end_mass`."""

    decisions: Decisions
    end_mass: Array
    histogram: Array


class _Given(NamedTuple):
    """What the equilibrium is a function of, and the households that the search left."""

    inputs: Inputs
    points: Points
    memory: _Memory


class _Root(NamedTuple):
    """Everything that is solved for. `floats` holds the floating-point leaves of the step."""

    u: Array
    expected: Array
    end_mass: Array
    floats: list[Array]


class _SteadyView(Period):
    """The `ss` of a calibration target, which also has the `distribution`."""

    __slots__ = ("_distribution",)
    _distribution: Callable[[], Values]

    def __getitem__(self, name: str) -> Any:
        return self._distribution() if name == "distribution" else super().__getitem__(name)


class _NeedsDistribution(Exception):
    """Raised to learn that a target reads the distribution."""


def _no_distribution() -> Values:
    raise _NeedsDistribution


class System(Unknowns):
    """The equilibrium conditions, in u = (the variables, the aggregates, calibrated parameters).

    Cheap equations need no households. Costly ones say that an aggregate is what households
    supply, or are targets that read the distribution. `reads` are the entries of u that they need.
    """

    flat: FlatEconomy

    def __init__(
        self,
        flat: FlatEconomy,
        household: FlatHousehold,
        solver: str,
        distribution: Approximation,
        targets: Targets,
        other_means: bool,
    ) -> None:
        super().__init__(flat, targets, other_means)
        self.household, self.distribution = household, distribution
        self.block = asset_grid.block_for(household, solver)
        calibrated = self.solved_for.names
        self.costly = self.solved_for.select(filter(self._reads_distribution, calibrated))
        read = set(flat.household_reads)
        if flat.parameters.derived or self.pinned or read & set(flat.exogenous.layout.names):
            read |= set(calibrated)
        self.unknowns = Layout(self.unpinned.shapes | self.solved_for.shapes)
        names = self.unknowns.names if self.costly.size else self.unknowns.select(read).names
        self.reads = self.unknowns.indices(names)
        self.holds_histogram = distribution.kind == "histogram" and not flat.household.ages

    @property
    def cheap_labels(self) -> list[str]:
        cheap = self.solved_for.select(set(self.solved_for.names) - set(self.costly.names))
        equations = [f"equation {label!r}" for label in self.flat.equations.labels]
        return equations + [f"the target for {label!r}" for label in cheap.labels]

    def _reads_distribution(self, name: str) -> bool:
        flat = self.flat
        try:
            jax.eval_shape(lambda p: self._miss(name, flat.setting(p)), flat.parameters.defaults)
        except _NeedsDistribution:
            return True
        return False

    def _miss(
        self, name: str, setting: Setting, distribution: Callable[[], Values] = _no_distribution
    ) -> Array:
        steady = _SteadyView(self.flat.named(setting.steady) | setting.params, "ss")
        steady._distribution = distribution
        return miss(name, dict(self.targets)[name], steady, setting.params)

    def place(self, setting: Setting, points: Points) -> tuple[HouseholdBlock, Date]:
        date = Date.stationary(setting.steady, setting.params)
        return asset_grid.place(self.block, self.household, points, date), date

    def cheap(self, setting: Setting) -> Array:
        x, flat = setting.steady, self.flat
        misses = [self._miss(n, setting) for n in self.solved_for.names if n not in self.costly]
        return join([flat.perfect_foresight_residuals(x[flat.states], x, x, setting), *misses])

    def demand(self, setting: Setting) -> Array:
        return join([setting.steady[self.flat.total_indices], jnp.zeros(self.costly.size)])

    def supply(
        self, setting: Setting, households: HouseholdBlock, step: Step, mass: Array
    ) -> Array:
        def distribution() -> Values:
            shares = cross_section.as_shares(households, mass)
            named = cross_section.by_name(households, step.policy, shares)
            return Distribution(cross_section.without_branches(households, named))

        misses = [self._miss(name, setting, distribution) for name in self.costly.names]
        return join([households.outputs(self.flat.aggregates, step.policy, mass), *misses])

    def solve(
        self,
        inputs: Inputs,
        points: Points,
        guess: Guess,
        tolerance: float,
        max_iterations: int,
    ) -> Solved:
        """The equilibrium, differentiable with respect to `inputs` and the grid's `points`."""
        fixed = lax.stop_gradient((inputs, points, guess))
        search = stage(self._search, *fixed, tolerance, max_iterations)
        found, end_mass, _ = search.supply.memory
        floats, rebuild = _split_floats(found.step)
        root = _Root(search.u, found.expected, end_mass, floats)
        given = _Given(inputs, points, search.supply.memory)
        root = _implicit.implicit(self._residuals, root, given, self._solve_linearised)
        if self.household.prices:
            root = _unless_prices_jump(*self.place(self.setting(root.u, inputs), points), root)
        setting = self.setting(root.u, inputs)
        households, step = self.place(setting, points)[0], rebuild(root.floats)
        return Solved(setting, households, step, root.expected, root.end_mass, search)

    def _search(
        self,
        inputs: Inputs,
        points: Points,
        guess: Guess,
        tolerance: float,
        max_iterations: int,
    ) -> Cleared:
        flat, household = self.flat, self.household
        x0 = starting_point(flat, inputs.params, guess, inputs.means)
        u0 = join([x0[self.free], *(inputs.params[name] for name in self.solved_for.names)])
        start = self.setting(u0, inputs)
        households, date = self.place(start, points)
        owners = [own for own in flat.aggregates.values() if own in household.shapes]
        k, ends = flat.totals.size + self.costly.size, households.ends
        held = [total for total, own in flat.aggregates.items() if own in ends]
        wealth, floor, pivot = np.zeros(k, bool), jnp.zeros(k), np.ones(k)
        for total in held:
            own, entry = flat.aggregates[total], flat.totals.indices([total])
            wealth[entry] = not (household.ages or household.counted)
            floor = floor.at[entry].set(ends[own][0])
            pivot[entry] = (abs(household.typical(own)) or 1.0) / 2

        # A life cycle searches anew at each age, and spends a quarter of its time on logarithms.
        # Those that vectorise are quicker only in a solve that is optimised.
        optimized = isinstance(points, Array) and len(points) >= asset_grid.LARGE_GRID
        sweeps = household.ages and households.smooth and optimized
        form = household.for_sweeps if sweeps else households.flat

        def setting_at(u: Array) -> Setting:
            return self.setting(u, inputs) if self.targets else self.with_free(start, u)

        def straighten(amounts: Array) -> Array:
            """Wealth has a pole where the return meets the discount rate. Its inverse has none."""
            above = amounts - floor
            bent = jnp.where(above > 0, -pivot / (jnp.abs(above) + pivot), above / pivot - 1)
            return jnp.where(wealth, bent, amounts)

        def supply(
            u: Array,
            last: Supply,
            death_rate: Array,
            newborn_wealth: Array,
            accuracy: float,
            afresh: Array,
        ) -> Supply:
            setting, (found, _, histogram) = setting_at(u), last.memory
            households, date = self.place(setting, points)
            found = found._replace(ok=found.ok & ~afresh)
            found = invariant.decisions(replace(households, flat=form), date, found, 10 * accuracy)
            step, policy, ok = found.step, found.step.policy, found.ok
            if not household.ages:
                system = invariant.histogram_system(
                    households, date, step, death_rate, newborn_wealth
                )
                inflow = (
                    jnp.abs(households.arrivals(date).sum()) if household.counted else jnp.ones(())
                )
                histogram, settled = invariant.histogram(
                    *system, histogram, 0.1 * accuracy * inflow
                )
                ok &= settled
                if household.counted:
                    ok &= jnp.abs(histogram).sum() <= _LONGEST_STAY * inflow
            end_mass = self.distribution.end_mass(households, date, step, histogram)
            if self.distribution.kind != "histogram":
                end_mass = jnp.where(death_rate > 0, histogram, end_mass)
            mass = households.arrive(date, step.transition, end_mass)
            amounts = straighten(self.supply(setting, households, step, mass))
            magnitudes = {own: jnp.abs(policy.variables[own]) for own in owners}
            sizes = households.outputs(flat.aggregates, policy._replace(variables=magnitudes), mass)
            sizes = join([jnp.abs(sizes), jnp.ones(self.costly.size)])
            idle = ~(sizes > NEGLIGIBLE)
            return Supply(
                amounts=amounts,
                sizes=jnp.where(wealth, jnp.abs(amounts), jnp.where(idle, 1.0, sizes)),
                idle=idle,
                assets=end_mass.reshape(-1, len(households.grid)).sum(axis=0) @ households.grid,
                ok=ok & jnp.isfinite(amounts).all(),
                saturated=households.at_top(policy, mass, end_mass) > _SATURATED,
                memory=_Memory(found, end_mass, histogram),
            )

        def adopt(u: Array, first: Supply) -> Array:
            known = {*held, *flat.guessed}
            unguessed = [n for n in flat.aggregates if n in self.unpinned and n not in known]
            if guess is not None or not unguessed:
                return u
            amounts = first.amounts[flat.totals.indices(unguessed)]
            entries = self.unknowns.indices(unguessed)
            usable = (jnp.abs(amounts) > NEGLIGIBLE) & ~np.isin(entries, self.reads)
            return u.at[entries].set(jnp.where(usable, amounts, u[entries]))

        undecided = invariant.undecided(households, date)
        grid, nothing = households.grid, jnp.zeros(len(wealth))
        empty = jnp.zeros((*undecided.expected.shape[:-1], len(grid)))
        typical = join(jnp.asarray(household.typical(name)) for name in household.states)
        low, high = (grid[len(grid) // 10], grid[-2]) if grid.ndim == 1 else (None, None)
        blank = Supply(
            amounts=nothing,
            sizes=nothing,
            idle=nothing > 0,
            assets=jnp.clip(typical.reshape(grid.shape[1:]), low, high),
            ok=undecided.ok,
            saturated=undecided.ok,
            memory=_Memory(undecided, empty, empty),
        )
        smooth = households.regular and self.distribution.kind != "panel"
        markets = Markets(
            cheap=jax.jit(lambda u: self.cheap(setting_at(u))),
            demand=jax.jit(lambda u: straighten(self.demand(setting_at(u)))),
            supply=supply,
            adopt=adopt,
            reads=self.reads,
            can_die=not household.ages,
            noise=_SMOOTH_NOISE if smooth else _ROUGH_NOISE,
            remembers=bool(household.prices) and not household.ages,
        )
        return stationary_prices.clear(markets, u0, blank, tolerance, max_iterations)

    def _residuals(self, root: _Root, given: _Given) -> _Root:
        inputs, points, (found, _, histogram) = given
        setting = self.setting(root.u, inputs)
        households, date = self.place(setting, points)
        if self.flat.household.ages:
            step = invariant.life_cycle(households, date, found)
        else:
            known = households.known_choices(found.step.policy)
            step = households.backward(date, Continuation(root.expected, known))
        if self.holds_histogram:
            motion, inflow = invariant.histogram_system(households, date, step)
            end_mass = motion.push(root.end_mass) + inflow
        else:
            end_mass = self.distribution.end_mass(households, date, step, histogram)
        mass = households.arrive(date, step.transition, root.end_mass)
        gaps = self.demand(setting) - self.supply(setting, households, step, mass)
        return _Root(
            join([self.cheap(setting), gaps]),
            root.expected - step.continuation.expected,
            root.end_mass - end_mass,
            [a - b for a, b in zip(root.floats, _split_floats(step)[0], strict=True)],
        )

    def _solve_linearised(
        self, times: Callable[[_Root], _Root], rhs: _Root, root: _Root, given: _Given
    ) -> _Root:
        """Eliminate decisions and then the distribution, which leaves a small system in u."""
        inputs, found = given.inputs, given.memory.decisions
        still = jax.tree.map(jnp.zeros_like, root)
        households, date = self.place(self.setting(root.u, inputs), given.points)
        solve_expected = _expectation_solver(
            households, date, found, lambda x: times(still._replace(expected=x)).expected
        )
        solve_mass: Callable[[Array], Array] = lambda x: x  # noqa: E731
        if self.holds_histogram:
            motion = invariant.histogram_system(households, date, found.step)[0]
            solver = _two_grid.solver(motion, forward=True)
            solve_mass = lambda x: solver(x, lambda y: times(still._replace(end_mass=y)).end_mass)  # noqa: E731

        @jax.jit
        def respond(du: Array, expected: Array, end_mass: Array) -> tuple[_Root, _Root]:
            change = still._replace(u=du)
            change = change._replace(expected=solve_expected(expected - times(change).expected))
            change = change._replace(end_mass=solve_mass(end_mass - times(change).end_mass))
            return change, times(change)

        def direct(u: Array) -> Array:
            setting = self.setting(u, inputs)
            return join([self.cheap(setting), self.demand(setting)])

        du, jacobian = root.u, jax.jacfwd(direct)(root.u) if len(root.u) else None
        if jacobian is not None:
            if len(self.reads):
                directions = jnp.eye(len(du))[self.reads]
                columns = lax.map(
                    lambda d: respond(d, still.expected, still.end_mass)[1].u, directions
                )
                jacobian = jacobian.at[:, self.reads].set(columns.T)
            given_prices = respond(still.u, rhs.expected, rhs.end_mass)[1].u
            du = _linalg.solve_scaled(jacobian, rhs.u - given_prices)
        change, image = respond(du if len(du) else still.u, rhs.expected, rhs.end_mass)
        return change._replace(
            floats=[a - b for a, b in zip(rhs.floats, image.floats, strict=True)]
        )


def _unless_prices_jump(households: HouseholdBlock, date: Date, root: _Root) -> _Root:
    """`root`, whose derivative is refused if a schedule jumps, or NaN if a parameter makes it."""
    households = narrow(GeneralBlock, households)
    if why := households.flat.why_prices_jump:
        error = ModelError(f"This equilibrium has no derivative: {why}.")
        return jax.tree.map(lambda x: _gradients.refuse_if_used(x, error), root)
    factor = jnp.where(households.prices_are_smooth(date), 1.0, jnp.nan)
    return jax.tree.map(lambda x: _gradients.scale_derivative(x, factor), root)


def _expectation_solver(
    households: HouseholdBlock, date: Date, found: Decisions, times: Callable
) -> Callable[[Array], Array]:
    """Solves δ - T'δ = rhs for the expected backward variable. A life cycle has no such loop."""
    if isinstance(households, GeneralBlock) and not households.flat.ages:
        if households.flat.n_expected:
            return induction.solver(households, date, found.expected, times)
        return values.solver(households, found.step, found.expected, times)
    if found.slope is None:
        return lambda rhs: rhs
    solver, unit = _two_grid.solver(found.slope.motion), lax.stop_gradient(found.slope.unit)
    return lambda rhs: unit * solver(rhs / unit, lambda x: times(unit * x) / unit)


def _split_floats(step: Step) -> tuple[list[Array], Callable[[list[Array]], Step]]:
    """The floating-point leaves of `step` that have derivatives, and a way to replace them."""
    start = step.policy.start
    leaves, structure = jax.tree.flatten(step._replace(policy=step.policy._replace(start=None)))
    places = [i for i, x in enumerate(leaves) if jnp.issubdtype(x.dtype, jnp.floating)]

    def rebuild(floats: list[Array]) -> Step:
        new = dict(zip(places, floats, strict=True))
        made = jax.tree.unflatten(structure, [new.get(i, x) for i, x in enumerate(leaves)])
        return made._replace(policy=made.policy._replace(start=start))

    return [leaves[i] for i in places], rebuild
