"""Heterogeneous households over time: transitions, and aggregate risk.

When `quick`, only the two Krusell-Smith economies are solved, since they share one compilation.
"""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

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
_SHARES = "correlations of the income shares with Y"
_GROUPS = [0.2, 0.4, 0.6, 0.8, 0.95]


def _rule(solution: jd.Solution, name: str = "K") -> tuple[Array, Array]:
    """The constants and the slopes on ln K, from the worst aggregate state to the best."""
    law = solution.law_of_motion[name]
    return law["constant"], law["lag.K"]


def _inequality(households: jd.Values) -> dict[str, Array]:
    income, mass = households["income"], households["mass"]
    return {"gini": jd.gini(income, mass), "shares": jd.quantile_shares(income, mass, _GROUPS)}


def _cyclicality(solution: jd.Solution, path: jd.Values, per_year: int) -> tuple[float, np.ndarray]:
    """The correlations of annual output's cycle with the income Gini, and with each share."""
    tracked = solution.track(_inequality, path)
    series = np.column_stack([path["Y"][0], tracked["gini"][0], tracked["shares"][0]])
    annual = series.reshape(-1, per_year, series.shape[1]).mean(axis=1)
    output = _filter.hp_cycle(np.log(annual[:, :1]), 100.0)
    correlations = np.corrcoef(np.hstack([output, annual[:, 1:]]).T)[0]
    return correlations[1], correlations[2:]


def _unexplained_variance(path: jd.Values, name: str) -> float:
    """1 - R² as in section 10.2.2, of one regression on ln K with dummies for productivity.

    A solution's own `accuracy` is stricter: it counts only the variance within each state.
    """
    log_K, y = np.log(path["K"][0, :-1]), np.log(path[name][0, 1:])
    high = np.asarray(path["A"][0, 1:]) > 1
    regressors = np.column_stack([np.ones(len(y)), log_K, high, high * log_K])
    return np.var(y - regressors @ np.linalg.lstsq(regressors, y)[0]) / np.var(y)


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
    why = (
        "the paper's program follows the distribution function up to a wealth of 100, and counts "
        "each cell's mass at its upper end. On one sample of shocks, that scheme gives 0.1229 and "
        "a histogram 0.1245. Samples differ by about 0.0003"
    )
    yield Check(
        "constant in bad times", 0.122146, constants[0], atol=3e-3, differs=why, pinned=0.1252
    )
    yield Check("constants, recomputed", [0.1245, 0.1377], constants, atol=1.3e-3)
    yield Check("slopes, recomputed", [0.96539, 0.96325], slopes, atol=3.5e-4)
    error = 100 * solution.accuracy["K"]["max_error"]
    yield Check("largest dynamic forecast error, %", 0.2, error, at_most=True)


@replication(source=f"{_BOOK}, section 8.3")
def annual_krusell_smith(quick: bool) -> Iterator[Check]:
    solution = jd.solve(krusell_smith.model, krusell_smith.method, krusell_smith.HEER_MAUSSNER)
    rule = np.column_stack(_rule(solution))
    yield Check("law in bad and good times", [[0.135, 0.9], [0.178, 0.886]], rule, atol=0.01)
    yield Check(
        "law in bad and good times, recomputed",
        [[0.1319, 0.8945], [0.177, 0.8851]],
        rule,
        atol=2e-3,
    )
    yield Check("R², recomputed", 0.99997, solution.stats["r_squared"], atol=1e-5)
    mean = solution.distribution.mean("a")
    yield Check("mean K, recomputed", 4.056, mean, atol=0.05)
    why = "the book does not give its benefit"
    yield Check("mean K", 4.35, mean, rtol=0.01, unexplained=why, pinned=4.048)
    if quick:
        return
    found = jd.moments(solution, hp=100, log=["Y", "C", "K"])
    spreads = [100 * found.std[name] for name in "YCK"]
    yield Check("s.d. of Y, C and K, %, recomputed", [3.94, 1.42, 1.8], spreads, atol=0.1)
    why = "output cannot vary so little when productivity is 1 ± 0.03, and employment moves with it"
    yield Check("s.d. of Y, %", 0.458, spreads[0], rtol=0.05, differs=why, pinned=3.95)
    why = "the recomputed value is ours, and not the book's"
    yield Check("s.d. of C, %", 2.97, spreads[1], rtol=0.05, unexplained=why, pinned=1.43)


@replication(source=f"{_BOOK}, section 8.4.1")
def costs_of_business_cycles(quick: bool) -> Iterator[Check]:
    example = business_cycle_costs
    shares = _markov.stationary(example.WITH_CYCLES).reshape(2, 2)
    unemployment = 100 * shares[:, 1] / shares.sum(axis=1)
    yield Check("unemployment in good and bad times, %", [4.28, 11.78], unemployment, rtol=0.01)
    if quick:
        return
    quoted = "the book may quote the original paper's costs, and does not say how it measures them"
    for label, params, top, printed, recomputed in [
        ("storage", {"limit": 0.0}, 8, 0.3, 0.1024),
        ("storage at eta 6.2", {"limit": 0.0, "eta": 6.2}, 16, 1.5, 0.1524),
        ("borrowing", {"limit": -8.0}, 8, 0.05, 0.0859),
    ]:
        method = jd.Stationary(grid={"a": np.linspace(params["limit"], top, 641)})
        solution = jd.solve(example.model, method, params)
        calm = jd.solve(example.model, method, params | {"moves": example.WITHOUT_CYCLES})
        means = solution.steady_state
        cost = 100 * example.cost(means.U, calm.steady_state.U, solution.params["eta"])
        yield Check(f"{label}: cost, %, recomputed", recomputed, cost, atol=0.006)
        yield Check(
            f"{label}: cost, %", printed, cost, rtol=0.1, unexplained=quoted, pinned=recomputed
        )
        if label == "storage":
            saved, mass = solution.distribution["a"], solution.distribution["mass"]
            yield Check("storage: mean assets", 2.35, means.A, rtol=0.01)
            yield Check("storage: top of the support", 3.8, saved[mass > 1e-6].max(), rtol=0.02)
        if label == "borrowing":
            yield Check("borrowed", 0.510, means.borrowed, rtol=0.01)
            yield Check("consumption", 0.935, means.C, rtol=0.01)
            yield Check("saved, recomputed", 0.2353, means.saved, rtol=0.01)
            why = "the recomputed value is ours, and not the book's"
            yield Check("saved", 0.287, means.saved, rtol=0.01, unexplained=why, pinned=0.236)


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
    mean, wealth = households.mean("a"), jd.gini(households["a"], households["mass"])
    why = (
        "219 is no equilibrium of the printed calibration. Capital then earns at most 0.01% a "
        "period, and households hold less than 50"
    )
    yield Check("mean K", 219, mean, rtol=0.05, differs=why, pinned=143.6)
    yield Check("mean K, recomputed", 142.3, mean, rtol=0.03)
    why = (
        "the book's come with its capital stock of 219. Its grid of 50 even points is part of the "
        "cause: by its own steps the wealth Gini is 0.5, the third quintile's correlation -0.7 and "
        "that of the top 5% 0.1"
    )
    yield Check("wealth Gini", 0.347, wealth, atol=0.05, unexplained=why, pinned=0.567)
    yield Check("wealth Gini, recomputed", 0.568, wealth, atol=0.005)
    shares = _cyclicality(solution, jd.simulate(solution, jax.random.key(0), 8000), 8)[1]
    printed, known = [0.79, 0.79, -0.74, -0.8, -0.8, -0.78], [0.81, 0.79, -0.45, -0.83, -0.85, 0.3]
    yield Check(_SHARES, printed, shares, atol=0.1, unexplained=why, pinned=known)
    yield Check(
        f"{_SHARES}, recomputed", [0.82, 0.78, -0.45, -0.85, -0.86, 0.29], shares, atol=0.05
    )


def _books_markets(
    lag: jd.Period, now: jd.Period, E: jd.Expectation, p: jd.Period
) -> dict[str, Array]:
    """The book's pension moves with the gross wage, and "does not increase" with others' hours. Its
    calibration sets the level, as a share of net earnings. So the tax in it is the steady state's.
    """
    pension = p.zeta * (1 - now.steady_state.tau) * now.w * p.usual_hours
    return life_cycle_shocks.markets(lag, now, E, p) | {"pension": now.b - pension}


@replication(source=f"{_BOOK}, section 10.2.2")
def life_cycles_with_aggregate_risk(quick: bool) -> Iterator[Check]:
    example = life_cycle_shocks
    variance = np.var(example.model.params["luck_levels"])
    yield Check("variance of idiosyncratic productivity, %", 8, 100 * variance, atol=0.6)
    if quick:
        return
    model = jd.Economy(
        example.household,
        _books_markets,
        aggregates={"K": "k", "N": "labour"},
        variables={"Y": 0.35, "r": 0.03, "w": 1.2, "b": 0.1, "tau": 0.1, "N": 0.2},
        exogenous=lambda p: {"A": example.two_states(p.A_levels, p.A_stays)},
        params=example.model.params,
    )
    solution = jd.solve(model, example.method)
    households, mass = solution.distribution, solution.distribution["mass"]
    yield Check("income Gini", 0.42, jd.gini(households["income"], mass), atol=0.05)
    hours = households.mean("n") * example.AGES / example.WORKING
    yield Check("hours of those of working age", 0.3, hours, atol=0.015)
    path = jd.simulate(solution, jax.random.key(0), periods=1000)
    for name in "KN":
        yield Check(f"1 - R² of {name}", 1e-3, _unexplained_variance(path, name), at_most=True)
    yield Check("slope of K on ln K", 0.9076, _rule(solution)[1][0], atol=0.01)
    yield Check("slope of N on ln K", -0.1751, _rule(solution, "N")[1][0], atol=0.01)
    why = "the book does not print its age-efficiency profile, so ours is a stand-in"
    wealth, (gini, shares) = jd.gini(households["k"], mass), _cyclicality(solution, path, 1)
    yield Check("wealth Gini", 0.58, wealth, atol=0.05, unexplained=why, pinned=0.638)
    yield Check("wealth Gini, recomputed", 0.637, wealth, atol=0.005)
    label = "correlation of the income Gini with Y"
    sign = f"{why}. The sign is fragile: it is positive if the pension is 30% of gross earnings"
    yield Check(label, 0.87, gini, atol=0.1, unexplained=sign, pinned=-0.203)
    yield Check(f"{label}, recomputed", -0.24, gini, atol=0.1)
    printed = [0.4, -0.47, -0.11, -0.24, 0.6, 0.04]
    known = [-0.92, 0.78, 0.86, -0.85, 0.07, -0.79]
    yield Check(_SHARES, printed, shares, atol=0.1, unexplained=why, pinned=known)
    yield Check(f"{_SHARES}, recomputed", [-0.95, 0.82, 0.9, -0.89, 0.09, -0.83], shares, atol=0.1)
