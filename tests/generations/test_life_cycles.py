"""The stationary equilibrium of the library's life-cycle economy, and results by age."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from support import assert_replicates

import jaxdsge as jd
from jaxdsge._cli.main import main
from jaxdsge._published import generations
from jaxdsge.models import life_cycle

GRID = np.asarray(life_cycle.method.grid["k"])
OWN = {
    "survival": np.linspace(1, 0.93, 59),
    "efficiency": np.linspace(0.4, 1.6, 40),
    "growth": 0.01,
}


def solve(**params):
    return jd.solve(life_cycle.model, life_cycle.method, params=params)


@pytest.fixture(scope="module")
def solution():
    return solve(**OWN)


def households(p, prices):
    """Savings and mass (age, state, assets) at these prices, in plain NumPy."""
    z = np.linspace(-2, 2, 9) * 0.38**0.5
    cuts = np.concatenate([[-np.inf], (z[1:] + z[:-1]) / 2, [np.inf]])
    moves = np.diff(norm.cdf(cuts, 0.96 * z[:, None], 0.045**0.5))
    earnings = (1 - prices["tau"]) * prices["w"] * 0.3 * np.outer(p["efficiency"], np.exp(z))
    income, gross = np.vstack([earnings, np.full((20, 9), prices["b"])]), 1 + prices["r"]
    saved, mass = np.zeros((2, 60, 9, len(GRID)))
    for age in range(58, -1, -1):
        later = gross * GRID + income[age + 1, :, None] - saved[age + 1]
        c = (1.011 * p["survival"][age] * gross * moves @ later**-1.5) ** (-1 / 1.5)
        saved[age] = [
            np.interp(GRID, held, GRID) for held in (c + GRID - income[age, :, None]) / gross
        ]
    mass[0, :, 0] = np.diff(norm.cdf(cuts, 0, 0.38**0.5))
    for age in range(59):
        cell, share = np.divmod(np.interp(saved[age], GRID, np.arange(len(GRID))), 1)
        moved, cell = np.zeros((9, len(GRID) + 1)), cell.astype(int)
        for step, weight in enumerate([1 - share, share]):
            np.add.at(moved, (np.arange(9)[:, None], cell + step), weight * mass[age])
        mass[age + 1] = moves.T @ moved[:, :-1] * p["survival"][age] / (1 + p["growth"])
    return saved, mass / mass.sum()


def test_published_results():
    assert_replicates(generations.risky_life_cycles)


def test_an_independent_solution_with_the_users_profiles(solution):
    steady = {name: float(x) for name, x in solution.steady_state.items()}
    saved, mass = households(OWN, steady)
    assert_allclose(solution.distribution.mass, mass, atol=1e-11)
    assert_allclose(solution.distribution.k[..., :450], saved[..., :450], atol=1e-8)
    assert steady["K"] == pytest.approx((mass * saved).sum(), rel=1e-8)
    assert 0.05 < mass[:-1][saved[:-1] == 0].sum() < 0.5


def test_goods_market_clears_with_bequests_and_growth(solution):
    steady = solution.steady_state
    assert steady.G > 0.01 * steady.Y
    assert_allclose(steady.C + steady.G + steady.I, steady.Y, rtol=1e-8)


def test_means_and_inequality_by_age(solution):
    people = {name: np.asarray(x) for name, x in solution.distribution.items()}
    means = jd.by_age(solution)
    sizes = np.cumprod(np.append(1, OWN["survival"] / 1.01))
    assert_allclose(means.mass, sizes / sizes.sum())
    assert means.c[17] == pytest.approx(np.average(people["c"][17], weights=people["mass"][17]))
    assert_allclose(means.lag_k, np.append(0, means.k[:-1]), atol=1e-10)
    assert not means.labour[40:].any() and means.k[-1] == 0
    assert means.to_frame().index.name == "age"

    ginis = jd.by_age(solution.distribution, ["c", "lag_k"], jd.gini)
    c, mass = people["c"][3].ravel(), people["mass"][3].ravel() / people["mass"][3].sum()
    c, mass = c[mass > 0], mass[mass > 0]
    assert ginis.c[3] == pytest.approx(mass @ np.abs(c - c[:, None]) @ mass / (2 * mass @ c))
    assert np.isnan(ginis.lag_k[0])  # the newborn own nothing
    assert [panel.get_title() for panel in ginis.plot().axes] == ["c", "lag_k"]


def test_the_value_of_the_newborn_is_their_expected_utility(solution):
    people = solution.distribution
    flow = jd.by_age({**people, "u": 2 - 2 / np.sqrt(people.c)}, ["u", "value"])
    weights = np.cumprod(np.append(1, 1.011 * OWN["survival"]))
    assert flow.value[0] == pytest.approx(weights @ flow.u)


def test_a_life_may_end_early():
    early = solve(survival=np.where(np.arange(59) == 50, 0.0, 0.99))
    means = jd.by_age(early)
    assert means.k[50] == 0 and not means.mass[51:].any() and np.isnan(means.c[51:]).all()


def test_welfare_without_any_pension():
    """A retired household without savings could not consume, but nobody chooses to be one."""
    none, little = (float(jd.by_age(solve(zeta=zeta)).value[0]) for zeta in (0.0, 0.001))
    assert none == pytest.approx(little, abs=0.2)


def test_solving_from_the_command_line(capsys):
    assert main(["solve", "life_cycle", "--json", "--set", "zeta=0.4"]) == 0
    steady = json.loads(capsys.readouterr().out)["steady_state"]
    burden = 0.4 * steady["retirees"] / (1 - steady["retirees"])
    assert steady["tau"] == pytest.approx(burden / (1 + burden))


@pytest.mark.parametrize(
    ("name", "age", "value", "message"),
    [
        ("survival", 7, 1.2, r"`survival` is 1.2 at age 7, but must lie in \[0, 1\]"),
        ("survival", 58, -0.1, "`survival` is -0.1 at age 58"),
        ("efficiency", 0, 0.0, r"^At age 0, .*no consumption is affordable.*efficiency\[0\] = 0"),
        ("efficiency", 5, -20.0, r"^At age 5, .*efficiency\[5\] = -20"),
    ],
)
def test_a_bad_entry_is_named(name, age, value, message):
    profile = np.array(life_cycle.model.params[name])
    profile[age] = value
    with pytest.raises((jd.ModelError, jd.SolveError), match=message):
        solve(**{name: profile})


def test_a_profile_of_the_wrong_length_is_named():
    def declare(income, survival):
        def period(lag, now, p):
            return jd.crra(lag.a + p.income[now.age] - now.a, 2.0)

        household = jd.Household(period, {"a": 1.0}, 0.9, ages=6, survival=survival)
        return jd.Economy(household, params={"income": income})

    with pytest.raises(jd.ModelError, match=r"'income'.*none for age 4"):
        declare(np.ones(4), 1.0)
    with pytest.raises(jd.ModelError, match=r"`survival`.*no entry for age 3"):
        declare(np.ones(6), np.ones(3))
    with pytest.raises(jd.ModelError, match=r"efficiency\[39\] is missing"):
        solve(efficiency=np.ones(39))
