"""Heterogeneous households over time: transitions, and aggregate risk.

When `quick`, only the two Krusell-Smith economies are solved, since they share one compilation.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxdsge as jd
from jaxdsge.kernels import _filter, _markov
from jaxdsge.models import (
    business_cycle_costs,
    employment_transition,
    income_cycle,
    krusell_smith,
    life_cycle_shocks,
)

from .check import Check, replication

_BOOK = "Heer and Maussner (2009)"
_GROUPS = [0.2, 0.4, 0.6, 0.8, 0.95]


def _rule(solution: Any, name: str = "K") -> tuple[Any, Any]:
    """The constants and the slopes on ln K, from the worst aggregate state to the best."""
    law = solution.law_of_motion[name]
    return law["constant"], law["lag.K"]


def _inequality(households: Any) -> dict[str, Any]:
    income, mass = households["income"], households["mass"]
    return {"gini": jd.gini(income, mass), "shares": jd.quantile_shares(income, mass, _GROUPS)}


def _cyclicality(solution: Any, years: int, per_year: int) -> tuple[Any, Any]:
    """The correlations of annual output's cycle with the income Gini, and with each share."""
    path = jd.simulate(solution, jax.random.key(0), periods=years * per_year)
    tracked = solution.track(_inequality, path)
    series = np.column_stack([path["Y"][0], tracked["gini"][0], tracked["shares"][0]])
    annual = series.reshape(years, per_year, -1).mean(axis=1)
    output = _filter.hp_cycle(np.log(annual[:, :1]), 100.0)
    correlations = np.corrcoef(np.hstack([output, annual[:, 1:]]).T)[0]
    return correlations[1], correlations[2:]


@replication(source=f"{_BOOK}, section 8.2, by a path of prices")
def transition_by_path(quick: bool) -> Iterator[Check]:
    example = employment_transition
    yield Check("initial K", 147.6, example.START["a"].mean(), atol=1e-9)
    if quick:
        return
    final = jd.solve(example.model, example.method).steady_state
    yield Check("stationary K, recomputed", 244.91, final.K, rtol=1e-3)
    yield Check("stationary tax rate, %, recomputed", 1.6658, 100 * final.tau, rtol=1e-3)
    path = jd.transition(example.model, 1000, initial=example.START, method=example.method)
    K = np.append(147.6, path.K)
    for t, known in {10: 153.33, 100: 192.19, 250: 224.30, 500: 240.67, 1000: 244.71}.items():
        yield Check(f"K after {t} periods, recomputed", known, K[t], rtol=1e-3)
    slope, constant = np.polyfit(np.log(K[:-1]), np.log(K[1:]), 1)
    yield Check("fitted law, recomputed", [0.04059, 0.99262], [constant, slope], atol=5e-5)
    yield Check("limit of K", 246.9, K[-1], rtol=0.01)


@replication(source=f"{_BOOK}, section 8.2, by a law of motion")
def transition_by_law(quick: bool) -> Iterator[Check]:
    example = employment_transition
    employed = _markov.stationary(example.model.params["moves"])[1]
    yield Check("employment", 0.92, employed, atol=1e-4)
    if quick:
        return
    method = jd.KrusellSmith(grid=example.method.grid, initial=example.START)
    (constant,), (slope,) = _rule(jd.solve(example.model, method))
    yield Check("slope on ln K", 0.9922636, slope, atol=1e-3)
    yield Check("limit of the law", 245.8, np.exp(constant / (1 - slope)), rtol=0.01)


@replication(source="Maliar, Maliar and Valli (2010), the den Haan-Judd-Juillard economy")
def den_haan_judd_juillard(quick: bool) -> Iterator[Check]:
    solution = jd.solve(krusell_smith.model, krusell_smith.method)
    constants, slopes = _rule(solution)
    yield Check("slopes in bad and good times", [0.965942, 0.963582], slopes, atol=1e-3)
    yield Check("constant in good times", 0.136272, constants[1], atol=3e-3)
    why = "It is just outside the allowance. It offsets the slope: forecasts differ by 0.03%."
    yield Check(
        "constant in bad times", 0.122146, constants[0], atol=3e-3, differs=why, pinned=0.1252
    )
    error = 100 * solution.accuracy["K"]["max_error"]
    yield Check("largest dynamic forecast error, %", 0.2, error, at_most=True)


@replication(source=f"{_BOOK}, section 8.3")
def annual_krusell_smith(quick: bool) -> Iterator[Check]:
    solution = jd.solve(krusell_smith.model, krusell_smith.method, krusell_smith.HEER_MAUSSNER)
    rule = np.column_stack(_rule(solution))
    yield Check("law in bad and good times", [[0.135, 0.9], [0.178, 0.886]], rule, atol=0.01)
    yield Check("the same, recomputed", [[0.1315, 0.8947], [0.1763, 0.8855]], rule, atol=2e-3)
    yield Check("R², recomputed", 0.99997, solution.stats["r_squared"], atol=1e-5)
    mean = solution.distribution.mean("a")
    yield Check("mean K, recomputed", 4.07, mean, atol=0.05)
    why = "An independent solution also finds 4.07. The book does not give its benefit."
    yield Check("mean K", 4.35, mean, rtol=0.01, differs=why, pinned=4.048)
    if quick:
        return
    found = jd.moments(solution, hp=100, log=["Y", "C", "K"])
    spreads = [100 * found.std[name] for name in "YCK"]
    yield Check("s.d. of Y, C and K, %, recomputed", [4.0, 1.4, 1.8], spreads, atol=0.1)
    why = "Output cannot vary so little when productivity is 1 ± 0.03."
    yield Check(
        "s.d. of Y and C, %",
        [0.458, 2.97],
        spreads[:2],
        rtol=0.05,
        differs=why,
        pinned=[3.95, 1.43],
    )


@replication(source=f"{_BOOK}, section 8.4.1")
def costs_of_business_cycles(quick: bool) -> Iterator[Check]:
    example = business_cycle_costs
    shares = _markov.stationary(example.WITH_CYCLES).reshape(2, 2)
    unemployment = 100 * shares[:, 1] / shares.sum(axis=1)
    yield Check("unemployment in good and bad times, %", [4.28, 11.78], unemployment, rtol=0.01)
    if quick:
        return
    quoted = "The book appears to quote the original paper's cost, not to compute it."
    for label, params, top, printed, recomputed in [
        ("storage", {"limit": 0.0}, 8, 0.3, 0.10),
        ("storage at eta 6.2", {"limit": 0.0, "eta": 6.2}, 16, 1.5, 0.15),
        ("borrowing", {"limit": -8.0}, 8, 0.05, 0.09),
    ]:
        method = jd.Stationary(grid={"a": np.linspace(params["limit"], top, 641)})
        solution = jd.solve(example.model, method, params)
        calm = jd.solve(example.model, method, params | {"moves": example.WITHOUT_CYCLES})
        means = solution.steady_state
        cost = 100 * example.cost(means.U, calm.steady_state.U, solution.params["eta"])
        yield Check(f"{label}: cost, %, recomputed", recomputed, cost, atol=0.006)
        yield Check(f"{label}: cost, %", printed, cost, rtol=0.1, differs=quoted, pinned=recomputed)
        if label == "storage":
            saved, mass = solution.distribution["a"], solution.distribution["mass"]
            yield Check("storage: mean assets", 2.35, means.A, rtol=0.01)
            yield Check("storage: top of the support", 3.8, saved[mass > 1e-6].max(), rtol=0.02)
        if label == "borrowing":
            yield Check("borrowed", 0.510, means.borrowed, rtol=0.01)
            yield Check("consumption", 0.935, means.C, rtol=0.01)
            yield Check("saved, recomputed", 0.236, means.saved, rtol=0.01)
            why = "An independent solution also finds 0.236."
            yield Check("saved", 0.287, means.saved, rtol=0.01, differs=why, pinned=0.236)


@replication(source=f"{_BOOK}, section 8.4.2")
def income_over_the_cycle(quick: bool) -> Iterator[Check]:
    defaults = income_cycle.model.params
    staying = [0.983, 0.974, 0.974, 0.976, 0.987]
    yield Check("chance of keeping a skill", staying, np.diag(defaults["mobility"]), atol=2e-3)
    yield Check("chance of keeping a job", 0.9033, defaults["jobs"][0, 1, 1, 1, 1], atol=1e-4)
    if quick:
        return
    solution = jd.solve(income_cycle.model, income_cycle.method)
    households = solution.distribution
    yield Check("slopes in bad and good times", [0.988, 0.986], _rule(solution)[1], atol=2e-3)
    yield Check("income Gini", 0.305, jd.gini(households["income"], households["mass"]), atol=0.02)
    why = "With one representative household, the calibration gives 111 to 133."
    yield Check("mean K", 219, households.mean("a"), rtol=0.05, differs=why, pinned=143.6)
    why = "The book starts from equal wealth, and reassigns skills to keep their shares equal."
    wealth = jd.gini(households["a"], households["mass"])
    yield Check("wealth Gini", 0.347, wealth, atol=0.05, differs=why, pinned=0.567)
    printed = np.array([0.79, 0.79, -0.74, -0.8, -0.8, -0.78])
    shares = _cyclicality(solution, 1000, 8)[1]
    signs = np.sign(printed[:-1]), np.sign(shares[:-1])
    yield Check("signs of the income shares' correlations with Y, to 95%", *signs)
    why = "Our top 5% hold more of the wealth, and its return rises in a boom."
    yield Check(
        "that correlation for the top 5%",
        printed[-1],
        shares[-1],
        atol=0.1,
        differs=why,
        pinned=0.3,
    )


@replication(source=f"{_BOOK}, section 10.2.2")
def life_cycles_with_aggregate_risk(quick: bool) -> Iterator[Check]:
    example = life_cycle_shocks
    variance = np.var(example.model.params["luck_levels"])
    yield Check("variance of idiosyncratic productivity, %", 8, 100 * variance, atol=0.6)
    if quick:
        return
    solution = jd.solve(example.model, example.method)
    households, mass = solution.distribution, solution.distribution["mass"]
    why = "The book does not print its age-efficiency profile, so ours is a stand-in."
    yield Check("income Gini", 0.42, jd.gini(households["income"], mass), atol=0.05)
    yield Check(
        "wealth Gini", 0.58, jd.gini(households["k"], mass), atol=0.05, differs=why, pinned=0.638
    )
    hours = households.mean("n") * example.AGES / example.WORKING
    yield Check("hours of those of working age", 0.3, hours, atol=0.015)
    yield Check("1 - R² of K", 1e-3, 1 - solution.accuracy["K"]["r_squared"], at_most=True)
    missed = 1 - solution.accuracy["N"]["r_squared"]
    within = "Ours leaves out the variation between good and bad times, which is most of it."
    yield Check("1 - R² of N", 1e-3, missed, at_most=True, differs=within, pinned=3e-3)
    yield Check("slope of K on ln K", 0.9076, _rule(solution)[1][0], atol=0.01)
    yield Check("slope of N on ln K", -0.1751, _rule(solution, "N")[1][0], atol=0.01)
    gini, shares = _cyclicality(solution, 1000, 1)
    why = "The cause is not known. Our age-efficiency profile is a stand-in, which may be why."
    yield Check(
        "correlation of the income Gini with Y", 0.87, gini, atol=0.1, differs=why, pinned=-0.42
    )
    printed = [0.4, -0.47, -0.11, -0.24, 0.6, 0.04]
    known = [-0.92, 0.79, 0.86, -0.86, -0.11, -0.82]
    yield Check(
        "correlations of the income shares with Y",
        printed,
        shares,
        atol=0.1,
        differs=why,
        pinned=known,
    )
