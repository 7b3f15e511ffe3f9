"""The household block: all that an equilibrium needs to know of the households' problem.

With V the backward variable, D the distribution and X what the economy sets,

    V(t) = backward(X(t), V(t + 1)),   D(t + 1) = forward(X(t), D(t)),   Y(t) = outputs(X(t), D(t)).

Auclert, Bardóczy, Rognlie and Straub (2021), "Using the sequence-space Jacobian to solve and
estimate heterogeneous-agent models", section 2.

The two steps meet between periods, after saving and before the next idiosyncratic shock. There, the
expected backward variable and the `end_mass` are indexed by last period's state and the point of
the grid, and with a life cycle by the coming period's age as well: (n_e, n_a) or (ages, n_e, n_a).
So a step needs the economy at two dates only.
"""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdsge.kernels import _interpolate, _lottery, _markov

from ..._declare.flat_household import Date, FlatHousehold, Point
from ..._declare.layout import join
from ..._pytree import pytree, static
from . import intratemporal, linear_systems
from .policies import Continuation, Policy, Situation, Start, Step, each_state, situation

T = TypeVar("T")


class Slope(NamedTuple):
    """The derivative of the backward step, as a `motion` on changes divided by `unit` (n_a,)."""

    motion: _lottery.LawOfMotion
    unit: Array


@pytree
class HouseholdBlock(abc.ABC):
    """A household's problem on a `grid`. Each way of solving one period is a subclass."""

    solver: ClassVar[str]
    """Its name among the options and in a file."""

    smooth: ClassVar[bool]
    """Whether it carries the marginal value."""

    default_points: ClassVar[int]

    grid: Array
    flat: FlatHousehold = static()

    @abc.abstractmethod
    def policy(self, now: Situation, tomorrow: Continuation, final: Array) -> Policy:
        """The best choices of one age. If `final`, nothing follows this period."""

    @abc.abstractmethod
    def unit(self, expected: Array) -> Array:
        """The size (n_a,) against which changes in the `expected` backward variable are judged."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of points for each endogenous state."""
        return self.grid.shape

    @property
    def regular(self) -> bool:
        """Whether aggregates move smoothly with prices."""
        return self.smooth

    @property
    def ends(self) -> dict[str, Array]:
        """The first and last point of each continuous state's grid."""
        return {self.flat.asset: jnp.stack([self.grid[0], self.grid[-1]])}

    def named_states(self) -> dict[str, Array]:
        """The states (n_a,) at each point, as the distribution names them."""
        return {f"lag_{self.flat.asset}": self.grid}

    def population(self, mass: Array) -> Array | float:
        """What the households' means are multiplied by, to give aggregates."""
        return mass.sum() if self.flat.counted else 1.0

    @property
    def rounding(self) -> Array:
        """Amounts of the asset that differ by less than this count as equal."""
        return 1e-10 * lax.stop_gradient(self.flat.scale + jnp.abs(self.grid[0]))

    def marginal_rewards(self, point: Point) -> tuple[Array, Array]:
        """∂R/∂a and ∂R/∂a' for one household, which makes the best choices within the period."""
        flat = self.flat
        found = intratemporal.search(flat, point, jnp.asarray(flat.within_guess))
        return intratemporal.slopes(flat, point, intratemporal.settle(flat, point, found), found)

    def situation(self, date: Date, age: ArrayLike = 0) -> Situation:
        """What households of this `age` face at this `date`."""
        return situation(self.flat, date, jnp.asarray(age, jnp.int32))

    def cold_start(self) -> Continuation:
        """A continuation for one age that knows nothing: what the last period of a life sees."""
        flat = self.flat
        origin = jnp.broadcast_to(lax.stop_gradient(self.grid), (flat.n_e, len(self.grid)))
        guess = jnp.broadcast_to(flat.within_guess, (*origin.shape, flat.within.size))
        branches = jnp.broadcast_to(guess, (len(flat.options), *guess.shape))
        start = Start(branches, origin, guess, jnp.full_like(origin, 0.5))
        return Continuation(jnp.ones_like(origin), start)

    @jax.jit
    def decide(self, now: Situation, tomorrow: Continuation, final: ArrayLike = False) -> Step:
        """The step of one age, given the continuation (n_e, n_a) of the next age.

        Those certain to die leave nothing. With infinite lives, `final` makes everyone spend all
        that they may, which starts an iteration.
        """
        if self.flat.demography:
            final = self.flat.demography.survival(now.date.params)[now.age] == 0
            now = now._replace(discount=jnp.where(final, 1.0, now.discount))
        return Step(self.policy(now, tomorrow, jnp.asarray(final)), now.transition)

    def backward(self, date: Date, tomorrow: Continuation) -> Step:
        """Today's step, for all ages at once."""
        if self.flat.ages:
            older = jnp.concatenate([tomorrow.expected[1:], jnp.ones_like(tomorrow.expected[:1])])
            tomorrow = tomorrow._replace(expected=older)
        return self.each_age(self.decide, date, tomorrow)

    def known_choices(self, policy: Policy) -> object:
        """The start for a step whose result is known to be this `policy`, and whose derivative is
        wanted. A block with a costly search skips it from there."""
        return policy.start

    @jax.jit
    def linearize(
        self, now: Situation, tomorrow: Continuation, final: ArrayLike = False
    ) -> tuple[Step, Slope]:
        """`decide`, and the derivative of its `continuation` with respect to tomorrow's."""

        def backward_variable(expected: Array) -> tuple[Array, Step]:
            step = self.decide(now, tomorrow._replace(expected=expected), final)
            return step.policy.backward_variable, step

        _, change, step = jax.linearize(backward_variable, tomorrow.expected, has_aux=True)
        unit = self.unit(tomorrow.expected)
        lottery = _lottery.Lottery.equal_to(
            lambda x: change(unit * x) / unit, step.policy.cell, self.shape
        )
        return step, Slope(_lottery.LawOfMotion(lottery, step.transition), unit)

    def forward(self, date: Date, step: Step, end_mass: Array) -> tuple[Array, Array]:
        """Today's mass and today's `end_mass`, from yesterday's."""
        mass = self.arrive(date, step.transition, end_mass)
        return mass, self.depart(date, step.policy.lottery, mass)

    def arrive(self, date: Date, transition: Array, end_mass: Array) -> Array:
        """The first half of `forward`: shocks and births.

        With a life cycle, masses are relative to the newborn cohort, and do not sum to one.
        """
        mass = jnp.swapaxes(transition, -1, -2) @ end_mass
        if not self.flat.demography:
            return mass
        mass = mass / (1 + self.flat.demography.growth(date.params))[:, None, None]
        return jnp.concatenate([self.arrivals(date)[None], mass[1:]])

    def arrivals(self, date: Date) -> Array:
        """The mass (n_e, n_a) that enters at this `date`."""
        return self.newborns(date)

    def expect(self, date: Date, step: Step, values: Array) -> Array:
        """The transpose of `forward`, with infinite lives: quicker than the automatic one."""
        return step.transition @ step.policy.lottery.pull(values)

    def state_shares(self, date: Date) -> Array:
        """The long-run shares (n_e,) of the idiosyncratic states, with infinite lives."""
        flat, age = self.flat, jnp.int32(0)
        risk = flat.risk(date, age)
        remembers = risk.values.shape[1] > flat.shocks.size
        if not remembers and all(x.initial is None for x in flat.chains(date, age).values()):
            return risk.initial  # which is then stationary already
        return _markov.stationary(risk.transition, risk.initial)

    def at_top(self, policy: Policy, mass: Array, end_mass: Array) -> Array:
        """The share of households at the top of the grid."""
        return end_mass[..., -1].sum()

    def depart(self, date: Date, lottery: _lottery.Lottery, mass: Array) -> Array:
        """The second half of `forward`: saving and deaths."""
        if not self.flat.demography:
            return lottery.push(mass)
        alive = mass * self.flat.demography.survival(date.params)[:, None, None]
        return jnp.roll(jax.vmap(_lottery.Lottery.push)(lottery, alive), 1, axis=0)

    def newborns(self, date: Date) -> Array:
        """The distribution (n_e, n_a) of those who enter with no assets."""
        return self.holding(jnp.zeros(()), self.flat.risk(date, jnp.int32(0)).initial)

    def holding(self, assets: Array, by_state: Array) -> Array:
        """The distribution (n_e, n_a) in which everyone holds `assets`, on average."""
        grid, points = self.grid, jnp.arange(len(self.grid))
        cell, t = _interpolate.bracket(grid, jnp.where(assets < grid[0], grid[0], assets))
        return by_state[:, None] * ((1 - t) * (points == cell) + t * (points == cell + 1))

    @staticmethod
    def outputs(aggregates: Mapping[str, str], policy: Policy, mass: Array) -> Array:
        """The means of the households' variables, in the order of `aggregates`, as one vector."""
        weights = (policy.share * jnp.expand_dims(mass, -3)).ravel() / mass.sum()
        variables = (policy.variables[own].reshape(len(weights), -1) for own in aggregates.values())
        return join(weights @ x.astype(weights.dtype) for x in variables)

    @staticmethod
    def value_step(now: Situation, policy: Policy, later: Array) -> Array:
        """The value (n_e, n_a) of one age's `policy`, given the expected value `later`."""
        reward = (policy.share * policy.reward).sum(axis=0)
        return reward + now.discount[:, None] * policy.lottery.pull(later)

    def value(self, date: Date, policy: Policy, later: Array) -> Array:
        """The value of each state at every age, given the expected value of the next date."""
        if self.flat.ages:
            later = jnp.concatenate([later[1:], jnp.zeros_like(later[:1])])
        return self.each_age(self.value_step, date, policy, later)

    def stationary_value(self, date: Date, step: Step) -> Array:
        """The value of each state when the best `step` repeats for ever."""
        return self.evaluate_policy(date, step)

    def evaluate_policy(self, date: Date, step: Step) -> Array:
        """The value of any `step` that repeats: v = reward + discount E v."""
        policy = step.policy
        if self.flat.ages:

            def younger(later: Array, one: tuple[Array, Step]) -> tuple[Array, Array]:
                age, (policy, transition) = one
                value = self.value_step(self.situation(date, age), policy, later)
                return transition @ value, value

            last = jnp.zeros_like(policy.backward_variable[0])
            return lax.scan(younger, last, (self.flat.all_ages, step), reverse=True)[1]
        now = self.situation(date)
        motion = _lottery.LawOfMotion(policy.lottery.scaled(now.discount[:, None]), step.transition)
        later = linear_systems.present_value(motion, step.transition @ policy.reward[0])
        return self.value_step(now, policy, later)

    def each_age(self, f: Callable[..., T], date: Date, *trees: object) -> T:
        """f(situation, *trees), mapped over their first axis if there is a life cycle."""
        if not self.flat.ages:
            return f(self.situation(date), *trees)
        each = jax.vmap(lambda age, *trees: f(self.situation(date, age), *trees))
        return each(self.flat.all_ages, *trees)

    def each_household(self, f: Callable[..., T], date: Date, policy: Policy, *arrays: Array) -> T:
        """f(point, *arrays) at every age, option and state, where the `policy` sets a'."""

        def of_branch(now: Situation, option: Array, a_next: Array, *arrays: Array) -> T:
            a = jnp.broadcast_to(self.grid, a_next.shape)
            return each_state(f, now, option, a, a_next, *arrays)

        def of_age(now: Situation, *arrays: Array) -> T:
            each = jax.vmap(lambda *branch: of_branch(now, *branch))
            return each(jnp.asarray(self.flat.options), *arrays)

        return self.each_age(of_age, date, policy.variables[self.flat.asset], *arrays)
