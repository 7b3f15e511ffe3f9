"""An optimisation problem as a function of named arrays: what value-based methods consume."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._errors import ModelError, UnknownNameError, as_floats, unknown_name
from .exogenous import Declared, Exogenous
from .flat import Equations, FlatModel, Reads, is_smooth
from .layout import Layout, Shape, shapes_of
from .parameters import ClosedForm, Parameters
from .signature import Setting, Signature
from .views import Period, blame, check_distinct, check_names, refuse_comparison

PeriodFunction = Callable[[Period, Period, Period], Any]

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


class Objective:
    """The user's `period`, `constraints` and `discount`, evaluated together."""

    def __init__(
        self, period: PeriodFunction, constraints: PeriodFunction | None, discount: Any
    ) -> None:
        self._period, self._constraints, self._discount = period, constraints, discount
        self.discount_varies = callable(discount)
        self.reads = Reads()
        self.read_by_period: set[str] = set()

    def __call__(
        self,
        lag: Mapping[str, Any],
        now: Mapping[str, Any],
        params: Mapping[str, Any],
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

    y holds the choices, the declared variables, the other outputs of `period`, `value`, and a
    multiplier for each constraint.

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
        smooth: whether the agent's functions are free of kinks.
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
        params: Any,
        steady_state: ClosedForm,
    ) -> None:
        check_distinct({"a choice": choices, "a variable": variables, "an aggregate": aggregates})
        self.objective, self.reads = objective, objective.reads
        self.choices, self.discrete = tuple(choices), dict(discrete)
        self.aggregates, self.market_equations = dict(aggregates), equations
        declared = {**choices, **variables}
        parameters = Parameters(params, steady_state, [*declared, *aggregates])
        processes = Exogenous(exogenous, parameters.abstract)
        shapes = self._discover(shapes_of(declared) | processes.layout.shapes, parameters)

        self.outputs, self.types = tuple(shapes.outputs), shapes.reward
        self.constraints = Layout(shapes.constraints)
        self.laws = tuple(name for name in variables if name in self.outputs)
        self.given = tuple(name for name in variables if name not in self.outputs)
        self.own_lags = tuple(n for n in (*choices, *self.laws) if n in self.reads.lag)
        self.aggregate_lags = tuple(n for n in (*aggregates, *self.given) if n in self.reads.lag)
        self._check_outcome(shapes, shapes_of(declared))

        implied = {name: np.ones(s) for name, s in shapes.outputs.items() if name not in declared}
        duals = {"value": self.types, **self.constraints.shapes}
        check_distinct(
            {
                "a choice": choices,
                "a variable": {**variables, **shapes.outputs},
                "the value function's name": ["value"],
                "a constraint": self.constraints.names,
            }
        )
        self.guesses = declared | implied | {name: np.zeros(s) for name, s in duals.items()}
        super().__init__(self.guesses, processes, parameters, self.reads.lag, aliases=aggregates)

        self.market = None
        if equations is not None:
            self.market = FlatModel(equations, self.guesses, processes, parameters, (), aggregates)
            self.set_lags(self.reads.lag | self.market.reads.lag)
        self._check_market()

    def period(self, lag: Mapping[str, Any], now: Mapping[str, Any], setting: Setting) -> Outcome:
        """The outcome of one period. In `lag` and `now`, "K" is separate from "k"."""
        return self.objective(lag, now, setting.params, self.steady_view(setting))

    def from_equilibrium(self, x: Array) -> Array:
        """This problem's x from that of `equilibrium()`, which also has costates."""
        return jnp.concatenate([x[: self.n_y], x[len(x) - self.exogenous.layout.size :]])

    def _discover(self, shapes: dict[str, Shape], parameters: Parameters) -> Any:
        """Trace the objective, and return an `Outcome` of shapes."""
        found: list[Any] = []

        def trace(values: dict[str, Array], params: dict[str, Array]) -> Outcome:
            steady = Period(_OrOne(values | params), "steady_state", reads=self.reads.steady)
            outcome = self.objective(values, values, params, steady)
            reward, outputs, constraints, discount = outcome
            found[:] = reward.shape, shapes_of(outputs), shapes_of(constraints), discount.shape
            return outcome

        # An aggregate of an output has that output's shape, which the first pass reveals.
        assumed = {big: shapes.get(little, ()) for big, little in self.aggregates.items()}
        for _ in range(2):
            dtype = jnp.result_type(float)
            values = {n: jax.ShapeDtypeStruct(s, dtype) for n, s in (shapes | assumed).items()}
            try:
                with blame("period"):
                    jaxpr = jax.make_jaxpr(trace)(values, parameters.abstract).jaxpr
            except UnknownNameError as error:
                hints = [hint for date, hint in _HINTS.items() if f"`{date}`" in str(error)]
                raise UnknownNameError(" ".join([str(error), *hints])) from None
            own = {name: shapes[name] for name in self.choices} | found[1]
            for little in self.aggregates.values():
                if little not in own:
                    raise unknown_name(little, own, "choice or output in `aggregates`:")
            actual = {big: own[little] for big, little in self.aggregates.items()}
            if actual == assumed:
                break
            assumed = actual
        self.smooth = is_smooth(jaxpr)
        return Outcome(*found)

    def _check_outcome(self, shapes: Any, declared: Mapping[str, Shape]) -> None:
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
        if unread := [name for name in self.choices if name not in self.reads.anywhere()]:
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


class _OrOne(dict):
    """The steady state while the outputs of `period` are unknown: other names give a scalar."""

    def __contains__(self, name: object) -> bool:
        return True

    def __missing__(self, name: str) -> float:
        return 1.0


def _array(value: Any, what: str) -> Array:
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jnp.floating):
        return value
    return jnp.asarray(value if isinstance(value, float) else as_floats(value, what))


def _arrays(values: Any, what: str) -> dict[str, Array]:
    return {name: _array(x, repr(name)) for name, x in check_names(values, what).items()}
