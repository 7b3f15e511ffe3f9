"""Business-cycle models solved by linear and linear-quadratic methods."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, limited_participation, new_keynesian, time_to_build

from .check import Check, replication
from .heer_maussner import WIDTHS, box_around, largest_error, moment_checks

_MORE_REJECTIONS = "both reject the LQ rule, ours more often"


def _paths(quick: bool) -> int:
    return 2000 if quick else 20_000


def _benchmark_conditions(
    lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period
) -> dict[str, Array]:
    """The benchmark model as the book judges it: consumption has its own polynomial."""

    def output(k: Array, t: jd.Period) -> Array:
        return jnp.exp(t.z) * k**p.alpha * t.n ** (1 - p.alpha)

    def payoff(nxt: jd.Period) -> Array:
        marginal = nxt.c**-p.eta * ((1 - nxt.n) / (1 - now.n)) ** (p.theta * (1 - p.eta))
        return marginal * (1 - p.delta + p.alpha * output(now.k, nxt) / now.k)

    y = output(lag.k, now)
    return {
        "euler": (p.beta * p.a**-p.eta * E(payoff)) ** (-1 / p.eta) / now.c - 1,
        "hours": p.theta * now.c / (1 - now.n) - (1 - p.alpha) * y / now.n,
        "resources": now.c + p.a * now.k - y - (1 - p.delta) * lag.k,
    }


@functools.cache
def _benchmark() -> jd.Model:
    return jd.Model(
        _benchmark_conditions,
        {"k": 3.0, "c": 0.25, "n": 0.13},
        lambda p: {"z": jd.AR1(p.rho, p.sigma)},
        benchmark_rbc.model.params,
    )


@replication(source="Heer and Maussner (2009), Table 2.2, Euler errors")
def table_2_2_euler_errors(quick: bool) -> Iterator[Check]:
    conditions = _benchmark()
    rows = {
        "linear": (conditions, jd.Perturbation(), [1.835e-4, 3.478e-4, 5.670e-4], 1e-3),
        "LQ": (benchmark_rbc.model, jd.LinearQuadratic(), [7.656e-4, 9.322e-4, 1.100e-3], 1e-3),
        "quadratic": (conditions, jd.Perturbation(order=2), [1.456e-5, 4.085e-5, 8.845e-5], 1e-2),
    }
    for title, (model, method, published, rtol) in list(rows.items())[: 2 if quick else None]:
        solution = jd.solve(model, method)
        k = float(solution.steady_state.k)
        for width, figure in zip(WIDTHS, published, strict=True):
            box = box_around(k, width)
            if model is conditions:  # which are written in consumption already
                error = np.abs(
                    jd.euler_errors(solution, box, points=400, shock_nodes=4).euler
                ).max()
            else:
                error = largest_error(solution, box)
            yield Check(f"{title}, k within {width:.0%}", figure, error, rtol=rtol)


@replication(source="Heer and Maussner (2009), Table 2.2, den Haan-Marcet test")
def table_2_2_forecast_errors(quick: bool) -> Iterator[Check]:
    """The shares of samples in each tail. They may differ by three binomial standard errors."""
    rows = {
        "linear": (_benchmark(), jd.Perturbation(), [2.0, 3.4]),
        "LQ": (benchmark_rbc.model, jd.LinearQuadratic(), [1.3, 8.9]),
        "quadratic": (_benchmark(), jd.Perturbation(order=2), [2.7, 3.0]),
    }
    paths = 200 if quick else 1000
    for title, (model, method, published) in list(rows.items())[: 1 if quick else None]:
        found = jd.den_haan_marcet(
            jd.solve(model, method), jax.random.key(0), 3000, paths, instruments=["c", "z"], lags=5
        )
        for tail, percent in zip(("below", "above"), published, strict=True):
            noise = (percent * (100 - percent) * (1 / 1000 + 1 / paths)) ** 0.5
            label = f"{title}: % {tail}"
            why, known = (_MORE_REJECTIONS, 14.5) if label == "LQ: % above" else (None, None)
            yield Check(
                label, percent, 100 * found[tail], atol=3 * noise, unexplained=why, pinned=known
            )


@replication(source="Heer and Maussner (2009), Table 2.3")
def table_2_3(quick: bool) -> Iterator[Check]:
    """The table's own benchmark column is 2% above Table 2.2, so its draws were volatile."""
    solution = jd.solve(time_to_build.model, jd.LinearQuadratic())
    yield Check("steady-state hours", 0.13, solution.steady_state.n, rtol=1e-6)
    yield Check("steady-state capital, recomputed", 2.929294, solution.steady_state.k, rtol=1e-6)
    rows = (
        [1.37, 5.85, 0.58, 0.71, 0.68],
        [1.00, 0.99, 0.97, 0.98, 0.98],
        [0.63, 0.65, 0.56, 0.65, 0.58],
    )
    yield from moment_checks("time to build", solution, _paths(quick), "yicnw", rows, 0.04)


@replication(source="Heer and Maussner (2009), Table 2.5")
def table_2_5(quick: bool) -> Iterator[Check]:
    economies = {
        "flexible prices": (
            {"markup": 1.0, "phi": 0.0, "sigma_mu": 0.0},
            [1.43, 0.53, 6.16, 0.76, 0.67, 0.27],
            [1.00, 0.99, 1.00, 1.00, 0.99, -0.53],
            [0.63, 0.65, 0.63, 0.63, 0.65, -0.07],
        ),
        "no money shocks": (
            {"sigma_mu": 0.0},
            [1.55, 0.55, 6.87, 0.59, 0.66, 0.31],
            [1.00, 0.98, 1.00, 0.99, 0.99, -0.48],
            [0.68, 0.72, 0.67, 0.75, 0.72, -0.05],
        ),
        "both shocks": (
            {},
            [1.69, 0.64, 7.31, 0.97, 0.81, 1.62],
            [1.00, 0.98, 1.00, 0.86, 0.97, 0.30],
            [0.56, 0.52, 0.58, 0.23, 0.45, -0.06],
        ),
    }
    for title, (params, *rows) in economies.items():
        solution = jd.solve(new_keynesian.model, jd.Perturbation(log=True), params)
        yield Check(f"{title}: steady-state hours", 0.13, solution.steady_state.n, rtol=1e-5)
        yield from moment_checks(title, solution, _paths(quick), [*"ycinw", "inflation"], rows)


@replication(source="Heer and Maussner (2009), Table 5.5, log-linear solution")
def table_5_5_log_linear(quick: bool) -> Iterator[Check]:
    logged = [*"yicnwkm", "inflation"]
    solution = jd.solve(limited_participation.model, jd.Perturbation(log=logged))
    steady = solution.steady_state
    yield Check(
        "steady-state n, q and x, recomputed",
        [0.13, 1.027951, 0.040375],
        [steady.n, steady.q, steady.x],
        atol=1e-6,
    )
    rows = (
        [0.98, 4.45, 0.34, 0.18, 0.73, 1.70],
        [1.00, 1.00, 0.98, 0.83, 0.83, -0.02],
        [0.68, 0.69, 0.67, 0.67, 0.67, -0.09],
    )
    names = [*"yicnw", "inflation"]
    yield from moment_checks(
        "both shocks", solution, _paths(quick), names, rows, [0.03] * 5 + [0.05]
    )
