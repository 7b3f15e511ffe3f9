"""A cross-section of generations, read by age."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._compile import compiled
from .._declare.views import blame, check_names
from .._errors import ModelError, as_floats, concrete, unknown_name
from .._options import read_names
from .._solution import plots
from .._solution.distribution import Distribution
from .._solution.ergodic import GriddedRule
from .._solution.solution import Solution
from .._solution.values import Values
from .._types import ByName, Floats, Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["by_age"]

Statistic = Callable[[Array, Array], ArrayLike]


@jax.tree_util.register_pytree_with_keys_class
class Profiles(Values):
    """Values whose first axis runs over ages."""

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure of each of `names` against age."""
        names = read_names(names) or list(self)
        figure, axes = plots.panels(names)
        for panel, name in zip(axes, names, strict=True):
            draw_entries(panel, np.arange(len(self[name])), name, self[name])
            panel.set_xlabel("age")
        return figure

    def __repr__(self) -> str:
        return super().__repr__() if concrete(dict(self)) is None else repr(self.to_frame())


def draw_entries(panel: "Axes", across: np.ndarray, name: str, values: Floats) -> None:
    """A line for each entry of `values` (len(across), ...), with a legend if there are a few."""
    columns = Values({name: values}, axes=("row",))._columns()
    lines = [panel.plot(across, x, marker="." * (len(across) < 40))[0] for x in columns.values()]
    panel.locator_params("x", integer=True)
    if 1 < len(lines) <= 10:
        for text in panel.legend(lines, columns, frameon=False, fontsize="x-small").get_texts():
            text.set_parse_math(False)


def by_age(
    result: Solution | ByName, names: Names | None = None, statistic: Statistic | None = None
) -> Values:
    """Age profiles {name: (ages, ...)}: means over the households of each age, or a `statistic`.

    Entries are NaN at an age that nobody reaches, and beyond a variable's last age.

    Args:
        result: the solution of an `Economy` with a life cycle, or its `distribution`. Or the
            steady state of a `Model` whose arrays run over age.
        names: the variables. For a distribution the default is all, and "mass" is the share of
            the population at each age.
        statistic: a function of one age's values and their mass, such as `jd.gini`.
    """
    status = getattr(result, "status", None)
    if isinstance(result, Solution):
        people = (
            None if isinstance(result.rule, GriddedRule) else getattr(result, "distribution", None)
        )
        result = people or result.steady_state
    if {"period", "path"} & set(getattr(result, "_axes", ())):
        raise ModelError(
            "This is a path. Read it with by_cohort or, for an Economy, as `path.by_age`."
        )
    if isinstance(result, Distribution) and "age" not in result:
        raise ModelError(
            "This is no distribution of households with `ages`: it has no variable 'age'."
        )
    result = check_names(result, "`result`")
    if people := {"mass", "age"} <= set(result):
        _check_ages_first(result)
    elif names is None or statistic is not None:
        raise ModelError(
            "This is no distribution of households with `ages`. For the steady state of a cohort "
            "model, give the `names` of the arrays that run over age, and no `statistic`."
        )
    every = (name for name in result if name != "age")
    chosen = {name: _read(result, name) for name in read_names(names, every)}
    if not chosen:
        raise ModelError("`names` must hold at least one variable.")
    with blame("statistic"):
        found = _summarise(statistic, chosen, _read(result, "mass")) if people else _pad(chosen)
    return Profiles({name: found[name] for name in chosen}, status, ("age",))


def _check_ages_first(people: ByName) -> None:
    age = concrete(_read(people, "age"))
    if age is not None and (np.abs(age.T - np.arange(len(age))) > 1e-6).any():
        raise ModelError("The first axis of a distribution must run over the ages 0, 1, 2, ...")


def _read(result: ByName, name: str) -> Array:
    if name not in result:
        raise unknown_name(name, result, "variable")
    values = as_floats(result[name], repr(name))
    if not values.ndim:
        raise ModelError(f"{name!r} is one number, not an array over ages.")
    return values


@compiled
def _pad(profiles: dict[str, Array]) -> dict[str, Array]:
    ages = max(map(len, profiles.values()))
    return {
        name: jnp.concatenate([x, jnp.full((ages - len(x), *x.shape[1:]), jnp.nan)])
        for name, x in profiles.items()
    }


@partial(compiled, static_argnums=0)
def _summarise(
    statistic: Statistic | None, named: dict[str, Array], mass: Array
) -> dict[str, Array]:
    def at_one_age(named: dict[str, Array], mass: Array) -> dict[str, Array]:
        total = mass.sum()
        weights = jnp.where(total > 0, mass / jnp.where(total > 0, total, 1.0), 1 / mass.size)

        def summary(x: Array) -> Array:
            found = statistic(x, weights) if statistic else jnp.tensordot(weights, x, mass.ndim)
            return jnp.where(total > 0, found, jnp.nan)

        return {name: total if name == "mass" else summary(x) for name, x in named.items()}

    return jax.vmap(at_one_age)(named, mass)
