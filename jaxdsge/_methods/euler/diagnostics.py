"""The ways in which the iteration can fail, and doubts about its answer."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check
from ..._declare.flat import FlatModel
from ..._errors import Status, listing
from ..._solution.rule import describe_state
from ..accuracy import MOST_OUTSIDE, Accuracy
from .conditions import Conditions
from .domain_search import DomainSolution

_STALLED = 1e-4  # a smaller error is one that rounding or a kink keeps from falling


def search_checks(
    method: str, conditions: Conditions, found: DomainSolution, tolerance: Array
) -> list[Check]:
    """That the iteration finished, solved every node and converged."""
    attempt, solved = found.attempt, found.attempt.solved
    nodes, failed = lax.stop_gradient(conditions).nodes(), jnp.argmin(solved.ok)
    progress = (
        "after {iterations} iterations the rule still moves by {error:.2g} of its size, against a "
        "tolerance of {tolerance:.2g}."
    )
    figures = {"iterations": attempt.iterations, "error": attempt.error, "tolerance": tolerance}
    return [
        Check(
            ~attempt.interrupted,
            Status.NOT_CONVERGED,
            method + " did not converge in {iterations} iterations. Raise `max_iterations`, or "
            "solve with throw=False and pass the result as `guess=` to carry on.",
            iterations=attempt.iterations,
        ),
        Check(
            solved.ok.all(),
            Status.INFEASIBLE,
            partial(_explain_node, method, conditions.flat),
            state=jnp.concatenate([nodes.lag[failed], nodes.z[failed]]),
            residuals=solved.residuals[failed],
        ),
        Check(
            attempt.ok | (attempt.error < _STALLED),
            Status.DIVERGED,
            f"{method} diverged: {progress} Check that an equilibrium exists and stays within the "
            "bounds, or solve with smaller shocks and pass that solution as `guess=`.",
            **figures,
        ),
        Check(
            attempt.ok,
            Status.NOT_CONVERGED,
            f"{method} stalled: {progress} Raise `tolerance`, or change the grid or the basis.",
            **figures,
        ),
    ]


def doubts(
    conditions: Conditions, found: DomainSolution, accuracy: Accuracy, has_steady_state: Array
) -> list[Check]:
    """That no stock drifts away, that a simulation stays in the domain, and that it is accurate."""
    flat, nodes = conditions.flat, lax.stop_gradient(conditions).nodes()
    change = jnp.hstack([found.attempt.solved.y, nodes.z])[:, flat.states] - nodes.lag
    rounding = 1e-6 * (found.box.high - found.box.low)[: flat.lags.size]
    rises, falls = (change > rounding).all(axis=0), (change < -rounding).all(axis=0)
    stays = ~(rises | falls).any() | ~has_steady_state
    covered = ~(found.outside > MOST_OUTSIDE)
    advice = (
        "Use wider bounds with more points or a higher degree, or declare a variable that varies "
        "greatly by its log."
    )
    if flat.rough_integrand:
        advice += (
            " If something bends or jumps inside E, raise `shock_nodes`, or write its mean by a "
            "formula such as jax.scipy.stats.norm.cdf."
        )
    return [
        Check(stays, None, partial(_explain_drift, flat), rises=rises, falls=falls),
        Check(
            covered,
            None,
            "The widest domain that could be solved leaves out {share:.0%} of simulated periods. "
            "Give `bounds`, or check that the model is stationary.",
            share=found.outside,
        ),
        accuracy.check(flat.variables.labels, advice).unless(~stays | ~covered),
    ]


def _explain_node(method: str, flat: FlatModel, state: np.ndarray, residuals: np.ndarray) -> str:
    broken = np.compress(~np.isfinite(residuals), flat.equations.labels).tolist()
    worst = flat.equations.labels[int(np.nan_to_num(np.abs(residuals)).argmax())]
    cause = f"{worst!r} has the largest residual"
    if broken:
        cause = f"{listing(map(repr, broken), 5)} gives NaN or infinity"
    return (
        f"{method} found no solution of the equations at {describe_state(flat, state)}: equation "
        f"{cause}. If that state is infeasible, leave it out of the grid or the bounds. Otherwise "
        "try smaller shocks, and pass that solution as `guess=`."
    )


def _explain_drift(flat: FlatModel, rises: np.ndarray, falls: np.ndarray) -> str:
    moves = (
        f"{flat.lags.labels[i]} {'rises' if rises[i] else 'falls'}"
        for i in np.flatnonzero(rises | falls)
    )
    return (
        f"{listing(moves)} at every node, so the economy leaves the domain and the solution rests "
        "on extrapolation. Let the grid or the bounds surround the steady state."
    )
