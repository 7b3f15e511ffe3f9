"""The one shape of every method's result."""

import dataclasses
import pickle
import types
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._declare.signature import Problem, Setting, Signature, Title
from .._declare.views import check_names
from .._errors import ModelError, Status, blank_unless, concrete, is_traced, unknown_name
from .._pytree import pytree, replace, static
from .._types import ByName, Floats
from . import plots, tables
from .policy import evaluate_policy, policy_slopes
from .rule import Rule
from .values import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Solution"]

_MOST_COLUMNS = 14


class Solver:
    """What a solution knows of its method: the base of `Method`, whose fields are the options."""

    _resumable: ClassVar[bool] = False
    """Whether a solve that ran out of `max_iterations` carries on when it is given as `guess`."""

    _solver_state: ClassVar[str | None] = None
    """The key of the evidence that it carries on from. Without that it starts from the rule."""

    @property
    def _label(self) -> str:
        """Its name in a printed result."""
        return type(self).__name__


@pytree
class Solution(tables.Tabular):
    """A solved model. Pass it to `simulate`, `irf`, `moments` or `euler_errors`.

    Attributes:
        method: the method that produced it.
        status: a `Status` as an integer: zero unless the solve failed.
        stats: what the solver did, such as its iterations.
    """

    problem: Problem = static()
    signature: Signature = static()
    method: Solver
    setting: Setting
    rule: Rule
    status: Array
    stats: dict[str, Array]
    # For messages and for resuming. A file keeps only what the `Method` asks for.
    evidence: dict[str, Any] = dataclasses.field(default_factory=dict)

    @property
    def ok(self) -> Array:
        """Whether the solve succeeded. If not, every result is NaN."""
        return self.status == 0

    @property
    def steady_state(self) -> Values:
        """The deterministic steady state."""
        steady = self.signature.shown_as(self.setting.steady, self.setting.params)
        return named_values(self.signature, steady, self.status)

    @property
    def params(self) -> Values:
        """The parameters. Derived ones can be read by name, but are not listed."""
        return parameter_values(self.signature, self.setting.params)

    def policy(self, lag: ByName | None = None, now: ByName | None = None) -> Values:
        """Every variable in levels, given last period's states and this period's exogenous ones.

        The arguments broadcast against each other. Omitted ones are at the steady state. With
        taste shocks it takes the likeliest option at each stage, unless `now` gives the option.
        """
        return evaluate_policy(self, lag, now)

    def probabilities(
        self, lag: Mapping[str, Any] | None = None, now: Mapping[str, Any] | None = None
    ) -> Values:
        """For each `Discrete` choice, the chance of each option, along a last axis.

        The arguments are those of `policy`. The chances are conditional on any choices in `now`.
        """
        if jnp.ndim(self.status):
            return jax.vmap(lambda one: one.probabilities(lag, now))(self)
        return self.rule.probabilities(self, check_names(lag, "`lag`"), check_names(now, "`now`"))

    def schedules(
        self, lag: Mapping[str, Any] | None = None, now: Mapping[str, Any] | None = None
    ) -> Values:
        """The price of any choices that the agent might make, which `now` gives with the shocks.

        The arguments broadcast as for `policy`, and omitted ones are at the steady state.
        """
        if jnp.ndim(self.status):
            return jax.vmap(lambda one: one.schedules(lag, now))(self)
        return self.rule.schedules(self, check_names(lag, "`lag`"), check_names(now, "`now`"))

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame of the steady state, and the slopes of the rule there."""
        return tables.frame(*self._summary())

    def plot(self, names: Sequence[str] | None = None, state: str | None = None) -> "Figure":
        """A matplotlib figure of the rule for `names` along one scalar `state`."""
        flat = self.signature
        inputs = dict.fromkeys(flat.exogenous.layout.names, "now")
        inputs |= dict.fromkeys(flat.lags.names, "lag")
        scalars = [n for n in (*flat.lags.names, *inputs) if not flat.shape(n)]
        if state is None and not scalars:
            return self.steady_state.plot(names)
        state = flat.canonical(state) if state else scalars[0]
        if state not in scalars:
            raise unknown_name(state, scalars, "scalar state")
        points = self._span(state, inputs[state])
        rule = self.policy(**{inputs[state]: {state: points}})
        names = names or [n for n in rule if n not in flat.exogenous.layout]
        figure, axes = plots.panels(plots.titled(names, flat.titles))
        for panel, name in zip(axes, names, strict=True):
            panel.plot(points, np.reshape(rule[name], (len(points), -1)))
            plots.label_entries(panel, np.shape(rule[name])[1:])
            panel.set_xlabel(f"{inputs[state]}.{state}", parse_math=False)
        return figure

    def _span(self, state: str, date: str) -> np.ndarray:
        flat, bounds = self.signature, self.rule.domain()
        if date == "lag":
            entry = flat.lags.slices[state].start
        else:
            entry = flat.lags.size + flat.exogenous.layout.slices[state].start
        if bounds is not None and np.isfinite(bounds[1][entry] - bounds[0][entry]):
            return np.linspace(bounds[0][entry], bounds[1][entry], 101)
        centre = float(self.setting.steady[flat.variables.slices[state].start])
        return centre + np.linspace(-0.2, 0.2, 101) * (abs(centre) or 0.25)

    def _summary(self) -> tuple[list[str], list[list]]:
        flat = self.signature
        check_solution(self)
        labels, slopes = policy_slopes(self)
        steady = np.asarray(flat.shown_as(self.setting.steady, self.setting.params))
        rows = [
            [label, steady[i], *slopes[i]]
            for label, i in zip(flat.shown.labels, flat.shown_indices, strict=True)
            if i < flat.n_y
        ]
        return ["name", "steady state", *labels], rows

    def __reduce__(self) -> tuple[Callable[[bytes], "Solution"], tuple[bytes]]:
        """A model is made of lambdas and closures, which only cloudpickle can send."""
        import cloudpickle

        return _unpickle, (cloudpickle.dumps((type(self), vars(self))),)

    def __copy__(self) -> "Solution":
        return replace(self)

    def __getattr__(self, name: str) -> Any:
        rule = vars(self).get("rule")
        extras = {} if name.startswith("_") or rule is None else rule.extras(self)
        if name not in extras:
            raise AttributeError(f"This solution has no attribute {name!r}.")
        extra = extras[name]
        return extra() if isinstance(extra, types.FunctionType) else extra

    def _title(self) -> tuple[str, bool]:
        """The method and the outcome in words, and whether there are numbers to show."""
        title = f"Solution by {self.method._label}"
        status = concrete(self.status) if hasattr(self.status, "dtype") else None
        if status is None:
            return title, False
        if status.ndim:
            return f"{title}: a batch of shape {status.shape}, {np.sum(status != 0)} failed", False
        if status:
            return f"{title}: failed with status {Status(int(status)).name}", False
        if any(map(is_traced, jax.tree.leaves(self))):
            return title, False
        if "accuracy" in self.stats:
            title += f", with a measured relative error of {float(self.stats['accuracy']):.1e}"
        return title, True

    def _table(self) -> tuple[list[str], list[list]]:
        """`_summary`, with what the rule adds to it, and with zero for rounding error."""
        (columns, rows), flat = self._summary(), self.signature
        own = flat.shown_indices[flat.shown_indices < flat.n_y]
        added = {name: np.asarray(x)[own] for name, x in self.rule.summary(self).items()}
        levels = tables.without_rounding(np.array([row[1] for row in rows]))
        slopes = tables.without_rounding(np.array([row[2:] for row in rows]))
        for i, row in enumerate(rows):
            row[1:] = [levels[i], *(x[i] for x in added.values()), *slopes[i]]
        return [*columns[:2], *added, *columns[2:]], rows

    @property
    def _titles(self) -> Mapping[str, Title]:
        return self.signature.titles

    def _caption(self) -> str | None:
        title, has_numbers = self._title()
        return title if has_numbers else None

    def _shown_frame(self) -> "DataFrame":
        return tables.frame(*self._table())

    def __repr__(self) -> str:
        title, has_numbers = self._title()
        if not has_numbers:
            return title
        columns, rows = self._table()
        kept = fitting_columns(columns)
        if len(kept) < len(columns):
            title += f"; to_frame() has {len(columns) - len(kept)} more columns"
        return tables.table([columns[i] for i in kept], [[x[i] for i in kept] for x in rows], title)


def fitting_columns(columns: Sequence[str]) -> list[int]:
    """Which columns of a rule fit a screen. The lags give way to the shocks."""
    lags = [i for i, name in enumerate(columns) if name.startswith("lag.")]
    others = [i for i in range(len(columns)) if i not in lags][: _MOST_COLUMNS - min(len(lags), 2)]
    return sorted(others + lags[: _MOST_COLUMNS - len(others)])


def _unpickle(content: bytes) -> Solution:
    kind, fields = pickle.loads(content)
    return replace(object.__new__(kind), **fields)


def named_values(
    signature: Signature, x: Floats, status: Array | None = None, axes: tuple[str, ...] = ()
) -> Values:
    """x (..., n_x) as users see it: by name, with aliases and without hidden variables."""
    named = signature.named(x)
    shown = {name: named[name] for name in signature.shown.names}
    return Values(shown, status, axes)._described(signature.titles)


def parameter_values(
    signature: Signature, params: Mapping[str, Array], status: Array | None = None
) -> Values:
    """All parameters, in a form that can be passed back as `params=`."""
    names = signature.parameters
    derived = {name: params[name] for name in names.derived}
    listed = [name for name in (*names.defaults, *params) if name not in derived]
    values = Values({name: params[name] for name in listed}, status, derived=derived)
    return values._described(signature.titles)


def blank_failure(solution: Solution) -> Solution:
    """`solution`, with a NaN steady state and rule if it failed."""
    status = jnp.asarray(solution.status, jnp.int32)
    steady, rule = blank_unless(status == 0, (solution.setting.steady, solution.rule))
    setting = solution.setting._replace(steady=steady)
    return dataclasses.replace(solution, setting=setting, rule=rule, status=status)


def check_solution(solution: object) -> None:
    """Refuse anything but a single solution."""
    if not isinstance(solution, Solution):
        raise ModelError(f"Expected the result of jd.solve, not {type(solution).__name__}.")
    if jnp.ndim(solution.status):
        raise ModelError(
            f"This is a batch of solutions, of shape {jnp.shape(solution.status)}. Use jax.vmap to "
            "apply a function to each."
        )
