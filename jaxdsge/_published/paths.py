"""Perfect-foresight paths and the extended path, in Heer and Maussner's chapters 1 and 3."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, brock_mirman, ramsey

from .check import Check, replication
from .global_methods import benchmark_errors, benchmark_moments

_SWAPPED = "the book prints the formula for the saving rate s as one for 1 - s"


@replication(source="Heer and Maussner (2009), Figures 3.1 and 3.2")
def ramsey_paths(quick: bool) -> Iterator[Check]:
    """The figures have no numbers, so the paths are set beside closed forms and their shapes."""
    exact, product = {"delta": 1.0, "eta": 1.0}, 0.27 * 0.994

    def finite(k: float, **params: float) -> jd.Values:
        return jd.transition(ramsey.model, 61, initial={"k": k}, terminal={"k": 0.0}, params=params)

    path, left = finite(0.02, **exact), np.arange(60, -1, -1)
    saving = product * (1 - product**left) / (1 - product ** (left + 1))
    gap = np.abs(np.asarray(path.k) / np.asarray(path.y) - saving).max()
    yield Check("finite horizon, full depreciation: error of the saving rate", 0, gap, atol=1e-10)
    for start, shape, turns in [(4.4, "is hump-shaped", 1), (60.0, "only falls", 0)]:
        rises = np.diff([start, *np.asarray(finite(start).k)]) > 0
        yield Check(f"finite horizon: capital from {start} {shape}", turns, np.diff(rises).sum())
    if quick:
        return
    steady = jd.steady_state(ramsey.model)
    yield Check("K* and C*, recomputed", [44.0375075, 2.2942265], [steady.k, steady.c], atol=1e-7)
    start = 0.1 * product ** (1 / 0.73)
    k = np.asarray(jd.transition(ramsey.model, 30, initial={"k": start}, params=exact).k)
    gap = np.abs(k / (product * np.append(start, k[:-1]) ** 0.27) - 1).max()
    yield Check("saddle path from 0.1 K*: relative error", 0, gap, atol=1e-10)


def _ces(share: Array, first: Array | float, second: Array, epsilon: Array) -> Array:
    power = 1 - epsilon
    return (share * first**power + (1 - share) * second**power) ** (1 / power)


def _log_linear_costs(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple:
    y, k = lag.k**p.alpha, lag.k ** (1 - p.delta) * now.i**p.delta
    return jnp.log(y - now.i), {"k": k, "saving": now.i / y}


def _ces_costs(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple:
    y, k = _ces(p.b, 1.0, lag.k, p.epsilon), _ces(p.a, lag.k, now.i, p.epsilon)
    return jd.crra(y - now.i, p.epsilon), {"k": k, "saving": now.i / y}


def _vintages(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple:
    y = _ces(p.a, lag.new, lag.old, p.epsilon)
    return jd.crra(y - now.new, p.epsilon), {"old": p.delta * lag.new, "saving": now.new / y}


def _quadratic(lag: jd.Period, now: jd.Period, p: jd.Period) -> tuple:
    c = p.A * lag.k - now.k
    return c - c**2 / 2, {"c": c}


@replication(source="Heer and Maussner (2009), section 1.2.5")
def deterministic_closed_forms(quick: bool) -> Iterator[Check]:
    """The book gives no parameter values for these models, so any will do."""
    beta, A = 0.95, 1.2
    model = jd.Bellman(_quadratic, {"k": 1.0}, beta, params={"A": A})
    path = jd.transition(model, 20, initial={"k": 2.0})
    root = 1 / (beta * A)
    exact = (1 - root) / (1 - A) + (A - root) * np.append(2.0, np.asarray(path.k)[:4])
    yield Check("linear-quadratic: consumption", exact, np.asarray(path.c)[:5], rtol=1e-9)
    if quick:
        return

    def saving_rates(period: Callable, **params: float) -> np.ndarray:
        model = jd.Bellman(period, {"i": 0.2}, beta, variables={"k": 0.3}, params=params)
        return np.asarray(jd.transition(model, 150, initial={"k": 0.05}).saving)[:3]

    found = saving_rates(_log_linear_costs, alpha=0.3, delta=0.2)
    rate = 0.3 * beta * 0.2 / (1 - beta * 0.8)
    yield Check("log-linear adjustment costs: saving rate, rederived", rate, found, rtol=1e-9)

    found = saving_rates(_ces_costs, a=0.8, b=0.7, epsilon=2.0)
    rate = (beta * 0.2 * 0.3 / (1 - beta * 0.8)) ** 0.5
    printed = 1 - (beta * 0.8 * 0.3 / (1 - beta * 0.2)) ** 0.5
    reason = f"{_SWAPPED}, and swaps a with 1 - a"
    yield Check("CES adjustment costs: saving rate, rederived", rate, found, rtol=1e-9)
    yield Check(
        "CES adjustment costs: saving rate",
        printed,
        found[0],
        rtol=1e-9,
        differs=reason,
        pinned=rate,
    )

    # Constant returns leave no steady state, so a long finite horizon stands in.
    params = {"a": 0.6, "delta": 0.9, "epsilon": 2.0}
    model = jd.Bellman(_vintages, {"new": 0.3}, 0.8, variables={"old": 0.9}, params=params)
    path = jd.transition(model, 120, initial={"new": 1.0, "old": 0.3}, terminal={"new": 0.0})
    rate, first = (0.8 * 0.6 + 0.8**2 * 0.4 / 0.9) ** 0.5, path["saving"][0]
    yield Check("two vintages: saving rate, rederived", rate, first, rtol=1e-5)
    yield Check(
        "two vintages: saving rate", 1 - rate, first, rtol=1e-5, differs=_SWAPPED, pinned=rate
    )


@replication(source="Heer and Maussner (2009), Figure 3.3 and Table 3.1")
def extended_path(quick: bool) -> Iterator[Check]:
    solution = jd.solve(brock_mirman.model, jd.ExtendedPath(horizon=30))
    path = jd.simulate(solution, jax.random.key(0), periods=100)
    exact = [float(solution.steady_state.k)]
    for z in np.ravel(path.z):
        exact.append(0.27 * 0.994 * np.exp(z) * exact[-1] ** 0.27)
    distance = np.abs(np.ravel(path.k) / exact[1:] - 1).max()
    yield Check("distance from the exact path", 1.7e-8, distance, at_most=True)
    if quick:
        return
    solution = jd.solve(benchmark_rbc.model, jd.ExtendedPath(horizon=150))
    yield from benchmark_errors("benchmark model", solution, [8.370e-7, 9.130e-7, 1.101e-6], 0.15)
    yield from benchmark_moments("benchmark model", solution, paths=500)
