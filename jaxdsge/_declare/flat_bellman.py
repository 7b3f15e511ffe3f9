"""An optimisation problem as a function of named arrays: what value-based methods consume."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _newton

from .._errors import ModelError, UnknownNameError, as_floats, check_known, listing
from .._types import ByName, Numbers
from .dependence import named_sources
from .exogenous import Declared, Exogenous
from .flat import Equations, FlatModel, Reads, kinks_in
from .forward import Recursion, RecursionFunction, ScheduleFunction, Schedules
from .idiosyncratic import DeclaredRisk, Idiosyncratic
from .layout import Layout, Shape, abstract_floats, shapes_of
from .parameters import ClosedForm, Parameters
from .signature import Setting, Signature
from .taste_shocks import TasteShocks
from .views import AnyName, Period, blame, check_distinct, check_names, refuse_comparison

PeriodFunction = Callable[[Period, Period, Period], Any]
Discount = Numbers | str | PeriodFunction

_HINTS = {
    "lag": "To read the lag of a variable that `period` returns, give it a guess in `variables`.",
    "now": "Within `period`, keep a value that it returns in a local variable.",
}


class Outcome(NamedTuple):
    """One period: the reward, the variables that follow, the constraints and the discount."""

    reward: Array
    outputs: dict[str, Array]
    constraints: dict[str, Array]
    discount: Array


class _Shapes(NamedTuple):
    """Those of an `Outcome`."""

    reward: Shape
    outputs: dict[str, Shape]
    constraints: dict[str, Shape]
    discount: Shape


class Objective:
    """The user's `period`, `constraints` and `discount`, evaluated together."""

    def __init__(
        self, period: PeriodFunction, constraints: PeriodFunction | None, discount: Discount
    ) -> None:
        self._period, self._constraints, self._discount = period, constraints, discount
        self.discount_varies = callable(discount)
        self.reads = Reads()
        self.read_by_period: set[str] = set()

    def __call__(
        self,
        lag: Mapping[str, ArrayLike],
        now: Mapping[str, ArrayLike],
        params: Mapping[str, ArrayLike],
        steady: Period | None = None,
    ) -> Outcome:
        """`lag` and `now` hold variables, and any parameters that differ from `params`."""
        reads = self.reads
        past = Period({**params, **lag}, "lag", steady, reads.lag)
        p = Period({n: now.get(n, x) for n, x in params.items()}, "p", steady, reads.p)
        result = self._period(
            past, Period({**params, **now}, "now", steady, self.read_by_period), p
        )
        reads.now |= self.read_by_period
        if isinstance(result, tuple) and len(result) != 2:
            raise ModelError("`period` must return the reward, or the reward and a dict.")
        reward, outputs = result if isinstance(result, tuple) else (result, None)
        outputs = _arrays(outputs, "The second result of `period`")
        present = Period({**params, **now, **outputs}, "now", steady, reads.now)
        constraints = self._constraints and self._constraints(past, present, p)
        for name, slack in check_names(constraints, "The result of `constraints`").items():
            refuse_comparison(slack, f"Constraint {name!r}", "a >= b as a - b")
        discount = self._discount
        if callable(discount):
            discount = discount(past, present, p)
        elif isinstance(discount, str):
            discount = present[discount]
        return Outcome(
            _array(reward, "The reward"),
            outputs,
            _arrays(constraints, "The result of `constraints`"),
            _array(discount, "`discount`"),
        )


class FlatBellman(Signature):
    """v(lag) = max reward(lag, now) + discount E v(now), subject to constraints ≥ 0.

    y holds the choices, the declared variables, the other outputs of `period`, the schedules,
    `value`, and a multiplier for each constraint.

    Attributes:
        choices: the names of the choices.
        discrete: {name: possible values} for the discrete ones.
        laws: declared variables that `period` returns.
        given: declared variables that `equations` determine.
        outputs: everything that `period` returns, laws included.
        aggregates: {"K": "k"}.
        constraints: their layout.
        types: the shape of the reward: () or (agent types,).
        own_lags: the choices and laws whose lag the agent reads.
        aggregate_lags: the aggregates and given variables whose lag the agent reads.
        reads: the names that the agent's functions read.
        market: the flattened `equations` over the same x, or None. Its `lags` are its own.
        kinks, smooth: the operations in the agent's functions with a kink, and whether none has.
        taste_shocks: the scales of the discrete choices.
        recursion: what takes the place of the discount, which is then zero. Or None.
        schedules: the prices that depend on the agent's own rule, or None. `prices` names them.
    """

    def __init__(
        self,
        objective: Objective,
        choices: Mapping[str, np.ndarray],
        discrete: Mapping[str, np.ndarray],
        variables: Mapping[str, np.ndarray],
        aggregates: Mapping[str, str],
        equations: Equations | None,
        exogenous: Declared,
        params: ByName | None,
        steady_state: ClosedForm,
        *,
        scales: Mapping[str, float | str],
        idiosyncratic: DeclaredRisk | None,
        schedules: Mapping[str, ScheduleFunction] | None,
        recursion: RecursionFunction | None,
    ) -> None:
        check_distinct({"a choice": choices, "a variable": variables, "an aggregate": aggregates})
        self.objective, self.reads = objective, objective.reads
        self.choices, self.discrete = tuple(choices), dict(discrete)
        self.aggregates, self.market_equations = dict(aggregates), equations
        declared = {**choices, **variables}
        parameters = Parameters(params, steady_state, [*declared, *aggregates])
        processes = Exogenous(exogenous, parameters.abstract)
        if idiosyncratic is not None:
            processes = Idiosyncratic(idiosyncratic, processes, declared, parameters.abstract)
        self.taste_shocks = TasteShocks(scales, parameters.abstract)
        self.has_taste_shocks = bool(self.taste_shocks)
        self.reads.p.update(self.taste_shocks.parameters)
        self.recursion = None if recursion is None else Recursion(recursion, self.reads)
        self.schedules = Schedules(schedules, self.reads) if schedules else None
        self.prices = self.schedules.names if self.schedules else ()
        prices = {name: np.zeros(()) for name in self.prices}
        shapes = self._discover(shapes_of(declared | prices) | processes.layout.shapes, parameters)

        self.outputs, self.types = tuple(shapes.outputs), shapes.reward
        self.constraints = Layout(shapes.constraints)
        self.laws = tuple(name for name in variables if name in self.outputs)
        self.given = tuple(name for name in variables if name not in self.outputs)
        self._discover_forward(shapes_of(declared), shapes.outputs, processes, parameters)
        self.own_lags = tuple(n for n in (*choices, *self.laws) if n in self.reads.lag)
        self.aggregate_lags = tuple(n for n in (*aggregates, *self.given) if n in self.reads.lag)
        self._check_outcome(shapes, shapes_of(declared), processes)

        implied = {name: np.ones(s) for name, s in shapes.outputs.items() if name not in declared}
        duals = {"value": self.types, **self.constraints.shapes}
        check_distinct(
            {
                "a choice": choices,
                "a variable": {**variables, **shapes.outputs},
                "a schedule": prices,
                "the value function's name": ["value"],
                "a constraint": self.constraints.names,
            }
        )
        self.guesses = declared | implied | prices | {n: np.zeros(s) for n, s in duals.items()}
        super().__init__(self.guesses, processes, parameters, self.reads.lag, aliases=aggregates)

        self.market = None
        if equations is not None:
            self.market = FlatModel(equations, self.guesses, processes, parameters, (), aggregates)
            self.set_lags(self.reads.lag | self.market.reads.lag)
        self._check_market()

    def period(
        self, lag: Mapping[str, ArrayLike], now: Mapping[str, ArrayLike], setting: Setting
    ) -> Outcome:
        """The outcome of one period. In `lag` and `now`, "K" is separate from "k"."""
        return self.objective(lag, now, setting.params, self.steady_view(setting))

    @property
    def without_conditions(self) -> str | None:
        """Why the problem has no first-order conditions, as a clause. None if it has."""
        if self.discrete:
            return f"the discrete choice {listing(self.discrete)} has no first-order condition"
        if self.schedules:
            return f"the schedule {listing(self.prices)} needs the agent's rule at every state"
        if isinstance(self.exogenous, Idiosyncratic):
            return "`idiosyncratic` risk needs a grid"
        return None

    def value_if_certain(
        self, value: Array, lag: Mapping[str, Array], now: Mapping[str, Array], setting: Setting
    ) -> Array:
        """The `recursion`, if tomorrow has this `value` and today's exogenous variables."""
        assert self.recursion is not None
        outcome = self.period(lag, now, setting)
        now = {**now, **outcome.outputs, Recursion.REWARD: outcome.reward}
        return self.recursion.if_certain(value, lag, now, setting.params, self.steady_view(setting))

    def lasting_value(self, setting: Setting) -> Array:
        """Roughly the value under `recursion` of staying at `setting.steady` for ever."""
        setting = jax.lax.stop_gradient(setting)
        rest = self.named(setting.steady)

        def gap(value: Array) -> Array:
            return value - self.value_if_certain(value[0], rest, rest, setting)

        # A recursion is often defined for values of one sign only.
        starts = jnp.array([self.period(rest, rest, setting).reward, 1.0, -1.0])[:, None]
        start = starts[jnp.argmax(jnp.isfinite(jax.vmap(gap)(starts) + starts))]
        found = _newton.newton(gap, start)
        return jnp.where(found.ok, found.x, start)[0]

    def from_equilibrium(self, x: Array) -> Array:
        """This problem's x from that of `equilibrium()`, which also has costates."""
        return jnp.concatenate([x[: self.n_y], x[len(x) - self.exogenous.layout.size :]])

    def _discover(self, shapes: dict[str, Shape], parameters: Parameters) -> _Shapes:
        """Trace the objective."""
        found: list = []

        def trace(values: dict[str, Array], params: dict[str, Array]) -> Outcome:
            steady = Period(AnyName(values | params), "steady_state", reads=self.reads.steady)
            outcome = self.objective(values, values, params, steady)
            reward, outputs, constraints, discount = outcome
            found[:] = reward.shape, shapes_of(outputs), shapes_of(constraints), discount.shape
            return outcome

        # An aggregate of an output has that output's shape, which the first pass reveals.
        assumed = {big: shapes.get(little, ()) for big, little in self.aggregates.items()}
        for _ in range(2):
            values = abstract_floats(shapes | assumed)
            try:
                with blame("period"):
                    jaxpr = jax.make_jaxpr(trace)(values, parameters.abstract).jaxpr
            except UnknownNameError as error:
                hints = [hint for date, hint in _HINTS.items() if f"`{date}`" in str(error)]
                raise UnknownNameError(" ".join([str(error), *hints])) from None
            own = {name: shapes[name] for name in self.choices} | found[1]
            check_known(self.aggregates.values(), own, "choice or output in `aggregates`:")
            actual = {big: own[little] for big, little in self.aggregates.items()}
            if actual == assumed:
                break
            assumed = actual
        self.kinks = kinks_in(jaxpr)
        self.smooth = not self.kinks
        return _Shapes(*found)

    def _discover_forward(
        self,
        declared: dict[str, Shape],
        outputs: dict[str, Shape],
        processes: Exogenous,
        parameters: Parameters,
    ) -> None:
        """Trace `recursion` and `schedules`, once `period` is known."""
        z, params = processes.layout.shapes, parameters.abstract
        prices: dict[str, Shape] = dict.fromkeys(self.prices, ())
        crowd = {big: (declared | outputs)[little] for big, little in self.aggregates.items()}
        lag = declared | crowd | z
        if self.types and (self.recursion or self.schedules):
            raise ModelError("`recursion` and `schedules` are for one agent: sum the reward.")
        if self.recursion:
            now = lag | outputs | prices | {Recursion.REWARD: ()}
            self.recursion.discover(lag, now, z | {"value": ()}, params, list(z))
        if not self.schedules:
            return
        states = [name for name in declared if name in self.reads.lag]
        nxt = declared | z | outputs | prices | {"value": ()}
        self.schedules.discover(lag, lag, nxt, params, [*states, *z])
        if lagged := self.reads.lag & set(prices):
            raise ModelError(f"A schedule has no lag, but lag.{lagged.pop()} is read.")

        def laws(dates: dict[str, dict[str, Array]], params: dict[str, Array]) -> dict[str, Array]:
            steady = Period(AnyName(params), "steady_state")
            found = self.objective(dates["lag"], dates["now"], params, steady).outputs
            return {name: found[name] for name in self.laws}

        for name, read in named_sources(laws, {"lag": lag, "now": lag | prices}, params).items():
            if circular := [price for price in prices if ("now", price) in read]:
                raise ModelError(
                    f"The law of motion of {name!r} depends on the schedule {circular[0]!r}, which "
                    f"needs to know now.{name} first. Make {name!r} a choice."
                )

    def _check_outcome(
        self, shapes: _Shapes, declared: Mapping[str, Shape], processes: Exogenous
    ) -> None:
        for name in self.laws:
            if shapes.outputs[name] != declared[name]:
                raise ModelError(
                    f"`period` returns {name!r} with shape {shapes.outputs[name]}, but its guess "
                    f"has shape {declared[name]}."
                )
            if name in self.objective.read_by_period:
                raise ModelError(
                    f"`period` both reads now.{name} and returns it. Compute it once in a local "
                    "variable, and use that."
                )
        read = self.reads.anywhere() | set(processes.controls)
        if unread := [name for name in self.choices if name not in read]:
            raise ModelError(f"Nothing reads the choice {unread[0]!r}.")
        if len(self.types) > 1 or shapes.discount not in ((), self.types):
            raise ModelError(
                f"The reward must be a number, or a vector with one entry for each type of agent, "
                f"and the discount likewise. Their shapes are {self.types} and {shapes.discount}."
            )
        owned = {n: declared[n] for n in (*self.choices, *self.own_lags)} | shapes.constraints
        for name, shape in owned.items():
            if shape[: len(self.types)] != self.types:
                raise ModelError(
                    f"The reward has shape {self.types}, which means one type of agent for each "
                    f"entry, so {name!r} needs a row for each, but has shape {shape}. For a single "
                    "agent, sum the reward."
                )

    def _check_market(self) -> None:
        needed = len(self.variables.indices(self.given))
        count = self.market.equations.size if self.market else 0
        if count != needed:
            raise ModelError(
                f"`equations` gives {count} equations for the {needed} variables that are neither "
                f"chosen nor returned by `period`: {', '.join(self.given) or 'none'}."
            )
        self.check_derived(
            self.reads.anywhere() | (self.market.reads.anywhere() if self.market else set())
        )


def _array(value: Numbers, what: str) -> Array:
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return jnp.asarray(value if isinstance(value, float) else as_floats(value, what))


def _arrays(values: ByName | None, what: str) -> dict[str, Array]:
    return {name: _array(x, repr(name)) for name, x in check_names(values, what).items()}
