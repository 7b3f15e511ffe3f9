"""What households of one age face and decide at one date, whichever solver finds it.

Arrays are (n_e, n_a): idiosyncratic states by points of the grid. Those that depend on a discrete
choice have a first axis of branches, one for each option, of length 1 if there is none.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array

from jaxdsge.kernels import _dead_code, _lottery

from ..._declare.flat_household import Date, FlatHousehold, Point

T = TypeVar("T")


class Situation(NamedTuple):
    """What households of one `age` face.

    Attributes:
        shocks: (n_e, k), the idiosyncratic values.
        transition: (n_e, n_e), from last period's states into these.
        discount: (n_e,), which includes survival.
    """

    shocks: Array
    transition: Array
    discount: Array
    age: Array
    date: Date


@partial(_dead_code.jit_pruned, static_argnums=(0,))
def situation(flat: FlatHousehold, date: Date, age: Array) -> Situation:
    """The situation at this `date` and `age`. An infinite life has the one age 0."""
    risk = flat.risk(date, age)
    discount = jax.vmap(flat.discount, (0, None, None))(risk.values, age, date)
    if flat.demography:
        discount = discount * flat.demography.survival(date.params)[age]
    return Situation(risk.values, risk.transition, discount, age, date)


class Start(NamedTuple):
    """Starting points for the searches inside a decision. They affect only its speed."""

    within: Array
    origin: Array
    origin_within: Array
    curvature: Array


class Policy(NamedTuple):
    """The decisions in every state.

    Attributes:
        backward_variable: what the period before needs to know: the value V(e, a) under value
            iteration, and the marginal value ∂V/∂a under endogenous grid points.
        cell: `backward_variable` depends on tomorrow's at the corners of this cell alone.
        share: the share of each state's households that takes each branch.
        lottery: where they go. Its weights include `share`.
        variables: choices, idiosyncratic variables and whatever `period` returns, by branch.
        reward, within, multipliers: the reward, the choices within the period and the multipliers
            of their constraints, by branch.
        euler_wedge: the marginal cost of saving less its marginal gain. Zero unless a limit binds.
        feasible: whether the state has any feasible choice.
        concave: whether the first-order conditions single out one choice everywhere.
        converged: whether every search ended.
        start: a `Start`, or the general block's own kind.
        details: what only the general block finds.
    """

    backward_variable: Array
    cell: Array
    share: Array
    lottery: _lottery.Lottery
    variables: dict[str, Array]
    reward: Array
    within: Array
    multipliers: Array
    euler_wedge: Array
    feasible: Array
    concave: Array
    converged: Array
    start: Any
    details: Any = None


class Continuation(NamedTuple):
    """Next period's `expected` backward variable, and where this period's searches may `start`."""

    expected: Array
    start: Any


class Step(NamedTuple):
    """A period's `policy`, and the idiosyncratic `transition` (n_e, n_e) that opens the period."""

    policy: Policy
    transition: Array

    @property
    def continuation(self) -> Continuation:
        """What the period before sees of this one."""
        return Continuation(self.transition @ self.policy.backward_variable, self.policy.start)


def each_state(
    f: Callable[..., T], now: Situation, option: Array, a: Array, a_next: Array, *rest: object
) -> T:
    """Map f(point, ...) over a and a' (n_e, n), and the `rest` (n_e, n, ...)."""

    def one(shock: Array, a: Array, a_next: Array, *rest: object) -> T:
        return f(Point(a, a_next, shock, option, now.age, now.date), *rest)

    return jax.vmap(jax.vmap(one, (None, 0, 0, *[0] * len(rest))))(now.shocks, a, a_next, *rest)
