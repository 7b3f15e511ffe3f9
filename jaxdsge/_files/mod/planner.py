"""A file's planner, whose conditions are derived as those of `OptimalPolicy` are."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._declare.discretion import Discretion
from ..._declare.planner import Commitment
from ..._declare.private_sector import PrivateSector
from ..._declare.views import Expectation, Period
from .calibration import Calibration
from .declarations import DISCOUNT
from .equations import System, in_steady_state, split_future
from .expressions import Expr, compute, leaves, variable
from .flat import FromFile, Measurement
from .parameters import ModParameters, exogenous
from .policy import Plan

_STEP = 1e-3  # of the differences that tell a loss from a gain


class _Commitment(FromFile, Commitment):
    pass


class _Discretion(FromFile, Discretion):
    pass


def flatten_plan(
    system: System, plan: Plan, parameters: ModParameters, measurement: Measurement
) -> FromFile:
    """As in Dynare, the objective may be a gain or a loss."""
    calibration = parameters.calibration
    present, future = zip(*(split_future(x.residual) for x in system.equations), strict=True)
    names = [x.multiplier for x in system.equations]
    expecting = {name: x for name, x in zip(names, future, strict=True) if leaves([x], "variable")}

    def equations(lag: Period, now: Period, E: Expectation, p: Period) -> dict[str, Array]:
        known = _evaluate(dict(zip(names, present, strict=True)), lag, now)
        expected = E(lambda nxt: _evaluate(expecting, lag, now, nxt)) if expecting else {}
        return {name: x + expected.get(name, 0.0) for name, x in known.items()}

    private = PrivateSector(
        equations,
        lambda lag, now, p: _evaluate({"objective": plan.objective}, lag, now)["objective"],
        lambda lag, now, p: _evaluate(plan.constraints, lag, now),
        calibration.starting_values,
        exogenous(parameters),
        parameters,
    )
    hidden = [*system.helpers, *names[len(names) - len(system.helpers) :]]
    sense = -1 if _is_convex(plan.objective, calibration) else 1
    senses = (sense,) if plan.constraints else (sense, -sense)
    flat = (_Commitment if plan.commitment else _Discretion)(private, DISCOUNT, hidden, senses)
    flat.take_file(system, calibration, measurement)
    return flat


def _evaluate(
    roots: Mapping[str, Expr], lag: Period, now: Period, nxt: Period | None = None
) -> dict[str, Array]:
    dates = {-1: lag, 0: now, 1: nxt or now}

    def read(at: Expr) -> Array:
        if at.op == "variable":
            return dates[at.value[1]][at.value[0]]
        return (now.steady_state if at.op == "steady" else now)[at.value]

    given = {at: read(at) for at in leaves(roots.values(), "variable", "parameter", "steady")}
    values = compute(roots.values(), given, "jax")
    return {name: jnp.asarray(x, float) for name, x in zip(roots, values, strict=True)}


def _is_convex(objective: Expr, calibration: Calibration) -> bool:
    """Whether the trace of its Hessian is positive at the guess."""
    (root,), levels = in_steady_state([objective]), calibration.guesses | calibration.means
    moves = _STEP * np.eye(len(levels))
    points = np.hstack([moves, -moves, 0 * moves])
    given: dict[Expr, object] = {**calibration.numbers()}
    for (name, level), change in zip(levels.items(), points, strict=True):
        given[variable(name)] = level.number + change * (abs(level.number or 0.0) or 1.0)
    up, down, centre = np.split(compute([root], given)[0] + 0 * points[0], 3)
    return bool((up + down - 2 * centre).sum() > 1e-13 * np.abs(centre).sum())
