"""Chapter 5 of Heer and Maussner: solutions by parameterized expectations.

The book's errors come from one draw of realised outcomes, so ours only have to be no larger.
"""

from collections.abc import Iterator

import jax
import numpy as np

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, irreversible_investment, limited_participation

from .check import Check, replication
from .heer_maussner import box_around, largest_error, moment_checks

# By sigma and degree: the errors on the boxes that hold 90% and 80% of each state.
_TABLE_5_1 = {
    (0.05, 2): (2.289e-4, 1.189e-4),
    (0.0072, 2): (1.981e-5, 1.200e-5),
    (0.05, 1): (9.993e-4, 5.673e-4),
    (0.0072, 1): (2.011e-5, 1.224e-5),
    (0.05, 3): (1.941e-4, 7.137e-5),
    (0.0072, 3): (2.705e-5, 1.668e-5),
}
_TABLE_5_5 = {
    0.0: (
        [0.98, 4.47, 0.34, 0.17, 0.69, 0.27],
        [1.00, 1.00, 0.98, 0.87, 0.87, -0.43],
        [0.68, 0.69, 0.67, 0.78, 0.78, -0.09],
    ),
    0.0173: (
        [0.98, 4.47, 0.34, 0.18, 0.74, 1.69],
        [1.00, 1.00, 0.98, 0.83, 0.83, -0.02],
        [0.68, 0.69, 0.67, 0.67, 0.67, -0.07],
    ),
}


@replication(source="Heer and Maussner (2009), Table 5.1")
def table_5_1(quick: bool) -> Iterator[Check]:
    model = irreversible_investment.model
    for (sigma, degree), figures in list(_TABLE_5_1.items())[: 2 if quick else None]:
        solution = jd.solve(model, jd.PEA(degree), {"sigma": sigma})
        sample = jd.simulate(solution, jax.random.key(0), periods=300, paths=100, burn_in=200)
        title, investment = f"sigma {sigma}, degree {degree}", np.asarray(sample.i)
        for share, figure in zip((0.9, 0.8), figures, strict=True):
            ends = [(1 - share) / 2, (1 + share) / 2]
            box = {name: np.quantile(np.asarray(sample[name]), ends) for name in "kz"}
            error = largest_error(solution, box)
            yield Check(f"{title}: Euler error on the {share:.0%} box", figure, error, at_most=True)
        yield Check(f"{title}: disinvestment", 0.0, -investment.min(), atol=1e-10, at_most=True)
        yield Check(f"{title}: the constraint binds", sigma == 0.05, investment.min() < 1e-10)
    if not quick:
        first, second = (
            jd.solve(model, jd.PEA(2, basis)).policy({"k": np.array([38.0, 50.0])}, {"z": -0.1}).c
            for basis in ("monomial", "chebyshev")
        )
        yield Check("monomials less Chebyshev polynomials", 0.0, first - second, atol=1e-9)


@replication(source="Heer and Maussner (2009), Table 5.2")
def table_5_2(quick: bool) -> Iterator[Check]:
    if quick:
        return
    rest = float(jd.steady_state(benchmark_rbc.model).k)
    bounds = {"k": (0.85 * rest, 1.15 * rest)}
    solution = jd.solve(benchmark_rbc.model, jd.PEA(2, bounds=bounds))
    for width, figure, known in [
        (0.1, 3.687e-5, None),
        (0.15, 5.110e-5, 5.19e-5),
        (0.2, 6.531e-5, 1.223e-4),
    ]:
        error = largest_error(solution, box_around(rest, width))
        why = "our quadratic, fitted within 15%, is less accurate than the book's at the edges"
        label = f"Euler error, k within {width:.0%}"
        yield Check(label, figure, error, at_most=True, unexplained=why, pinned=known)
    yield from moment_checks("degree 2", solution, 2000)


@replication(source="Heer and Maussner (2009), Table 5.5, PEA solution")
def table_5_5(quick: bool) -> Iterator[Check]:
    names, rtol = [*"yicnw", "inflation"], [0.03] * 5 + [0.05]
    for sigma, rows in {} if quick else _TABLE_5_5.items():
        solution = jd.solve(limited_participation.model, jd.PEA(2), {"sigma_mu": sigma})
        yield from moment_checks(f"money shocks of {sigma}", solution, 2000, names, rows, rtol)
