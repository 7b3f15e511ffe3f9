"""First-order solutions in the units of a Dynare file: in logs, under `loglinear`."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdsge.kernels import _covariance

from ..._analysis.estimation.laws import linear_law
from ..._compile import compiled
from ..._errors import ModelError, concrete, listing
from ..._files.mod.session import CurrentModel
from ..._methods.perturbation.method import Perturbation
from ..._pytree import narrow, replace
from ..._solution.linear_rule import LinearRule
from ..._solution.solution import Solution


def perturb(model: CurrentModel, order: int, logs: bool) -> Solution:
    solution = model.solve(Perturbation(order=order, log=logs))
    flat, steady = solution.signature, np.asarray(solution.setting.steady)
    named = zip(flat.endogenous.names, steady, strict=False)
    if logs and (off := [name for name, x in named if name in flat.shown and not x > 0]):
        raise ModelError(f"loglinear needs a positive steady state, unlike that of {listing(off)}.")
    return solution


def first_order(solution: Solution) -> Solution:
    """The linear part of a perturbation. Each variable that it has in logs becomes its log."""
    rule = narrow(LinearRule, solution.rule.linear_part())
    flat, setting = solution.signature, solution.setting
    if rule.logged is not None:
        rule, steady = concrete((rule, setting.steady))
        unit = np.where(rule.logged, steady, 1.0)
        rows = unit[: flat.n_y, None]
        slopes = rule.on_lag * unit[flat.states] / rows, rule.on_z / rows
        setting = setting._replace(steady=jnp.asarray(np.where(rule.logged, np.log(unit), steady)))
        rule = LinearRule(flat, *map(jnp.asarray, slopes))
    return replace(solution, method=Perturbation(), setting=setting, rule=rule)


def law_of(solution: Solution, rows: np.ndarray) -> _covariance.StateSpace:
    """How the entries `rows` of x move."""
    law = narrow(_covariance.StateSpace, linear_law(solution))
    return law._replace(C=law.C[rows], D=law.D[rows])


@partial(compiled, static_argnums=2)
def responses(solution: Solution, rows: np.ndarray, periods: int) -> Array:
    """(shocks, rows, periods), for one standard deviation of each."""
    return _covariance.impulse_responses(law_of(solution, rows), periods).T
