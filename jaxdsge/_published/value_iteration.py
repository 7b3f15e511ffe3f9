"""Growth models solved by value iteration: the accuracy of grids and of interpolation."""

from collections.abc import Callable, Iterator, Mapping

import jax.numpy as jnp
import numpy as np

import jaxdsge as jd
from jaxdsge.models import benchmark_rbc, ramsey, stochastic_growth

from .check import Check, replication
from .heer_maussner import CAPITAL, SCALED_CAPITAL, WIDTHS, box_around, largest_error, moment_checks


def _solve(
    model: jd.Bellman,
    points: int,
    interpolation: str | None,
    nodes: int | None = None,
    centre: float = CAPITAL,
) -> jd.Solution:
    """On Table 4.1's range of capital. The later tables do not print theirs."""
    grid = {"k": np.linspace(0.75, 1.25, points) * centre}
    return jd.solve(model, jd.ValueIteration(grid, interpolation=interpolation, shock_nodes=nodes))


def _error_of_rule(
    rule: Callable, p: Mapping[str, np.ndarray], z: float | np.ndarray = 0.0, points: int = 200
) -> float:
    """The book's Euler residual, in consumption, of k' = rule(k, z) within a fifth of rest."""

    def period(k: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chosen = np.asarray(rule(k, z))
        return chosen, np.exp(z) * k ** p["alpha"] + (1 - p["delta"]) * k - chosen

    nodes, weights = np.polynomial.hermite_e.hermegauss(4)
    k, z, shock = np.meshgrid(np.linspace(0.8, 1.2, points) * CAPITAL, z, nodes, indexing="ij")
    k, c = period(k, z)
    z = p.get("rho", 0.0) * z + p.get("sigma", 0.0) * shock
    gross = 1 - p["delta"] + p["alpha"] * np.exp(z) * k ** (p["alpha"] - 1)
    marginal = p["beta"] * (period(k, z)[1] ** -p["eta"] * gross) @ weights / weights.sum()
    return np.abs(marginal ** (-1 / p["eta"]) / c[..., 0] - 1).max()


@replication(source="Heer and Maussner (2009), Table 4.1")
def table_4_1(quick: bool) -> Iterator[Check]:
    """The residuals of a grid depend on just where its steps fall, hence the wide tolerance."""
    rows = [
        (None, 250, 4.009e-2),
        ("linear", 250, 5.814e-4),
        ("cubic", 250, 3.2e-7),
        (None, 500, 2.061e-2),
        (None, 1000, 9.843e-3),
        (None, 5000, 1.835e-3),
        (None, 10_000, 8.542e-4),
    ]
    for interpolation, points, published in rows[: 2 if quick else None]:
        solution = _solve(ramsey.model, points, interpolation)
        error = _error_of_rule(lambda k, _, s=solution: s.policy({"k": k})["k"], solution.params)
        label = f"Euler error, {interpolation or 'grid'}, n = {points}"
        cubic = interpolation == "cubic"
        yield Check(label, published, error, rtol=0.0 if cubic else 0.15, at_most=cubic)


@replication(source="Heer and Maussner (2009), Table 4.2")
def table_4_2(quick: bool) -> Iterator[Check]:
    """The book solves on Tauchen's chain, and judges the rule under the continuous shock."""
    p, z = stochastic_growth.model.params, np.log(np.linspace(0.95, 1.05, 200))
    for nodes, published in [(9, 1.877e-4), (15, 4.93e-6)][: 1 if quick else None]:
        chain = jd.tauchen(jd.AR1(p["rho"], p["sigma"]), nodes, width=5.5)
        model = jd.Bellman(
            stochastic_growth.period, {"k": 44.0}, "beta", exogenous={"z": chain}, params=p
        )
        solution, values = _solve(model, 250, "cubic"), np.ravel(chain.values)
        error = _error_of_rule(_between_states(solution, values), p, z, 5 if quick else 200)
        label = f"Euler error, cubic on Tauchen's chain, n = 250, m = {nodes}"
        yield Check(label, published, error, rtol=0.02 * (nodes == 9), at_most=nodes != 9)
    rows = [
        (None, 250, 9, 7.407e-2),
        (None, 10_000, 9, 1.933e-3),
        (None, 100_000, 15, 2.089e-4),
        ("linear", 250, 9, 1.272e-3),
        ("cubic", 250, 9, 1.877e-4),
        ("cubic", 250, 15, 4.93e-6),
    ]
    for interpolation, points, nodes, published in [] if quick else rows:
        solution = _solve(stochastic_growth.model, points, interpolation, nodes)
        error = _error_of_rule(lambda k, z, s=solution: s.policy({"k": k}, {"z": z})["k"], p, z)
        label = f"Euler error, {interpolation or 'grid'}, n = {points}, m = {nodes}"
        yield Check(label, published, error, at_most=True)


def _between_states(solution: jd.Solution, values: np.ndarray) -> Callable:
    """The rule for k, linear in productivity between the states of a chain."""

    def rule(k: np.ndarray, z: np.ndarray) -> np.ndarray:
        cell = np.clip(np.searchsorted(values, z) - 1, 0, len(values) - 2)
        ends = values[np.stack([cell, cell + 1])]
        low, high = np.asarray(solution.policy({"k": k}, {"z": ends})["k"])
        return low + (high - low) * (np.exp(z) - np.exp(ends[0])) / np.ptp(np.exp(ends), axis=0)

    return rule


@replication(source="Heer and Maussner (2009), Table 4.3")
def table_4_3(quick: bool) -> Iterator[Check]:
    columns = [
        ("cubic", 250, 19, [2.390e-6, 2.370e-6, 2.396e-6]),
        (None, 5000, 9, [1.373e-3, 1.277e-3, 1.691e-3]),
    ]
    for interpolation, points, nodes, published in columns[: 1 if quick else None]:
        title = f"{interpolation or 'grid'}, n = {points}, m = {nodes}"
        solution = _solve(benchmark_rbc.model, points, interpolation, nodes, SCALED_CAPITAL)
        for width, figure in zip(WIDTHS, published, strict=True):
            error = largest_error(solution, box_around(SCALED_CAPITAL, width))
            yield Check(f"{title}: Euler error, k within {width:.0%}", figure, error, at_most=True)
        if interpolation and not quick:
            yield from moment_checks(title, solution, paths=2000)


@replication(source="Aruoba and Fernández-Villaverde (2015), the check value")
def comparison_of_languages(quick: bool) -> Iterator[Check]:
    alpha, beta = 1 / 3, 0.95
    levels = [0.9792, 0.9896, 1.0, 1.0106, 1.0212]
    moves = [
        [0.9727, 0.0273, 0, 0, 0],
        [0.0041, 0.9806, 0.0153, 0, 0],
        [0, 0.0082, 0.9836, 0.0082, 0],
        [0, 0, 0.0153, 0.9806, 0.0041],
        [0, 0, 0, 0.0273, 0.9727],
    ]
    model = jd.Bellman(
        lambda lag, now, p: (1 - beta) * jnp.log(now.z * lag.k**alpha - now.k),
        choices={"k": 0.2},
        discount=beta,
        exogenous={"z": jd.MarkovChain(levels, moves)},
    )
    rest = (alpha * beta) ** (1 / (1 - alpha))
    grid = np.arange(0.5 * rest, 1.5 * rest, 1e-5)
    ours = jd.solve(model, jd.ValueIteration({"k": grid})).policy({"k": grid[999]}, {"z": 1.0})["k"]
    reason = "the paper's middle row of probabilities sums to 1.0001, which gives its value"
    yield Check("k' at point 999", 0.146549, ours, atol=1e-6, differs=reason, pinned=0.146539)
    yield Check("k' at point 999, recomputed", 0.146539, ours, atol=1e-6)
    yield Check("k' at point 999, closed form", alpha * beta * grid[999] ** alpha, ours, atol=1e-5)
