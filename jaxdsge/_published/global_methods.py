"""Projection in Heer and Maussner's chapter 6, and time iteration in Baxter's three economies."""

import warnings
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev

import jaxdsge as jd
from jaxdsge.models import (
    baxter,
    benchmark_rbc,
    equity_premium,
    irreversible_investment,
    poverty_trap,
    ramsey,
)

from .check import Check, replication
from .heer_maussner import (
    BENCHMARK_MOMENTS,
    CAPITAL,
    SCALED_CAPITAL,
    WIDTHS,
    box_around,
    largest_error,
    sample_moments,
)

_RETURNS = (
    "ours is 0.06 higher, though the premium agrees. It is the mean expected return, and the book "
    "may average realised returns, which are very volatile here"
)
_SIGNS = "the paper swaps the signs of phi: its own closed form is 1 - beta M (alpha - phi)"
_WEIGHTS = (
    "the residual here is the change in consumption over one step of time iteration, and the "
    "book's is a ratio of marginal utilities. Recomputing with each gives each set of coefficients"
)


def _ramsey_conditions(
    lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period
) -> dict[str, Array]:
    """As the book solves them: consumption is the only function that is approximated."""
    rate = 1 - p.delta + p.alpha * now.k ** (p.alpha - 1)
    return {
        "euler": p.beta * rate * E(lambda nxt: (nxt.c / now.c) ** -p.eta) - 1,
        "resources": now.c + now.k - lag.k**p.alpha - (1 - p.delta) * lag.k,
    }


@replication(source="Heer and Maussner (2009), Table 6.1")
def table_6_1(quick: bool) -> Iterator[Check]:
    model = jd.Model(_ramsey_conditions, {"k": 44.0, "c": 2.3}, params=ramsey.model.params)
    box, k = (0.5 * CAPITAL, 1.5 * CAPITAL), CAPITAL * np.linspace(0.8, 1.2, 100)
    columns = {
        "collocation": ([2.262620, 0.476935, -0.032398, 0.004870, -0.000792], 7.558e-6),
        "galerkin": ([2.262619, 0.477001, -0.032274, 0.004764, -0.000843], 5.377e-6),
        "least_squares": ([2.262612, 0.477002, -0.032233, 0.004766, -0.000873], 5.471e-6),
    }
    pinned = {
        "galerkin": [2.262624, 0.477003, -0.032302, 0.004760, -0.000821],
        "least_squares": [2.262613, 0.477001, -0.032235, 0.004766, -0.000872],
    }
    for criterion, (coefficients, error) in list(columns.items())[: 1 if quick else None]:
        solution = jd.solve(model, jd.Projection(4, criterion=criterion, bounds={"k": box}))
        c = Chebyshev.fit(k, np.asarray(solution.policy({"k": k}).c), 4, domain=box)
        following = k**0.27 + 0.989 * k - c(k)
        implied = c(following) * (0.994 * (0.989 + 0.27 * following**-0.73)) ** -0.5
        found, exact = np.abs(implied / c(k) - 1).max(), criterion == "collocation"
        why, known = None if exact else _WEIGHTS, pinned.get(criterion)
        label = f"{criterion}: coefficients"
        yield Check(label, coefficients, c.coef, atol=2e-6, differs=why, pinned=known)
        if known:
            yield Check(f"{label}, recomputed", known, c.coef, atol=2e-6)
        yield Check(f"{criterion}: Euler error", error, found, rtol=2e-3, at_most=not exact)


def _irreversible_in_logs(
    lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period
) -> dict[str, Array]:
    """As the book solves it: the log of the expectation psi is a function of log k and z."""

    def allocation(log_k: Array, date: jd.Period) -> tuple[Array, Array]:
        y = jnp.exp(date.z + p.alpha * log_k)
        return y, jnp.minimum(jnp.exp(-date.log_psi / p.eta), y)

    def worth(nxt: jd.Period) -> Array:
        y, c = allocation(now.log_k, nxt)
        return c**-p.eta * p.alpha * y / jnp.exp(now.log_k) + (1 - p.delta) * jnp.exp(nxt.log_psi)

    y, c = allocation(lag.log_k, now)
    return {
        "euler": p.beta * E(worth) / jnp.exp(now.log_psi) - 1,
        "resources": c + jnp.exp(now.log_k) - y - (1 - p.delta) * jnp.exp(lag.log_k),
    }


def _in_logs(box: dict[str, np.ndarray]) -> dict[str, tuple[float, float]]:
    return {"log_k": tuple(np.log(box["k"])), "z": tuple(box["z"])}


def _complete(degree: int, criterion: str) -> dict[str, int | str]:
    return {"degree": degree, "basis": "complete", "criterion": criterion}


def _productivity(p: jd.Period) -> dict[str, jd.AR1]:
    return {"z": jd.AR1(p.rho, p.sigma)}


@replication(source="Heer and Maussner (2009), Table 6.2")
def table_6_2(quick: bool) -> Iterator[Check]:
    """The book prints no bounds. Ours span two s.d. each way, and errors cover the middle 90%."""
    problem, guesses = irreversible_investment.model, {"log_k": 3.8, "log_psi": -1.66}
    model = jd.Model(_irreversible_in_logs, guesses, _productivity, problem.params)
    found = np.exp(jd.steady_state(model).log_k)
    yield Check("steady-state capital, recomputed", CAPITAL, found, atol=1e-7)
    if quick:
        return
    linear = {s: jd.moments(jd.solve(model, params={"sigma": s})).std for s in (0.0072, 0.05)}

    def box(sigma: float, deviations: float) -> dict[str, np.ndarray]:
        ends, std = np.array([-deviations, deviations]), linear[sigma]
        return {"k": CAPITAL * np.exp(ends * float(std.log_k)), "z": ends * float(std.z)}

    rows: list[tuple[str, dict, tuple[float, float]]] = [
        ("Galerkin, degree 2", _complete(2, "galerkin"), (6.196e-6, 6.177e-4)),
        ("Galerkin, degree 3", _complete(3, "galerkin"), (1.165e-7, 2.905e-4)),
        ("Galerkin, degree 4", _complete(4, "galerkin"), (1.950e-8, 2.661e-4)),
        ("least squares, degree 4", _complete(4, "least_squares"), (2.220e-8, 2.896e-4)),
        ("collocation, degrees 3 and 4", {"degree": {"log_k": 3, "z": 4}}, (1.817e-8, 2.719e-4)),
    ]
    for title, options, errors in rows:
        for sigma, error in zip(linear, errors, strict=True):
            method = jd.Projection(**options, bounds=_in_logs(box(sigma, 2.0)))
            solution = jd.solve(model, method, {"sigma": sigma})
            found = largest_error(solution, _in_logs(box(sigma, 1.645)), 2500)
            yield Check(f"{title}, sigma {sigma}", error, found, at_most=True)
    found = largest_error(jd.solve(problem, jd.TimeIteration()), box(0.05, 1.645), 2500)
    yield Check(
        "default TimeIteration, sigma 0.05: the table's best", 2.544e-4, found, at_most=True
    )


def _benchmark_in_logs(
    lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period
) -> dict[str, Array]:
    """As the book solves it: the log of marginal utility is a function of log k and z."""
    c, y = jnp.exp(now.log_c), jnp.exp(now.z + p.alpha * lag.log_k) * now.n ** (1 - p.alpha)
    log_marginal = p.theta * (1 - p.eta) * jnp.log(1 - now.n) - p.eta * now.log_c
    rate = 1 - p.delta + p.alpha * y / jnp.exp(lag.log_k)
    expected = E(lambda nxt: jnp.exp(nxt.log_worth - log_marginal))
    return {
        "euler": p.beta * p.a**-p.eta * expected - 1,
        "worth": now.log_worth - log_marginal - jnp.log(rate),
        "hours": p.theta * c / (1 - now.n) - (1 - p.alpha) * y / now.n,
        "resources": c + p.a * jnp.exp(now.log_k) - y - (1 - p.delta) * jnp.exp(lag.log_k),
    }


def benchmark_errors(
    title: str, solution: jd.Solution, published: Sequence[float], rtol: float = 0.0
) -> Iterator[Check]:
    """Euler errors of the benchmark model on the book's three boxes: at most the book's."""
    for width, error in zip(WIDTHS, published, strict=True):
        box = box_around(SCALED_CAPITAL, width)
        found = largest_error(solution, box if "k" in solution.steady_state else _in_logs(box))
        label = f"{title}: Euler error, k within {width:.0%}"
        yield Check(label, error, found, rtol=rtol, at_most=True)


def benchmark_moments(title: str, solution: jd.Solution, paths: int) -> Iterator[Check]:
    """The benchmark model's moments, which the book finds to be the same by every method."""
    found, (std, corr, autocorr) = sample_moments(solution, "yicnw", paths), BENCHMARK_MOMENTS
    spreads = [100 * found.std[name] for name in "yicnw"]
    yield Check(f"{title}: s.d. of y, i, c, n, w", std, spreads, rtol=0.03)
    together = [found.corr[name]["y"] for name in "yicnw"]
    yield Check(f"{title}: correlations with y", corr, together, atol=0.02)
    serial = [found.autocorr[name] for name in "yicnw"]
    yield Check(f"{title}: autocorrelations", autocorr, serial, atol=0.02)


@replication(source="Heer and Maussner (2009), Table 6.3")
def table_6_3(quick: bool) -> Iterator[Check]:
    """The book prints no bounds. Ours are the widest box on which it measures errors."""
    guesses = {"log_k": 1.1, "log_c": -1.4, "n": 0.13, "log_worth": 3.5}
    model = jd.Model(_benchmark_in_logs, guesses, _productivity, benchmark_rbc.model.params)
    found = np.exp(jd.steady_state(model).log_k)
    yield Check("steady-state capital, recomputed", SCALED_CAPITAL, found, atol=1e-6)
    if quick:
        return
    bounds = _in_logs(box_around(SCALED_CAPITAL, 0.2))
    columns: list[tuple[str, dict, list[float]]] = [
        ("Galerkin", _complete(2, "galerkin"), [1.543e-6, 1.993e-6, 3.770e-6]),
        ("collocation", {"degree": {"log_k": 1, "z": 2}}, [4.227e-5, 4.217e-5, 5.950e-5]),
    ]
    for title, options, published in columns:
        solution = jd.solve(model, jd.Projection(**options, bounds=bounds, refine=True))
        yield from benchmark_errors(title, solution, published)
    best = [8.370e-7, 9.130e-7, 1.101e-6]  # the book's smallest, from the extended path
    for method in (jd.TimeIteration(), jd.Projection()):
        solution = jd.solve(benchmark_rbc.model, method)
        yield from benchmark_errors(f"default {type(method).__name__}", solution, best)
    yield from benchmark_moments("default Projection", solution, paths=5000)


@replication(source="Heer and Maussner (2009), Table 6.4")
def table_6_4(quick: bool) -> Iterator[Check]:
    model = equity_premium.model
    yield Check(
        "R - 1 without risk, %", 0.6036, 100 * (jd.steady_state(model).equity - 1), atol=1e-4
    )
    if quick:
        return
    columns = [
        (2, 0.1, 0.62, 0.04, None),
        (2, 0.5, 0.71, 0.17, None),
        (2, 0.8, 1.26, 1.05, 1.316),
        (3, 0.8, 1.41, 1.34, 1.473),
    ]
    for eta, habit, equity, premium, known in columns:
        solution = jd.solve(model, jd.Projection(), {"eta": eta, "habit": habit})
        # With strong habits the default box shrinks, and z leaves it in 26 of 60,000 periods. A
        # range a fifth wider moves these means by 0.0002, where it can be solved.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"The simulation went outside .* \(z in [^]]*]\)")
            paths = jd.simulate(solution, jax.random.key(0), periods=120, paths=500)
        title = f"eta {eta}, habit {habit}"
        found, label = 100 * (np.mean(paths.equity) - 1), f"{title}: R - 1, %"
        yield Check(label, equity, found, atol=0.05, unexplained=_RETURNS, pinned=known)
        yield Check(f"{title}: premium, %", premium, 100 * np.mean(paths.premium), atol=0.05)


def _crossings(solution: jd.Solution, k: np.ndarray, A: float) -> np.ndarray:
    """The fixed points of one branch of the policy."""
    gap = np.asarray(solution.policy({"k": k}, {"A": A}).k) - k
    i = np.flatnonzero(gap[:-1] * gap[1:] < 0)
    return k[i] + (k[i + 1] - k[i]) * gap[i] / (gap[i] - gap[i + 1])


@replication(source="Baxter (1991), section 3")
def baxter_economies(quick: bool) -> Iterator[Check]:
    def solved(first: float, last: float, **params: float) -> tuple[jd.Solution, np.ndarray]:
        method = jd.TimeIteration(grid={"k": np.linspace(first, last, 500)}, interpolation="linear")
        return jd.solve(baxter.model, method, params), np.linspace(first, last, 1201)

    solution, k = solved(0.05, 0.5, delta=1.0, M=1.0)
    for A in (1.0, 1.2):
        gap = np.asarray(solution.policy({"k": k}, {"A": A}).k) - 0.95 * 0.33 * A * k**0.33
        yield Check(f"closed form, A = {A}: largest error", 3e-4, np.abs(gap).max(), at_most=True)
    for phi, known in [(0.1, None), (-0.1, 0.71405)]:
        solution, k = solved(0.02, 0.5, delta=1.0, phi=phi, high=1.0)
        rule = solution.policy({"k": k}, {"A": 1.0})
        share = np.mean(np.asarray(rule.c) / np.asarray(rule.y))
        label = f"propensity to consume, phi = {phi}"
        yield Check(label, 0.8471, share, atol=1e-4, differs=_SIGNS, pinned=known)
    for M, printed, recomputed in [
        (1.0, [2.93, 4.56], [2.8721, 4.5392]),
        (0.7, [1.63, 2.84], [1.6065, 2.7945]),
    ]:
        solution, k = solved(0.5, 6.0, M=M)
        found = np.concatenate([_crossings(solution, k, A) for A in (1.0, 1.2)])
        yield Check(f"fixed points, tax {1 - M:.0%}", printed, found, rtol=0.025)
        yield Check(f"fixed points, tax {1 - M:.0%}, recomputed", recomputed, found, atol=2e-4)
    if quick:
        return
    # The paper prints no tax schedule. Without risk, a steady state must solve beta R = 1.
    solution = jd.solve(poverty_trap.model, poverty_trap.method, {"low": 1.0, "high": 1.0})
    p, rests = solution.params, _crossings(solution, k, 1.0)
    kept = p.poor + (p.rich - p.poor) / (1 + jnp.exp((p.threshold - rests) / p.width))
    rates = p.beta * (1 - p.delta + kept * p.alpha * rests ** (p.alpha - 1))
    yield Check("a tax that depends on capital: number of steady states", 3, len(rests))
    yield Check("beta R at the two stable ones", 1.0, rates[::2], atol=1e-5)
