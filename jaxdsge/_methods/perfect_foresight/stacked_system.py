"""A model's equations stacked over time, when the whole future is known."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxdsge.kernels import _indexing, _newton, _stacked, _tridiagonal

from ..._checks import Check
from ..._declare.flat import Expect, FlatModel
from ..._declare.functions import Combine, fischer_burmeister
from ..._declare.layout import join
from ..._declare.limits import Tightest
from ..._declare.optimality import Optimality
from ..._declare.signature import Setting
from ..._errors import ModelError, Status, listing
from ..._solution.linear_rule import LinearRule
from ..complement_units import Units
from ..perturbation.first_order import FirstOrder

_GIVE = 1e-12  # a slope added where a constraint would otherwise leave its multiplier free

Limits = tuple[ArrayLike, ArrayLike]  # of a search: its tolerance, and the most iterations


class PathProblem(NamedTuple):
    """The data of one problem over periods 0 to T - 1.

    Attributes:
        initial: (n_lag,), the states in period -1.
        z: (T + 2, n_z), from period -1 to period T.
        params: the parameters that change, over the same dates.
        last: the constant of the terminal condition, or the values that `terminal` fixes.
        units: of the complements, if there are any.
    """

    initial: Array
    z: Array
    params: dict[str, Array]
    last: Array
    units: Units | None

    @property
    def unit(self) -> Array | float:
        """The size of each variable that is zero throughout."""
        return 1.0 if self.units is None else self.units.size


# The arguments of the stacked equations: the problem, and how far from it the search begins.
Posed = tuple[Setting, PathProblem, PathProblem]


class Manifold(NamedTuple):
    """The tangent of the stable manifold, for the endogenous variables that are read inside E.

    With a unit root the path may come to rest anywhere on a continuum of steady states, so the
    condition is put on changes, which is exact at all of them.
    """

    end: _tridiagonal.End
    on_lagged_z: Array
    on_z: Array
    intercept: Array

    def constant(self, z: Array) -> Array:
        """`PathProblem.last`, given the path of z."""
        now, before = (self.on_lagged_z @ z[t - 1] + self.on_z @ z[t] for t in (-1, -2))
        return self.intercept + now - self.end.differenced * (self.intercept + before)


class StackedSystem:
    """The stacked equations of a model.

    Args:
        flat: the model.
        terminal: the variables fixed in the last period of a finite horizon. None for an infinite
            horizon, which ends on a `Manifold`.
        iterative: as for `Stack`.
        combine: what `complement` returns, if not its residual.
    """

    def __init__(
        self,
        flat: FlatModel,
        terminal: tuple[str, ...] | None = None,
        iterative: bool = False,
        combine: Combine | None = None,
    ) -> None:
        self.flat, self.terminal = flat, terminal
        self.states = flat.states[flat.states < flat.n_y]
        self.forward = flat.forward[flat.forward < flat.n_y]
        self.fixed = flat.variables.indices(terminal or ())
        self.replaced = () if terminal is None else _replaced_equations(flat, terminal)
        self.combine = combine or (_complementarity if flat.complements else jnp.minimum)
        self.stack = _stacked.Stack(jax.jit(self._period), self.states, self.forward, iterative)

    def manifold(self, rule: LinearRule, setting: Setting) -> Manifold:
        """The terminal condition that a first-order rule in levels implies."""
        flat, steady, count = self.flat, setting.steady, len(self.states)
        on_lag, on_z = rule.on_lag[self.forward], rule.on_z[self.forward]
        power = lax.stop_gradient(rule.state_space(setting, flat)[0])
        power = lax.fori_loop(0, 18, lambda _, matrix: matrix @ matrix, power)
        unit_root = (~(jnp.abs(power).max(initial=0.0) <= 1e-6)).astype(steady.dtype)
        lagged_z = np.eye(len(on_z.T), dtype=steady.dtype)[flat.states[count:] - flat.n_y]
        return Manifold(
            _tridiagonal.End(on_lag[:, :count], unit_root),
            on_lag[:, count:] @ lagged_z,
            on_z,
            steady[self.forward] - on_lag @ steady[flat.states] - on_z @ steady[flat.n_y :],
        )

    def blocks(self, linear: FirstOrder) -> _tridiagonal.Blocks:
        """One period's slopes in the steady state."""
        flat = self.flat
        lag, now, lead = jnp.split(
            linear.slopes, np.cumsum([flat.lags.size, flat.variables.size]), 1
        )
        return _tridiagonal.Blocks(
            lag[:, : len(self.states)], now[:, : flat.n_y], lead[:, : len(self.forward)]
        )

    def open_end(self, dtype: DTypeLike) -> _tridiagonal.End:
        """The `End` of a path whose last period reads no later one."""
        return _tridiagonal.End(
            jnp.zeros((len(self.forward), len(self.states)), dtype), jnp.zeros((), dtype)
        )

    def in_steady_state(
        self, setting: Setting, like: PathProblem, manifold: Manifold | None
    ) -> PathProblem:
        """The problem whose path stays at the steady state."""
        flat, steady = self.flat, setting.steady
        z = jnp.broadcast_to(steady[flat.n_y :], like.z.shape)
        params = {n: jnp.broadcast_to(setting.params[n], x.shape) for n, x in like.params.items()}
        last = steady[self.fixed] if manifold is None else manifold.constant(z)
        return PathProblem(steady[flat.states], z, params, last, like.units)

    def search(
        self,
        setting: Setting,
        end: _tridiagonal.End,
        path_problem: PathProblem,
        origin: PathProblem,
        start: Array,
        limits: Limits,
        sizes: Array | None = None,
    ) -> _stacked.Search:
        """Move from `origin`, which `start` (T, n_y) nearly solves, to `path_problem`.

        `sizes` (n_x,) are those of `FirstOrder`, which tell a tiny variable from one that is zero.
        """
        away = jax.tree.map(jnp.subtract, origin, path_problem)
        fixed = lax.stop_gradient((start, end, (setting, path_problem, away), *limits))
        unit = path_problem.unit
        if sizes is not None:
            unit = jnp.where(sizes[: self.flat.n_y] < 1, sizes[: self.flat.n_y], unit)
        return _stacked.solve(self.stack, *fixed, unit=unit)

    def recursion(self, setting: Setting, path_problem: PathProblem, start: Array) -> Array:
        """A path (T, n_y) of a model with no lead, each period solved from the one before."""
        args, gap = (
            lax.stop_gradient(self.exactly(setting, path_problem)),
            jnp.zeros((), start.dtype),
        )
        start = lax.stop_gradient(start)

        def period(before: Array, t: Array) -> tuple[Array, Array]:
            def residuals(y: Array) -> Array:
                return self.stack.period(before[self.states], y, y[:0], t, gap, args)

            y = _newton.newton(residuals, before).x
            return y, y

        return lax.scan(period, start, jnp.arange(len(path_problem.z) - 2))[1]

    def differentiable(
        self, path: Array, setting: Setting, end: _tridiagonal.End, path_problem: PathProblem
    ) -> Array:
        """The `path` that `search` found, with its derivatives."""
        return _stacked.differentiable(self.stack, path, end, self.exactly(setting, path_problem))

    def exactly(self, setting: Setting, path_problem: PathProblem) -> Posed:
        """The `args` of `stack` that pose `path_problem` whatever the gap."""
        return (
            setting,
            path_problem,
            jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), path_problem),
        )

    def _period(
        self, lag: Array, now: Array, lead: Array, t: Array, gap: Array, args: Posed
    ) -> Array:
        flat, (setting, path_problem, away) = self.flat, args
        is_last = t == len(path_problem.z) - 3

        def dated(row: Array) -> tuple[Array, dict[str, Array]]:
            series = (path_problem.z, path_problem.params), (away.z, away.params)
            return jax.tree.map(lambda x, change: pick(x, row) + gap * pick(change, row), *series)

        pick = partial(_indexing.slice_at, keepdims=False)
        (z_before, before), (z, params), (z_after, after) = dated(t), dated(t + 1), dated(t + 2)
        lag = jnp.concatenate([lag, z_before[flat.states[len(lag) :] - flat.n_y]])
        lag = jnp.where(t == 0, path_problem.initial + gap * away.initial, lag)
        x, last = jnp.concatenate([now, z]), path_problem.last + gap * away.last
        setting = setting._replace(params=setting.params | params)
        around = (before, after) if params else None
        if self.terminal is None:
            lead = lead + jnp.where(is_last, last, 0.0)
        source = np.arange(len(x)) + len(lead)  # entries that nothing reads repeat this period's
        source[self.forward] = np.arange(len(lead))
        nxt = jnp.concatenate([lead, now, z_after])[source]

        def in_units(residuals: Array, expect: Expect) -> Array:
            if path_problem.units is None:
                return residuals
            sides = flat.sides(lag, x, expect, setting, around)
            return path_problem.units.rescale(flat, residuals, sides, self.combine)

        def continuing() -> Array:
            residuals = flat.perfect_foresight_residuals(
                lag, x, nxt, setting, around, combine=self.combine
            )
            return in_units(residuals, lambda f: f(nxt))

        def closing() -> Array:
            def nothing(integrand: Callable[[Array], Array]) -> Array:
                return jnp.zeros_like(integrand(x))

            residuals = flat.residuals(lag, x, nothing, setting, around, self.combine)
            return self._closing(in_units(residuals, nothing), x, last)

        return continuing() if self.terminal is None else lax.cond(is_last, closing, continuing)

    def _closing(self, residuals: Array, x: Array, last: Array) -> Array:
        """The last `residuals` of a finite horizon, in which E gives zero, with `terminal`."""
        flat = self.flat
        named = flat.equations.unpack(residuals)
        misses = x[self.fixed] - last
        if isinstance(flat, Optimality):  # a fixed law of motion is priced by its costate
            prices = [
                x[flat.variables.indices([flat.costates.get(n, n)])] for n in self.terminal or ()
            ]
            price = lax.stop_gradient(join(prices))  # a huge one must not excuse a miss
            misses += _GIVE * (join(prices) - price) / jnp.maximum(jnp.abs(price), 1)
        return flat.equations.pack(named | flat.equations.select(self.replaced).unpack(misses))

    def distance(self, manifold: Manifold, path: Array, z: Array, periods: int) -> Array:
        """How far each forward variable is from the manifold after `periods`, relative to its size.

        Where the rest of the path is short, the terminal condition hides part of that distance.
        """
        off = path[1:, self.forward] - path[:-1, self.states] @ manifold.end.slope.T
        off -= manifold.intercept + z[1:-2] @ manifold.on_lagged_z.T + z[2:-1] @ manifold.on_z.T
        size = jnp.abs(path).max(axis=0) + 1e-7
        speed = (jnp.abs(jnp.diff(path, axis=0)) / size).max(axis=1)
        left = jnp.minimum((speed[-1] / (speed[periods - 1] + 1e-9)) ** 2, 0.9)
        distance = jnp.abs(off[periods - 1] - manifold.end.differenced * off[-1])
        return distance / size[self.forward] * jnp.maximum(1.0, 10 * left / (1 - left))

    def checks(self, search: _stacked.Search) -> list[Check]:
        """That a search found a path, and that the path is feasible."""
        limits, periods = self.flat.limits, len(search.path)
        tightest, ok = limits.tightest(search.path), search.ok

        def check(passed: Array, status: Status, explain: Callable[..., str]) -> Check:
            def message(search: _stacked.Search, tightest: Tightest) -> str:
                return f"{explain(search)} {limits.explain(tightest, dated=True)}".strip()

            brief = search._replace(path=search.path[:0])
            return Check(passed, status, message, search=brief, tightest=tightest)

        stalled = search.stalls >= _stacked.MOST_STALLS
        return [
            check(ok | ~search.singular, Status.SINGULAR, lambda _: _SINGULAR),
            check(ok | ~stalled, Status.NOT_CONVERGED, lambda _: _STALLED),
            check(
                ok | (search.undefined < 0), Status.INFEASIBLE, partial(self._undefined, periods)
            ),
            check(ok, Status.NOT_CONVERGED, partial(self._unfinished, periods)),
            check(tightest.inside, Status.INFEASIBLE, lambda _: "No feasible path was found."),
        ]

    def _undefined(self, periods: int, search: _stacked.Search) -> str:
        place = self._place(search.undefined, periods)
        if search.iterations == 1:
            return (
                f"At the starting guess, {place} gives NaN or infinity. Give a `guess` at which "
                "every equation is defined."
            )
        return (
            f"No feasible path was found. {_reached(search)}, and beyond that {place} gives NaN or "
            "infinity. Try a smaller change, or check that the initial and terminal values can be "
            "reached."
        )

    def _unfinished(self, periods: int, search: _stacked.Search) -> str:
        return (
            f"No path was found in {int(search.iterations)} iterations. {_reached(search)}, and "
            f"then {self._place(search.worst, periods)} was off by {float(search.error):.2g} of "
            "the size of its terms. There may be no path for so large a change: try a smaller one, "
            "a longer horizon, or more `max_iterations`."
        )

    def _place(self, index: Array, periods: int) -> str:
        flat = self.flat
        t, row = divmod(int(index), flat.n_y)
        rows = flat.equations.indices(flat.equations.select(self.replaced).names).tolist()
        if t == periods - 1 and row in rows:
            return f"the terminal value of {flat.variables.labels[self.fixed[rows.index(row)]]}"
        return f"equation {flat.equations.labels[row]!r} in period {t}"


_SINGULAR = (
    "The stacked equations are singular, so they do not determine the path. Look for an equation "
    "that repeats others, or a terminal value that nothing can affect."
)
_STALLED = 'GMRES stalled on the stacked equations. Pass solver="direct".'


def _reached(search: _stacked.Search) -> str:
    return f"Continuation solved {100 * (1 - float(search.gap)):.4g}% of the way"


def _complementarity(a: Array, b: Array) -> Array:
    return fischer_burmeister(a, b) + _GIVE * (a - lax.stop_gradient(a))


def _replaced_equations(flat: FlatModel, terminal: tuple[str, ...]) -> tuple[str, ...]:
    """The equations that give way to the values of `terminal` in the last period."""
    if exogenous := [name for name in terminal if name not in flat.endogenous]:
        raise ModelError(f"{exogenous[0]!r} is exogenous, so set it in `values`, not `terminal`.")
    own: dict[str, str] = {}
    expecting = flat.expecting
    if isinstance(flat, Optimality):
        conditions = {name: f"foc_{name}" for name in flat.problem.choices}
        conditions |= {name: f"envelope_{name}" for name in flat.costates}
        own = {name: conditions[name] for name in terminal if name in conditions}
        expecting = tuple(n for n in expecting if n not in {*conditions.values(), "bellman"})
        for name in terminal:
            if name not in conditions and not expecting:
                raise ModelError(
                    f"`terminal` cannot fix {name!r}. It takes choices and states: "
                    f"{listing(conditions)}."
                )
    others = [name for name in terminal if name not in own]
    given, needed = len(flat.variables.indices(others)), len(flat.equations.indices(expecting))
    if given != needed:
        raise ModelError(
            f"In the last period, `terminal` replaces the equations that use E, so it needs as "
            f"many values. It gives {given} ({listing(others) or 'none'}) for {needed} "
            f"({listing(expecting) or 'none'})."
        )
    return (*own.values(), *expecting)
