"""Recursive methods for planners and for markets, in two sources that print no numbers.

Hansen and Prescott's chapter is checked by its identities, where the first value is that of the
other side. Their calibrations are the library's.
"""

from collections.abc import Iterable, Iterator

import numpy as np

import jaxdsge as jd
from jaxdsge.models import (
    benchmark_rbc,
    cash_and_credit,
    employment_lotteries,
    fiscal_shocks,
    hansen,
    household_types,
    markup_externality,
    time_to_build,
)

from .check import Check, replication

_CHAPTER = "Hansen and Prescott (1995)"
_LQ = jd.LinearQuadratic()
_SHOCKS = {"z": np.array([0.02, -0.01])}


def _choices(solution: jd.Solution, lag: dict[str, np.ndarray], names: Iterable[str]) -> np.ndarray:
    found = solution.policy(lag, _SHOCKS)
    return np.concatenate([np.ravel(found[name]) for name in names])


@replication(source=f"{_CHAPTER}, sections 2 and 3, by their identities")
def planners(quick: bool) -> Iterator[Check]:
    economies = [
        ("indivisible labour", hansen.model, {}, ["k", "h"]),
        ("basic model", benchmark_rbc.model, {"a": 1.0}, ["k", "n"]),
        ("geometric growth", benchmark_rbc.model, {}, ["k", "n"]),
        ("time to build", time_to_build.model, {}, ["k", "projects", "start", "n"]),
        ("lotteries", employment_lotteries.model, {}, ["k", "n", "insurance"]),
    ]
    for title, model, params, names in economies[: 1 if quick else None]:
        quadratic, linear = (jd.solve(model, method, params) for method in (_LQ, jd.Perturbation()))
        rest = jd.steady_state(model, params).k
        away = {"k": rest * np.array([0.9, 1.1])}
        slopes, found = (_choices(solution, away, names) for solution in (linear, quadratic))
        yield Check(f"{title}: the LQ rule is the first-order one", slopes, found, rtol=1e-8)
        low, high = np.asarray(quadratic.policy({"k": away["k"]}).k - away["k"])
        fixed = rest * (0.9 + 0.2 * low / (low - high))
        yield Check(f"{title}: its fixed point is the steady state", rest, fixed, rtol=1e-8)
        value = quadratic.value_function
        own = [i for i, state in enumerate(value.states) if state != "z"]
        curvature = np.linalg.eigvalsh(np.asarray(value.hessian)[np.ix_(own, own)]).max()
        yield Check(f"{title}: the value's largest curvature", 0.0, curvature, at_most=True)


@replication(source=f"{_CHAPTER}, sections 4 to 6, by their identities")
def markets(quick: bool) -> Iterator[Check]:
    lag, untaxed = {"k": np.array([10.0, 13.0])}, {"tau_h": 0.0, "tau_k": 0.0, "g": 0.0}
    planner = _choices(jd.solve(hansen.model, _LQ), lag, "kh")
    found = _choices(jd.solve(fiscal_shocks.model, _LQ, untaxed), lag, "kh")
    yield Check("without taxes, the market is the planner", planner, found, rtol=1e-8)
    friedman = {"g": 0.99, "B": 2.85, "gamma": 0.0}
    found = _choices(jd.solve(cash_and_credit.model, _LQ, friedman), lag, "kh")
    yield Check("so it is if money grows by the factor beta", planner, found, rtol=1e-8)
    rest = jd.solve(cash_and_credit.model, _LQ).steady_state
    ratio = rest.cash / rest.credit
    yield Check("else cash goods are taxed by beta / g", 4 * 0.99 / 1.015, ratio, rtol=1e-8)

    alone = jd.solve(fiscal_shocks.model, _LQ, untaxed | {"B": 2.0, "gamma": 1.0})
    types = jd.solve(household_types.model, _LQ, {"B": np.full(3, 2.0), "wealth": np.ones(3)})
    one = alone.policy({"k": 5.0, "K": 11.0}, {"z": 0.02})
    each = types.policy({"k": np.full(3, 5.0), "K": np.full(3, 11.0)}, {"z": 0.02})
    for name in "kKh":
        label = f"identical types are a representative agent: {name}"
        yield Check(label, one[name], each[name], rtol=1e-8)


@replication(source="Notes on recursive competitive equilibrium, section 1.1, the closed form")
def closed_form(quick: bool) -> Iterator[Check]:
    """With log utility and full depreciation, k' = αβ A K^(α-1) k and K' = αβ A K^α."""
    alpha, beta, model = 0.33, 0.96, markup_externality.model
    params = {"alpha": alpha, "beta": beta, "delta": 1.0, "eta": 1.0}
    params |= {"markup": 1.0, "spillover": 0.0}
    rest = (alpha * beta) ** (1 / (1 - alpha))
    k, K, z = rest * np.array([0.95, 1.05, 1.0]), rest * np.array([1.02, 0.97, 1.0]), 0.01

    found = jd.solve(model, _LQ, params).policy({"k": k, "K": K}, {"z": z})
    tangent = k + (alpha - 1) * (K - rest) + rest * z
    yield Check("LinearQuadratic: the tangent of k'", tangent, found["k"], rtol=1e-8)
    if quick:
        return
    gross = alpha * beta * np.exp(z) * K ** (alpha - 1)
    found = jd.solve(model, jd.TimeIteration(), params).policy({"K": K}, {"z": z})
    yield Check("TimeIteration: K'", gross * K, found["K"], rtol=1e-5)
    solution = jd.solve(model, jd.ValueIteration(interpolation="cubic"), params)
    found = solution.policy({"k": k, "K": K}, {"z": z})
    yield Check("ValueIteration: K'", gross * K, found["K"], rtol=1e-4)
    yield Check("ValueIteration: k'", gross * k, found["k"], rtol=1e-4)
