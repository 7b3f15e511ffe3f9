"""Paths of age-indexed variables, read by year of birth."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _implicit, _newton

from .._compile import compiled
from .._declare.views import Period, blame, check_names, parameter_view
from .._errors import (
    ModelError,
    SolveError,
    Status,
    as_floats,
    blank_unless,
    concrete,
    unknown_name,
)
from .._options import read_names
from .._solution import plots
from .._solution.values import Values
from .._types import ByName, Names, Numbers
from .ages import draw_entries
from .consumption_equivalents import Utility

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["by_cohort", "cohort_gains"]


@jax.tree_util.register_pytree_with_keys_class
class Cohorts(Values):
    """Values whose first axis runs over cohorts. `born` holds the period of each one's birth."""

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame, indexed by the period of birth."""
        frame = super().to_frame().rename(dict(enumerate(np.asarray(self.born, int))), level=0)
        return frame.rename_axis(["born", *self._axes[1:]])

    def plot(self, names: Names | None = None) -> "Figure":
        """A matplotlib figure: each of `names` by birth, or over the lives of a few cohorts."""
        names = read_names(names) or list(self)
        figure, axes = plots.panels(names)
        born = np.asarray(self.born, int)
        for panel, name in zip(axes, names, strict=True):
            x = np.asarray(self[name])
            if "age" in self._axes:
                _draw_lives(panel, born, x)
            else:
                panel.axhline(0, color="grey", linewidth=0.8)
                draw_entries(panel, born, name, x)
            panel.set_xlabel("age" if "age" in self._axes else "period of birth")
        if "age" in self._axes:
            plots.legend(figure, *axes[0].get_legend_handles_labels(), beside=True)
        return figure

    def __repr__(self) -> str:
        return super().__repr__() if concrete(dict(self)) is None else repr(self.to_frame())


def _draw_lives(panel: "Axes", born: np.ndarray, lives: np.ndarray) -> None:
    """Cohorts a third of a life apart around period 0, and the last that is seen whole."""
    ages = lives.shape[1]
    wanted = [*np.round(np.arange(-2, 2) * ages / 3), born[-1] - ages + 1]
    for colour, row in enumerate(np.flatnonzero(np.isin(born, wanted))):
        lines = panel.plot(lives[row].reshape(ages, -1), color=f"C{colour}", zorder=20 - colour)
        lines[0].set_label(f"born in {born[row]}")
    panel.locator_params("x", integer=True)


def by_cohort(path: ByName, names: Names) -> Values:
    """The lives of all who are alive along `path`, as {name: (cohorts, ages, ...)}, and `.born`.

    Entries are NaN before period 0, after the path ends, and beyond a variable's last age.

    Args:
        path: the result of `transition` or `irf`.
        names: variables of shape (periods, ages, ...), whose first age is that of birth.
    """
    series = {name: _by_age(path, name) for name in read_names(names)}
    if not series:
        raise ModelError("`names` must hold at least one variable.")
    periods, ages = (max(x.shape[axis] for x in series.values()) for axis in (0, 1))
    born, lives = np.arange(1 - ages, periods), _lives(series, periods, ages)
    status = getattr(path, "status", None)
    return Cohorts(lives, status, ("cohort", "age"), {"born": born})


def cohort_gains(
    utility: Utility,
    path: ByName,
    baseline: ByName,
    discount: Numbers,
    params: ByName | None = None,
    *,
    consumption: str = "c",
) -> Values:
    """Who gains from a change: {"gain": (cohorts, ...)}, and `.born`.

    The gain is the share by which a cohort's consumption in `baseline` must rise, from period 0 or
    birth until death, to match its utility along `path`. The cohorts are those who die within the
    path, from the oldest alive in period 0. Auerbach and Kotlikoff (1987), "Dynamic fiscal policy".

    Args:
        utility: `utility(now, p)` gives one period's utility, (ages, ...).
        path: the result of `transition`.
        baseline: the steady state without the change.
        discount: the weight of the next age against each, survival included: () or (ages - 1,).
        params: what `utility` reads from `p`.
        consumption: the variable, of shape (ages, ...), in which the gain is measured.
    """
    consumed = _by_age(path, consumption)
    periods, ages = consumed.shape[:2]
    baseline, params = check_names(baseline, "`baseline`"), check_names(params, "`params`")
    if as_floats(baseline.get(consumption, 0.0), "`baseline`").shape != consumed.shape[1:]:
        raise ModelError(f"`baseline` must be a steady state that holds {consumption!r} by age.")
    weights = as_floats(discount, "`discount`")
    if weights.shape not in ((), (ages - 1,)):
        raise ModelError(
            f"`discount` has shape {weights.shape}. With {ages} ages it must be a number, or have "
            f"{ages - 1} entries: entry j leads from age j to j + 1."
        )
    with blame("utility"):
        gain, solved = _gains(utility, consumption, dict(path), baseline, weights, params)
    born, status = np.arange(1 - ages, periods - ages + 1), getattr(path, "status", 0)
    if (known := concrete((status, solved))) and known[0] == 0 and not known[1].all():
        raise SolveError(
            f"No change in {consumption!r} matches the utility of the cohort born in period "
            f"{born[np.argmin(known[1])]}. Check that `utility` is finite, and rises with it."
        )
    status = jnp.where((status == 0) & ~solved.all(), Status.NOT_CONVERGED.value, status)
    return Cohorts({"gain": gain}, status, ("cohort",), {"born": born})


def _by_age(path: ByName, name: str) -> Array:
    if name not in check_names(path, "`path`"):
        raise unknown_name(name, path, "variable")
    series = as_floats(path[name], repr(name))
    if series.ndim < 2 or "path" in getattr(path, "_axes", ()):
        raise ModelError(f"{name!r} must have shape (periods, ages, ...), not {series.shape}.")
    return series


@partial(compiled, static_argnums=(1, 2))
def _lives(series: dict[str, Array], periods: int, ages: int) -> dict[str, Array]:
    """Each (periods, ages, ...) as (cohorts, ages, ...), from the oldest alive in period 0."""
    dates = np.arange(periods + ages - 1)[:, None] + np.arange(ages)

    def diagonals(x: Array) -> Array:
        margins = [(ages - 1, ages - 1), (0, ages - x.shape[1])] + [(0, 0)] * (x.ndim - 2)
        return jnp.pad(x, margins, constant_values=jnp.nan)[dates, np.arange(ages)]

    return jax.tree.map(diagonals, series)


@partial(compiled, static_argnums=(0, 1))
def _gains(
    utility: Utility, consumption: str, path: dict, baseline: dict, discount: Array, params: dict
) -> tuple[Array, Array]:
    periods, ages = path[consumption].shape[:2]

    def flow(now: dict[str, Array], params: dict) -> Array:
        u = jnp.asarray(utility(Period(params | now), parameter_view(params)))
        if u.shape != path[consumption].shape[1:][: max(u.ndim, 1)]:
            raise ModelError(f"`utility` must give one value for each of {ages} ages: {u.shape}.")
        return u

    flows = jax.vmap(flow, (0, None))(path, params)
    lives = _lives({"u": flows}, periods, ages)["u"][:periods]
    first_age = np.maximum(ages - 1 - np.arange(periods), 0)[:, None]
    remaining = np.arange(ages) >= first_age
    steps = jnp.append(1.0, discount * jnp.ones(ages - 1))
    weights = remaining * jnp.cumprod(jnp.where(np.arange(ages) > first_age, steps, 1.0), axis=1)
    lives = jnp.where(remaining.reshape(remaining.shape + (1,) * (flows.ndim - 2)), lives, 0.0)

    def shortfall(log_gain: Array, args: tuple) -> Array:
        life, weights, baseline, params = args
        c = baseline[consumption]
        scale = jnp.exp(log_gain).reshape(log_gain.shape + (1,) * (c.ndim - 1 - log_gain.ndim))
        return jnp.tensordot(weights, flow(baseline | {consumption: scale * c}, params) - life, 1)

    def of_cohort(life: Array, weights: Array) -> tuple[Array, Array]:
        args, start = (life, weights, baseline, params), jnp.zeros(life.shape[1:])
        fixed = jax.lax.stop_gradient(args)
        slope = jax.jvp(lambda g: shortfall(g, fixed), (start,), (start + 1,))[1]
        tolerance = float(jnp.finfo(start.dtype).eps) ** 0.7
        root = _newton.newton(lambda g: shortfall(g, fixed) / slope, start, tolerance=tolerance)
        ok = root.error <= tolerance**0.7
        return blank_unless(ok, jnp.expm1(_implicit.implicit(shortfall, root.x, args))), ok

    return jax.vmap(of_cohort)(lives, weights)
