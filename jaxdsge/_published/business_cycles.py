"""Hansen's model in Ritter's guide, and the benchmark model of Heer and Maussner."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, hansen

from .check import Check, replication
from .heer_maussner import moment_checks


@replication(source="Ritter (1995), Table 1")
def ritter_table_1(quick: bool) -> Iterator[Check]:
    solution = jd.solve(hansen.model)
    paths = jd.simulate(solution, jax.random.key(0), periods=116, paths=2000, burn_in=99)
    names = ["y", "c", "i", "k", "h", "productivity"]
    series = {name: paths[name][:, 1:] for name in names}
    series["k"] = paths["k"][:, :-1]  # the table has the stock at the start of the period
    found = jd.moments(series, hp=1600, log=True)
    spreads, correlations = [1.76, 0.51, 5.75, 0.48, 1.34, 0.51], [1, 0.86, 0.99, 0.06, 0.98, 0.87]
    for name, spread, correlation in zip(names, spreads, correlations, strict=True):
        yield Check(f"s.d. of {name}, %", spread, 100 * found.std[name], rtol=0.03)
        yield Check(f"correlation of {name} with y", correlation, found.corr[name]["y"], atol=0.02)

    slopes = jax.jacfwd(lambda x: solution.policy({"k": x[0]}, {"z": x[1]}))(
        jnp.array([solution.steady_state.k, 0.0])
    )
    yield Check("steady-state k, recomputed", 11.47250283, solution.steady_state.k, atol=1e-8)
    yield Check("steady-state h, recomputed", 0.30199337, solution.steady_state.h, atol=1e-8)
    yield Check("slopes of k, recomputed", [0.94181666, 1.78085728], slopes["k"], atol=1e-8)
    yield Check("slopes of h, recomputed", [-0.01254652, 0.44437109], slopes["h"], atol=1e-8)


@replication(source="Heer and Maussner (2009), Table 2.2, moments")
def table_2_2_moments(quick: bool) -> Iterator[Check]:
    params = jd.calibrate(benchmark_rbc.model, {"theta": lambda ss, p: ss.n - 0.13}, {"theta": 2.0})
    yield Check("theta, recomputed", 5.810966, params["theta"], atol=1e-6)
    yield from moment_checks("", jd.solve(benchmark_rbc.model, params=params), paths=5000)
