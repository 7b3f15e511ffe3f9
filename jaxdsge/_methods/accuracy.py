"""What makes a global solution accurate enough, and the finer solves that follow if it is not.

Each method measures its own error, with the parts that it has already compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._checks import Check, Verdict
from .._declare.exogenous import Exogenous, Shocks
from .._declare.flat import FlatModel
from .._errors import concrete
from .._solution.expectation import draw_exogenous
from .._solution.rule import State
from .._solution.solution import Solution
from .base import Method, Solve

MOST_ERROR = 0.005  # relative. Against closed forms, the true error is up to twice that measured
MOST_OUTSIDE = 0.01  # of simulated periods, that may lie outside a default domain
_MOST_WIDENINGS = 8  # a stock that outgrows so many has no ergodic set


class Accuracy(NamedTuple):
    """Each variable's mean relative `error` (n_y,), and the share of periods `outside` the box."""

    error: Array
    outside: Array

    @property
    def stats(self) -> dict[str, Array]:
        return {"accuracy": self.error.max(), "outside": self.outside}

    def check(self, labels: list[str], advice: str) -> Check:
        """The doubt that a large error raises. `labels` name the entries of `error`."""
        explain = partial(_explain, labels, advice)
        return Check((self.error <= MOST_ERROR).all(), None, explain, accuracy=self)


def linking_variables(flat: FlatModel) -> tuple[np.ndarray, np.ndarray]:
    """Which variables (n_y,) link periods, and which of those are no side of a `complement`.

    The others follow from them. A multiplier is nearly always zero, so its relative error means
    little.
    """
    linking = np.isin(np.arange(flat.n_y), [*flat.forward, *flat.states])
    return linking, linking & ~np.isin(np.arange(flat.n_y), complement_sides(flat))


def complement_sides(flat: FlatModel) -> np.ndarray:
    """The entries of y that are a side of a `complement`."""
    return flat.variables.indices(n for n in flat.multipliers if n in flat.endogenous)


def fixed_simulation(
    exogenous: Exogenous,
    shocks: Shocks,
    next_lag: Callable[[State], Array],
    first: State,
    shape: tuple[int, int],
) -> State:
    """The states (paths, periods, ...) that follow `first`, under the same draws in every call."""

    def step(state: State, draw: tuple[Array, Array]) -> tuple[State, State]:
        shocked = draw_exogenous(exogenous, shocks, state.z, state.regime, *draw)
        following = State(next_lag(state), *shocked)
        return following, following

    generator = np.random.default_rng(0)
    draws = (
        generator.normal(size=(*shape, len(first.z))).astype(first.z.dtype),
        generator.uniform(size=(*shape, len(shocks.chains))).astype(first.z.dtype),
    )
    return jax.vmap(lambda draws: lax.scan(step, first, draws)[1])(draws)


def solve_accurately(solve: Solve, method: Method) -> tuple[Solution, Verdict]:
    """`solve(method)`, and then its refinements, while the error is too large and still falls.

    A refinement has arrays of other sizes, so there is none when the error is traced.
    """
    solution, verdict = method._measured(*_solve_widely(solve, method), solve)
    error = _known_error(solution)
    for finer in method._refinements(solution) if error > MOST_ERROR else ():
        attempt = method._measured(*solve(finer), solve)
        if not (smaller := _known_error(attempt[0])) < error:
            break
        (solution, verdict), error = attempt, smaller
        if error <= MOST_ERROR:
            break
    return solution, verdict


def _solve_widely(solve: Solve, method: Method) -> tuple[Solution, Verdict]:
    """`solve(method)`, or the same on the first wider domain that holds the economy."""
    first = last = solve(method)
    widenings = 0
    while (wider := method._widened(*last)) is not None:
        if widenings == _MOST_WIDENINGS:
            return first
        last, widenings = solve(wider), widenings + 1
    return last if last is first or concrete(last[0].status) == 0 else first


def _known_error(solution: Solution) -> float:
    """NaN for a failure, or if the error is traced or was not measured."""
    if "accuracy" not in solution.stats:
        return np.nan
    known = concrete((solution.status, solution.stats["accuracy"]))
    return np.nan if known is None or known[0] else float(known[1])


def _explain(labels: list[str], advice: str, accuracy: Accuracy) -> str:
    worst = int(np.argmax(accuracy.error))
    outside = f", and {accuracy.outside:.0%} of a simulation lies outside the domain"
    return (
        f"The solution is inaccurate: {labels[worst]!r} is off by about "
        f"{accuracy.error[worst]:.1%} on average"
        f"{outside if accuracy.outside > MOST_OUTSIDE else ''}. {advice}"
    )
