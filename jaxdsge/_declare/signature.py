"""What every flattened declaration has in common."""

import functools
from collections.abc import Collection, Iterable, Mapping
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._compile import Declaration
from .._errors import ModelError, as_floats, concrete, unknown_name
from .._types import ByName, Floats
from .exogenous import Exogenous, Shocks
from .layout import Layout, Shape, shapes_of
from .limits import VariableLimits
from .parameters import Parameters
from .views import Period, check_distinct, check_names


class Setting(NamedTuple):
    """The traced inputs of a model: all parameters, the steady state (n_x,) and the shocks."""

    params: dict[str, Array]
    steady: Array
    shocks: Shocks


class Title(NamedTuple):
    """What a reader sees in place of a name: its `words` in figures, and any `tex` in LaTeX."""

    words: str
    tex: str = ""


class Signature:
    """A model's variables as one vector x = (y, z): the endogenous ones, then the exogenous.

    It is static under `jit`, and hashed by identity.

    Attributes:
        variables: the layout of x.
        n_y: the size of y.
        guess: (n_y,), the declared guess of the steady state.
        limits: the ranges that steady states and transitions must keep to.
        lags: the layout of the variables whose lag is read. Some may be exogenous.
        states: their indices in x, so that `lag = x[states]` a period later.
        hidden: names that results leave out.
        aliases: second names of variables, such as {"K": "k"}.
        shown: the layout of results, which has aliases and nothing hidden.
        shown_indices: where each entry of `shown` lies in x.
        discrete: {name: options} for the variables that are `Discrete` choices.
        has_taste_shocks: whether a simulation draws those.
        titles: of the variables and parameters that have one.
    """

    discrete: Mapping[str, np.ndarray] = MappingProxyType({})
    has_taste_shocks = False
    titles: Mapping[str, Title] = MappingProxyType({})

    def __init__(
        self,
        guesses: Mapping[str, np.ndarray],
        exogenous: Exogenous,
        parameters: Parameters,
        lags: Iterable[str] = (),
        hidden: Collection[str] = (),
        aliases: Mapping[str, str] | None = None,
    ) -> None:
        self.exogenous, self.parameters = exogenous, parameters
        self.hidden, self.aliases = tuple(hidden), dict(aliases or {})
        check_distinct(
            {
                "a parameter": parameters.declared,
                "a variable": guesses,
                "an exogenous variable": exogenous.layout.names,
                "an aggregate": self.aliases,
            }
        )
        self.endogenous = Layout(shapes_of(guesses))
        self.variables = Layout(self.endogenous.shapes | exogenous.layout.shapes)
        self.n_y = self.endogenous.size
        self.guess = np.concatenate([np.zeros(0), *map(np.ravel, guesses.values())])
        self.limits = VariableLimits({}, self.endogenous, self.guess)
        self.set_lags(lags)

        self.variables.check(self.hidden, "variable in `hidden`:")
        shown = [n for n in (*guesses, *self.aliases, *exogenous.layout.names) if n not in hidden]
        self.shown = Layout({name: self.shape(name) for name in shown})
        self.shown_indices = self.variables.indices(map(self.canonical, shown))

        parameters.exclude([*self.variables.names, *self.aliases])
        self.pinned = tuple(n for n in parameters.returned if n not in parameters.derived)
        for name in self.pinned:
            if parameters.returned[name] not in ((), self.shape(name)):
                raise ModelError(
                    f"`steady_state` gives {name!r} shape {parameters.returned[name]}, but its "
                    f"shape is {self.shape(name)}."
                )

    def set_lags(self, names: Iterable[str]) -> None:
        """Record which lags are read. Names of parameters are ignored."""
        self.lags = self.variables.select(self.aliases.get(name, name) for name in names)
        self.states = self.variables.indices(self.lags.names)

    def check_derived(self, read: Collection[str]) -> None:
        """Refuse a name from the closed form that nothing declares or reads: it is misspelt."""
        used = {*read, *self.exogenous.reads, *self.parameters.declared}
        for name in self.parameters.derived:
            if name not in used:
                raise unknown_name(name, self.shown.names, "name returned by `steady_state`:")

    def left_out_of_likelihood(self, observed: Collection[str], has_noise: bool) -> list[str]:
        """What a model's file says of its data that a filter does not apply unasked."""
        return []

    def canonical(self, name: str) -> str:
        """The name under which a variable, or its alias, lies in x."""
        if self.aliases.get(name, name) not in self.variables:
            raise unknown_name(name, self.shown.names, "variable")
        return self.aliases.get(name, name)

    def shape(self, name: str) -> Shape:
        """The shape of a variable or an alias."""
        return self.variables.shapes[self.canonical(name)]

    def named(self, x: Floats, layout: Layout | None = None) -> dict[str, Array]:
        """The entries of x, or of another `layout`'s vector, by name and by alias."""
        values = (layout or self.variables).unpack(x)
        return values | {a: values[name] for a, name in self.aliases.items() if name in values}

    def shown_as(self, x: Array, params: Mapping[str, Array]) -> Array:
        """Results x (..., n_x), with NaN for any variable that does not exist at `params`."""
        return x

    def steady_view(self, setting: Setting, reads: set[str] | None = None) -> Period:
        """What users read as `now.steady_state`."""
        return Period(self.named(setting.steady) | setting.params, "steady_state", reads=reads)

    def assign(self, x: Array, values: Mapping[str, ArrayLike]) -> Array:
        """x (n_x,) with the named variables set."""
        if not values:
            return x
        changed = {self.canonical(name): value for name, value in values.items()}
        return self.variables.pack(self.variables.unpack(x) | changed).astype(x.dtype)

    def setting(self, params: Mapping[str, Array], means: Array | None = None) -> Setting:
        """The setting before any search: `steady` holds the guess and the closed form.

        `means` (n_z,) replace those that the exogenous processes declare.
        """
        params, known = self.parameters.complete(params)
        shocks = self.exogenous.shocks(params)
        if self.parameters.limits:
            shocks = shocks._replace(valid=shocks.valid & self.parameters.within_limits(params))
        x = jnp.concatenate([jnp.asarray(self.guess, shocks.mean.dtype), shocks.mean])
        x = self.assign(x, known)
        if means is None:
            return Setting(params, x, shocks)
        return Setting(params, x.at[self.n_y :].set(means), shocks._replace(mean=means))


class Problem(Declaration):
    """A declaration that `solve` accepts. It is static under `jit`, and hashed by identity."""

    flat: Signature
    _reads_python = True  # whether its functions are the user's, which may read globals

    @property
    def params(self) -> dict[str, np.ndarray]:
        """A copy of the default parameters. To change one, pass it on as `params=`."""
        return {name: x[()] for name, x in self.flat.parameters.defaults.items()}

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """The names of the variables that the model determines."""
        return tuple(n for n in self.flat.shown.names if n not in self.flat.exogenous.layout)

    @functools.cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the variables whose lag is read."""
        return tuple(n for n in self.flat.lags.names if n not in self.flat.hidden)

    @functools.cached_property
    def shocks(self) -> tuple[str, ...]:
        """The names of the exogenous variables."""
        return self.flat.exogenous.layout.names

    def _resolve(self, overrides: ByName | None) -> dict[str, Array]:
        """The parameters to solve with."""
        return self.flat.parameters.resolve(overrides)

    def __repr__(self) -> str:
        flat = self.flat
        parts = {
            "variables": self.variables,
            "exogenous": self.shocks,
            "params": flat.parameters.defaults,
        }
        listed = "; ".join(f"{kind}: {', '.join(names)}" for kind, names in parts.items() if names)
        return f"{type(self).__name__}({listed})"


def check_problem(problem: object) -> Problem:
    """Refuse anything but a declaration."""
    if not isinstance(problem, Problem):
        raise ModelError(f"Expected a Model, Bellman or Economy, not {type(problem).__name__}.")
    return problem


def read_guesses(values: ByName | None, what: str) -> dict[str, np.ndarray]:
    """Check a declaration's {name: guess}. The guesses give the variables their shapes."""
    guesses = {}
    for name, value in check_names(values, what).items():
        guess = concrete(as_floats(value, f"The guess for {name!r}"))
        if guess is None:
            raise ModelError(
                f"The guess for {name!r} is traced. Declare the model outside jit and vmap, and "
                "pass what varies as `params=` or `guess=`."
            )
        if guess.size == 0 or not np.isfinite(guess).all():
            raise ModelError(f"The guess for {name!r} must be finite numbers, not {value!r}.")
        guesses[name] = guess
    return guesses
