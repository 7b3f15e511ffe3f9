"""What an analysis may know of an economy's households, whichever solver found their rule.

Arrays run over (age, option, state, assets), less age for infinite lives.
"""

from collections.abc import Callable
from typing import ClassVar, Protocol, Self, TypeVar

from jax import Array

from .._declare.flat_household import Date, FlatHousehold, Point
from .._declare.general_household import GeneralHousehold
from .._pytree import narrow
from .distribution import Distribution
from .rule import Rule
from .solution import Solution


class Policy(Protocol):
    """The `share` that takes each option, its `reward`, and its choices `within` the period.

    Whether a state has any `feasible` choice has no axis of options.
    """

    @property
    def share(self) -> Array: ...
    @property
    def reward(self) -> Array: ...
    @property
    def within(self) -> Array: ...
    @property
    def feasible(self) -> Array: ...
    def _replace(self, *, reward: Array) -> Self: ...


P = TypeVar("P", bound=Policy)


class Step(Protocol[P]):
    """One period of the households."""

    @property
    def policy(self) -> P: ...
    def _replace(self, *, policy: P) -> Self: ...


class Situation(Protocol):
    """What one age faces: a `discount` for each state, which includes survival."""

    @property
    def discount(self) -> Array: ...


class Block(Protocol):
    """The households' problem on a `grid`, where amounts within `rounding` count as equal."""

    @property
    def flat(self) -> FlatHousehold: ...
    @property
    def grid(self) -> Array: ...
    @property
    def rounding(self) -> Array: ...
    @property
    def each_household(self) -> Callable[..., Array]: ...
    @property
    def evaluate_policy(self) -> Callable[..., Array]: ...
    def situation(self, date: Date, age: Array) -> Situation: ...
    def newborns(self, date: Date) -> Array: ...
    def marginal_rewards(self, point: Point) -> tuple[Array, Array]: ...


class EconomyRule(Rule):
    """The rule of an `Economy`: the step that its `households` repeat, and their `distribution`."""

    averaged: ClassVar[bool]
    """Whether `distribution` is a mean over the business cycle, and not the stationary one."""

    households: Block
    repeating: Step
    distribution: Distribution


class Households:
    """Those of an `Economy`'s solution, at any `date` of its stationary equilibrium."""

    def __init__(self, solution: Solution) -> None:
        rule, setting = narrow(EconomyRule, solution.rule), solution.setting
        self.block, self._step, self.distribution = (
            rule.households,
            rule.repeating,
            rule.distribution,
        )
        self.flat, self.grid = self.block.flat, self.block.grid
        self.policy: Policy = self._step.policy
        self.date = Date.stationary(setting.steady, setting.params)
        self.stationary = not rule.averaged
        self.have_one_asset = not isinstance(self.flat, GeneralHousehold)

    def each(self, f: Callable[[Point, Array], Array]) -> Array:
        """f(point, choices within the period) at every age, option and state."""
        return self.block.each_household(f, self.date, self.policy, self.policy.within)

    def value_of(self, rewards: Array) -> Array:
        """The value of each state, if the same choices were to bring these `rewards` for ever."""
        mean = (self.policy.share * rewards).sum(axis=-3, keepdims=True)
        step = self._step._replace(policy=self.policy._replace(reward=mean))
        return self.block.evaluate_policy(self.date, step)
