"""Parameters, steady state and shocks as expressions of the parameters that a user may set."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, SupportsFloat

import numpy as np

from ..._errors import ModelError
from .equations import System
from .estimation import Estimated
from .expressions import (
    ZERO,
    Expr,
    apply,
    compute,
    constant,
    leaves,
    parameter,
    rewrite,
    substitute,
    variable,
    walk,
)
from .shocks import Pairs, correlations, covariances
from .state import Stage, State

DYNARE_TOLERANCE = 1e-5


@dataclass(frozen=True)
class Calibration:
    """Every expression here is in "assigned" nodes, which `express` turns into parameters.

    Attributes:
        values: the last value given to each parameter.
        free: the parameters that depend on no other, with their numbers.
        derived: the other parameters.
        locked: those of `derived` that `steady_state_model` sets.
        closed: the steady state, of the variables that have a closed form.
        guesses: a starting point for every variable.
        means, stderr, covariance: of the exogenous variables.
        continuum: whether a unit root may leave the steady state free.
        tolerance: the relative residual that `closed` may leave.
    """

    values: dict[str, Expr]
    free: dict[str, float]
    derived: tuple[str, ...]
    locked: frozenset[str]
    closed: dict[str, Expr]
    guesses: dict[str, Expr]
    means: dict[str, Expr]
    stderr: dict[str, Expr]
    covariance: Pairs
    continuum: bool = False
    tolerance: float = DYNARE_TOLERANCE

    @property
    def starting_values(self) -> dict[str, np.ndarray]:
        """The guesses as finite numbers."""
        numbers = {name: x.number or 0.0 for name, x in self.guesses.items()}
        return {name: np.nan_to_num(x, posinf=0.0, neginf=0.0) for name, x in numbers.items()}

    def point(self, levels: Mapping[str, Expr] | None = None) -> dict[Expr, Expr]:
        """The value of each parameter, and of each variable at these `levels`, or its guess."""
        levels = {**(self.guesses if levels is None else levels), **self.means}
        given = {parameter(name): x for name, x in self.values.items()}
        return given | {variable(name): x for name, x in levels.items()}

    def numbers(self) -> dict[Expr, float | None]:
        """That `point`, under the file's own calibration."""
        return {at: x.number for at, x in self.point().items()}

    def express(self, roots: Collection[Expr], given: Collection[str]) -> list[Expr]:
        """`roots` in terms of the `given` parameters. A value that was later replaced is fixed."""
        inputs = {self.values[name]: parameter(name) for name in given if name in self.values}
        return rewrite(
            roots, lambda at, args: inputs.get(at) or (args[0] if at.op == "assigned" else None)
        )

    def evaluate(self, roots: Collection[Expr], given: Mapping[str, SupportsFloat]) -> list[float]:
        """The numbers of `roots`, with the `given` parameters overridden."""
        inputs = {parameter(name): float(value) for name, value in given.items()}
        return [float(x) for x in compute(self.express(roots, given), inputs)]


class Earlier(NamedTuple):
    """The steady states of earlier `steady` commands: as guesses, and as numbers if found."""

    guesses: dict[Expr, Expr]
    numbers: dict[Expr, Expr]

    def guess(self, root: Expr) -> Expr:
        return root if root.number is not None else substitute([root], self.guesses)[0]

    def require(self, root: Expr, what: str, state: State) -> Expr:
        """`root`, unless only MATLAB could give its value."""
        if root.op == "unknown":
            raise ModelError(f"{root.value}. It is needed for {what}.")
        if root.number is None:
            (root,) = substitute([root], self.numbers)
            if root.number is None:
                raise ModelError(
                    f"{state.declared.file}: {what} is taken from a steady state that was not "
                    "found. Give better values in initval."
                )
            state.note(f"A numerical steady state gives {what}, which will not follow overrides.")
        return root


def calibrate(
    state: State,
    stage: Stage,
    system: System,
    estimated: Mapping[str, Estimated],
    supplied: Mapping[str, float],
    earlier: Earlier,
    certain: bool = False,
) -> Calibration:
    """The calibration at `stage`. `supplied` is what the user's own steady state returns.

    If `certain`, it leaves out the shocks' variances, which may rest on this very steady state.
    """
    declared = state.declared
    shocks = replace(state.shocks, stderr={}, covariance={}) if certain else state.shocks
    exogenous = declared.named("exogenous")
    needed = {at.value for at in leaves(system.roots, "parameter")}
    values = {}
    for name in declared.named("parameter"):
        value = stage.params.get(name)
        if name in supplied and (value is None or value.number is None):
            value = apply("assigned", constant(supplied[name]), value=name)
        if name in needed:
            if value is None:
                place = declared.places[name].locate(name)
                raise place.error(f"the model uses the parameter {name!r}, which has no value.")
            value = earlier.require(value, f"the parameter {name!r}", state)
        if (
            value is not None
            and value.number is not None
            and (name in needed or np.isfinite(value.number))
        ):
            values[name] = value
    stderr = {
        x: earlier.require(shocks.stderr.get(x, ZERO), f"the variance of {x!r}", state)
        for x in exogenous
    }
    covariance = {
        pair: earlier.require(value, f"the covariance of {' and '.join(sorted(pair))}", state)
        for pair, value in shocks.covariance.items()
        if pair <= stderr.keys()
    }
    _expose_estimated_shocks(estimated, values, stderr, covariance)
    finals = set(values.values())
    depends = dict.fromkeys(finals, False)
    for at in walk(finals):
        depends[at] = any(arg in finals or depends[arg] for arg in at.args)
    locked = frozenset({*state.set_by_closed_form, *supplied} & values.keys())
    derived = [x for x in values if x in locked or (depends[values[x]] and x not in estimated)]
    free = {name: float(x.number or 0.0) for name, x in values.items() if name not in derived}
    means = {
        x: earlier.require(stage.levels.get(x, ZERO), f"the level of {x!r}", state)
        for x in exogenous
    }

    closed = {name: x for name, x in stage.closed.items() if x.number is not None}
    levels = stage.levels | stage.closed
    guesses = {
        x: _guess(state, x, earlier.guess(levels.get(x, ZERO)))
        for x in declared.named("endogenous")
    }
    for name in guesses.keys() & supplied:
        level = apply("assigned", constant(supplied[name]), value=name)
        values[name] = closed[name] = guesses[name] = level
    return Calibration(
        values, free, tuple(derived), locked, closed, guesses, means, stderr, covariance
    )


def _guess(state: State, name: str, level: Expr) -> Expr:
    if level.op == "unknown":
        state.note(f"{level.value}, so there is no guess for {name}.")
    return level if level.number is not None and np.isfinite(level.number) else ZERO


def _expose_estimated_shocks(
    estimated: Mapping[str, Estimated],
    values: dict[str, Expr],
    stderr: dict[str, Expr],
    covariance: Pairs,
) -> None:
    """Make parameters of the estimated standard errors and correlations."""
    rows = {name: row for name, row in estimated.items() if row.kind in ("stderr", "corr")}
    if not rows:
        return
    correlation = dict.fromkeys(covariance, ZERO) | correlations(stderr, covariance)
    for name, row in rows.items():
        table: dict[Any, Expr] = stderr if row.kind == "stderr" else correlation
        key = row.names[0] if row.kind == "stderr" else frozenset(row.names)
        values[name] = table[key] = apply("assigned", table.get(key, ZERO), value=name)
    covariance |= covariances(stderr, correlation)
