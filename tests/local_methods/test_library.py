"""Library models that have no published numbers, by the identities that their sources give."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd
from jaxdsge.models import (
    benchmark_rbc,
    cash_and_credit,
    cooley_hansen,
    employment_lotteries,
    fiscal_shocks,
    hansen,
    household_types,
    small_open_economy,
)

LQ = jd.LinearQuadratic()
LAG, NOW = {"k": np.array([10.0, 13.0])}, {"z": np.array([0.02, -0.01])}
NO_GOVERNMENT = {"tau_h": 0.0, "tau_k": 0.0, "g": 0.0}


@pytest.fixture(scope="module")
def planner():
    return jd.solve(hansen.model, LQ)


def assert_same(found, expected, names="kh"):
    for name in names:
        assert_allclose(found[name], expected[name], rtol=1e-8, err_msg=name)


def test_hansen_has_the_slopes_of_an_independent_solution(planner):
    found, gap = planner.policy(LAG, NOW), LAG["k"] - 11.47250283
    assert_allclose(found["k"], 11.47250283 + 0.94181666 * gap + 1.78085728 * NOW["z"], atol=1e-7)
    assert_allclose(found["h"], 0.30199337 - 0.01254652 * gap + 0.44437109 * NOW["z"], atol=1e-7)


def test_geometric_growth_has_the_elasticities_of_an_independent_solution():
    solution = jd.solve(benchmark_rbc.model, LQ)
    rest = solution.steady_state
    found = solution.policy({"k": rest.k * np.array([1.1, 1.0])}, {"z": np.array([0.0, 0.1])})
    assert_allclose(10 * (found.k / rest.k - 1), [0.972509, 0.110649], atol=1e-6)
    assert_allclose(10 * (found.n / rest.n - 1), [-0.146655, 0.875426], atol=1e-6)


def test_lotteries_are_hansens_economy_when_utility_is_separable(planner):
    separable = {"eta": 1.0, "A": -2.85 * 0.53 / np.log(0.47)}
    found = jd.solve(employment_lotteries.model, LQ, separable).policy(LAG, NOW)
    assert_same(found, planner.policy(LAG, NOW), "khc")
    rest = jd.solve(employment_lotteries.model, LQ).steady_state
    assert_allclose(rest.c_employed / rest.c_idle, 0.47 ** (2 * (1 - 1.5) / 1.5))


def test_without_taxes_the_market_is_the_planner(planner):
    untaxed = jd.solve(fiscal_shocks.model, LQ, NO_GOVERNMENT)
    assert_same(untaxed.policy(LAG, NOW), planner.policy(LAG, NOW), "khc")

    taxed = jd.solve(fiscal_shocks.model, LQ)
    rest = taxed.steady_state
    assert_allclose([0.6 * rest.r, 0.75 * rest.w], [1 / 0.99 - 1, 2.85 * rest.c])
    assert_allclose(rest.c + rest.i + 0.15, rest.y)
    assert jd.irf(taxed, "labour_tax", 2)["h"][0] < 0 < jd.irf(taxed, "purchases", 2)["h"][0]


def test_money_growth_at_the_rate_of_time_preference_gives_the_planners_allocation(planner):
    params = {"g": 0.99, "B": 2.85, "gamma": 0.0}
    found = jd.solve(cash_and_credit.model, LQ, params).policy(LAG, NOW)
    assert_same(found, planner.policy(LAG, NOW))
    rest = jd.solve(cash_and_credit.model, LQ).steady_state
    assert_allclose(rest.cash / rest.credit, 0.8 / 0.2 * 0.99 / 1.015)


def test_inflation_scales_hours(planner):
    solution = jd.solve(cooley_hansen.model, LQ)
    assert_allclose(solution.steady_state.h, planner.steady_state.h * 0.99 / 1.015)
    scaled = {"k": LAG["k"] * 0.99 / 1.015}  # steady money growth leaves the cycle as it is
    assert_allclose(solution.policy(scaled, NOW).k * 1.015 / 0.99, planner.policy(LAG, NOW).k)


def test_identical_types_are_a_representative_agent():
    alone = jd.solve(fiscal_shocks.model, LQ, NO_GOVERNMENT | {"B": 2.0, "gamma": 1.0})
    same = jd.solve(household_types.model, LQ, {"B": np.full(3, 2.0), "wealth": np.ones(3)})
    for own in 11.0, 5.0:
        found = same.policy({"k": np.full(3, own), "K": np.full(3, 11.0)}, {"z": 0.02})
        assert_same(found, alone.policy({"k": own, "K": 11.0}, {"z": 0.02}), "kKh")

    rest = jd.solve(household_types.model, LQ).steady_state
    assert_allclose(rest.k / rest.k[1], [0.3, 1.0, 4.0])
    assert_allclose(np.array([2.2, 2.0, 1.5]) * rest.c, rest.w * (1 - rest.h))


def test_the_small_open_economy_never_forgets_a_shock():
    solution = jd.solve(small_open_economy.model)
    assert_allclose(solution.steady_state.n, 0.13, rtol=1e-6)
    roots = np.abs(solution.roots)
    roots = roots[np.abs(roots - 0.9) > 1e-6]  # less those of the shocks
    assert (roots < 1 - 1e-6).sum() == (np.abs(roots - 1) < 1e-6).sum() == 1

    for shock, capital in ("z", 1), ("world_rate", -1):
        response = jd.irf(solution, shock, 400)
        assert capital * response.k[5] > capital * response.k[0] > 0
        assert abs(response.k[-1]) < 1e-9
        assert response.c[-1] > 0 > response.trade_balance[-1]
        assert_allclose(response.c[-1], response.c[-100], rtol=1e-4)
