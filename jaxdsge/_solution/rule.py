"""The decision rule: the one thing in which the solutions of different methods differ."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _covariance

from .._declare.bellman import as_model
from .._declare.signature import Problem, Setting, Signature
from .._errors import ModelError, listing
from .._pytree import is_static
from .._storage.stored import Entries, Stored
from .values import Values

# What a rule carries through a simulation beside the state: any tree of arrays, of its own choice.
Memory = Any


class State(NamedTuple):
    """What is known when choices are made: `x[states]` of last period, z, and the chains' states.

    The shapes are (n_lag,), (n_z,) and (n_chains,). `regime` holds integers.
    """

    lag: Array
    z: Array
    regime: Array


class PopulationMoments(NamedTuple):
    """Of x: mean (n_x,), covariance (n_x, n_x), autocovariance (n_x,), and which exist (n_x,)."""

    mean: Array
    cov: Array
    autocov: Array
    stationary: Array


class Rule:
    """y as a function of the state. Subclass it with `@pytree`; only `__call__` is required."""

    kind: ClassVar[str]
    """Its name in a file, which no other rule may have."""

    local: ClassVar[bool] = False
    """Whether it expands around the steady state, and so ignores regimes and bounds."""

    dynamic: ClassVar[bool] = True
    """Whether it responds to shocks, so that it has moments and impulse responses."""

    long_run: ClassVar[tuple[int, int, int]] = (64, 4000, 1000)
    """The paths, periods and burn-in that stand in for population moments without a formula."""

    failure: ClassVar[str | None] = None
    """For a rule that solves a problem at each state: what it means when it gives NaN."""

    def __call__(self, state: State, setting: Setting) -> Array:
        """y (n_y,) in levels, at one state."""
        raise TypeError(f"{type(self).__name__} gives no decision rule.")

    def start(self, state: State, setting: Setting) -> Memory:
        """What a simulation carries beside the state, given the first period's state."""
        return ()

    def step(self, carry: Memory, state: State, setting: Setting) -> tuple[Memory, Array]:
        """One simulated period: the next carry, and y."""
        return carry, self(state, setting)

    def draw(self, state: State, uniform: Array, setting: Setting) -> Array:
        """y under the options that a `uniform` draw picks, for a model with taste shocks."""
        raise NotImplementedError

    def given_choices(
        self, state: State, choices: Mapping[str, Array], setting: Setting
    ) -> dict[str, Array]:
        """y by name, if these discrete `choices` are made."""
        raise NotImplementedError

    def by_name(self, state: State, setting: Setting) -> dict[str, Array] | None:
        """y by name, for `policy`, if only some variables have derivatives. Otherwise None."""
        return None

    def individual(
        self, state: State, aggregate_lags: dict[str, Array], setting: Setting
    ) -> dict[str, Array] | None:
        """The variables by name, when one agent's `state` differs from `aggregate_lags` ("K").

        None if the method knows only the equilibrium.
        """
        return None

    def probabilities(
        self, solution: Any, lag: Mapping[str, ArrayLike], now: Mapping[str, ArrayLike]
    ) -> Values:
        """`Solution.probabilities`, for one solution. `lag` and `now` are not yet checked."""
        raise ModelError("Only a model with a jd.Discrete choice has probabilities.")

    def schedules(
        self, solution: Any, lag: Mapping[str, ArrayLike], now: Mapping[str, ArrayLike]
    ) -> Values:
        """`Solution.schedules`, likewise."""
        raise ModelError("Only a model that declares `schedules` has them.")

    def domain(self) -> tuple[Array, Array] | None:
        """The bounds on `concatenate([lag, z])` outside which the rule is extrapolated."""
        return None

    def individual_domain(self) -> tuple[Array, Array] | None:
        """`domain`, for one agent whose lags differ from the aggregates'."""
        return self.domain()

    def linear_part(self) -> "Rule | None":
        """The `LinearRule` that it is built on, if there is one."""
        return None

    def state_space(self, setting: Setting, signature: Signature) -> _covariance.StateSpace | None:
        """The law of x less its steady state, if the rule is linear."""
        return None

    def moving_average(self, setting: Setting, signature: Signature) -> Array | None:
        """Responses of x (horizon, n_x, n_z) to unit innovations, if the rule is a linear sum."""
        return None

    def population(
        self, setting: Setting, signature: Signature, hp: Array | None, logged: Array
    ) -> PopulationMoments | None:
        """Exact moments of x, in logs where `logged` (n_x,). None if only simulation gives them."""
        if (system := self.state_space(setting, signature)) is not None:
            found = _covariance.of_state_space(system, hp)
        elif (responses := self.moving_average(setting, signature)) is not None:
            found = _covariance.of_moving_average(responses, hp)
        else:
            return None
        unit = jnp.where(logged, setting.steady, 1.0)  # the delta method
        return PopulationMoments(
            jnp.where(logged, jnp.log(unit), setting.steady),
            found.cov / jnp.outer(unit, unit),
            found.autocov / unit**2,
            found.stationary,
        )

    def summary(self, solution: Any) -> dict[str, np.ndarray]:
        """Further columns (n_x,) of the printed solution, by their headings."""
        return {}

    def extras(self, solution: Any) -> Mapping[str, object]:
        """Further attributes of the solution. Give a function of nothing for one that is costly."""
        return {}

    def to_arrays(self) -> Entries:
        """Its arrays, and every size that they do not show, under names that never change.

        By default these are its fields.
        """
        entries = {}
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            entries[field.name] = value = getattr(self, field.name)
            parts = value.values() if isinstance(value, dict) and value else [value]
            kinds = (bool, int, float, str) if is_static(field) else (Array, np.ndarray)
            if value is not None and not all(isinstance(part, kinds) for part in parts):
                raise ModelError(
                    f"A file cannot hold {type(self).__name__}.{field.name}, which is a "
                    f"{type(value).__name__}. Write `to_arrays` and `from_arrays`."
                )
        return entries

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "Rule":
        """The inverse of `to_arrays`. It reads with every shape, and consults no default."""

        def read(field: dataclasses.Field) -> object:
            name, group = field.name, stored[field.name]
            if name not in stored:
                return None
            if group.names:
                return {key: group.numbers(key, ...) for key in group.names}
            return stored.plain(name, object) if is_static(field) else stored.numbers(name, ...)

        return cls(**{field.name: read(field) for field in dataclasses.fields(cls)})  # type: ignore[arg-type]

    @classmethod
    def signature_of(cls, problem: Problem) -> Signature:
        """The variables that a rule of this kind gives for `problem`."""
        return as_model(problem).flat

    @classmethod
    def kinds(cls) -> dict[str, type["Rule"]]:
        """This class and all that derive from it, by `kind`."""
        found = {cls.kind: cls} if "kind" in vars(cls) else {}
        for child in cls.__subclasses__():
            found |= child.kinds()
        return found


def outside_domain(rule: Rule, state: State, individual: bool = False) -> Array | None:
    """Which entries of `concatenate([lag, z])` lie outside the rule's domain, if it has one."""
    bounds = rule.individual_domain() if individual else rule.domain()
    if bounds is None:
        return None
    point, (low, high) = jnp.concatenate([state.lag, state.z]), bounds
    slack = jnp.finfo(point.dtype).eps ** 0.6 * jnp.abs(point)
    return (point < low - slack) | (point > high + slack)


def state_labels(signature: Signature) -> list[str]:
    """A label for each entry of `concatenate([lag, z])`."""
    return [f"lag.{label}" for label in signature.lags.labels] + signature.exogenous.layout.labels


def describe_state(signature: Signature, point: np.ndarray) -> str:
    """A known `concatenate([lag, z])` in words, for a message."""
    pairs = zip(state_labels(signature), point, strict=True)
    return listing((f"{label} = {value:.6g}" for label, value in pairs), 8) or "the only state"
