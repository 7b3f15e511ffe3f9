"""Cohort models without risk: a `Model` whose arrays run over age."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from support import assert_replicates

import jaxdsge as jd
from jaxdsge._cli.main import main
from jaxdsge._published import generations
from jaxdsge.models import cohort_cycles, cohorts, demographic_transition, diamond, pension_reform


@pytest.mark.parametrize(
    "name", ["sixty_cohorts", "pension_cut", "ageing_population", "cycles_among_cohorts"]
)
def test_published_results(name):
    assert_replicates(getattr(generations, name))


def test_diamond_has_a_closed_form():
    alpha, beta, growth, k = 0.4, 0.7, 0.2, 0.01
    params = {"alpha": alpha, "beta": beta, "growth": growth}
    path = jd.transition(diamond.model, periods=30, initial={"k": k}, params=params)
    saving_rate = beta / (1 + beta) * (1 - alpha)
    for t in range(30):
        k = saving_rate * (k / (1 + growth)) ** alpha
        assert path.k[t] == pytest.approx(k, rel=1e-9)
    assert k == pytest.approx((saving_rate / (1 + growth) ** alpha) ** (1 / (1 - alpha)))
    assert_allclose(path.young + path.old / (1 + growth) + path.k, path.y, rtol=1e-9)


@pytest.mark.parametrize("rates", [[0.2], [0.3, 0.3, 0.3, 0.1], [0.6, 0.0, 0.3]])
def test_goods_market_clears_after_a_reform(rates):
    rates = np.pad(rates, (0, 4 - len(rates)), "edge")
    path = jd.transition(pension_reform.model, periods=20, values={"zeta": rates})
    assert np.ptp(path.K) > 1e-3
    assert_allclose(path.C + path.I, path.Y, rtol=1e-9)


def test_goods_market_clears_over_the_cycle():
    response = jd.irf(jd.solve(cohort_cycles.model), "z", periods=1)
    assert_allclose(response.C + response.I, response.Y, rtol=1e-9)


def test_goods_market_clears_as_the_population_ages():
    """With the user's own profiles, fewer births, longer lives, and an age that does not work."""
    model, survival = demographic_transition.model, np.linspace(0.999, 0.9, 74)
    params = {"survival": survival, "efficiency": np.append(np.ones(44), 0.1), "shares": [3, 1]}
    longer = survival ** np.linspace(1, 0.7, 10)[:, None]
    path = jd.transition(model, 200, values={"growth": 0.0, "survival": longer}, params=params)
    assert_allclose(path.C + path.I, (1 - model.params["spending"]) * path.Y, rtol=1e-9)
    assert_allclose(path.mass[-1], np.cumprod(np.append(1, longer[-1])), rtol=1e-9)
    assert_allclose(path.n[:, -1], 0, atol=1e-10)
    assert path.n[:, :-1].min() > 0.05


def test_the_program_does_not_grow_with_the_cohorts():
    def length(model):
        return jax.jit(lambda: jd.steady_state(model).K).lower().as_text().count("\n")

    assert length(cohorts.build(400, 200)) < 1.2 * length(cohorts.model)


@pytest.fixture(scope="module")
def reform():
    model = pension_reform.model
    return jd.steady_state(model), jd.transition(model, periods=20, values={"zeta": 0.2})


def test_lives_are_the_diagonals_of_a_path(reform):
    _, path = reform
    lives = jd.by_cohort(path, ["c", "n"])
    assert list(lives.born) == list(range(-5, 20))
    assert_allclose(lives.c[5 + 2], np.diagonal(path.c, -2))
    assert_allclose(lives.n[5 - 1], [np.nan, *np.diagonal(path.n, 1), np.nan, np.nan])
    assert lives.to_frame().loc[(2, 3), "c"] == path.c[5, 3]
    assert len(lives.plot().legends[0].get_texts()) == 5


def test_profiles_end_with_their_arrays(reform):
    before, _ = reform
    profiles = jd.by_age(before, ["n", "c"])
    assert_allclose(profiles.to_frame()["n"], [*before.n, np.nan, np.nan])
    assert [panel.get_xlabel() for panel in profiles.plot().axes] == ["age", "age"]
    with pytest.raises(jd.ModelError, match="'K' is one number"):
        jd.by_age(before, "K")
    with pytest.raises(jd.ModelError, match="give the `names`"):
        jd.by_age(before)


def test_the_old_lose_from_a_pension_cut_and_the_unborn_gain(reform):
    before, path = reform
    p = pension_reform.model.params
    gains = jd.cohort_gains(cohorts.utility, path, before, p["beta"], p)

    def utility(c, n):
        return -1 / ((np.asarray(c) + p["psi"]) * (1 - np.append(n, [0, 0])) ** p["gamma"])

    def shortfall(gain, born):
        old = utility((1 + gain) * before.c, before.n)
        return sum(
            p["beta"] ** age * (utility(path.c[born + age], path.n[born + age]) - old)[age]
            for age in range(max(-born, 0), 6)
        )

    assert list(gains.born) == list(range(-5, 15))
    expected = [brentq(shortfall, -0.5, 0.5, (born,)) for born in (-5, -2, 0, 14)]
    assert_allclose(np.asarray(gains.gain)[[0, 3, 5, 19]], expected, atol=1e-9)
    assert gains.gain[0] < 0 < gains.gain[-1]
    assert gains.plot().axes[0].get_xlabel() == "period of birth"


def test_solving_from_the_command_line(capsys):
    assert main(["solve", "cohort_cycles", "--hp", "100"]) == 0
    text = capsys.readouterr().out
    assert "1.86133" in text and "1.902%" in text


def test_a_path_on_which_the_oldest_cannot_repay(reform):
    debts = np.append(reform[0].k[:4], -0.1)
    with pytest.raises(jd.SolveError, match=r"c\[5\] in period 0"):
        jd.transition(pension_reform.model, periods=20, initial={"k": debts})


def saver(**changes):
    """Six ages of income, with no borrowing."""

    def equations(lag, now, E, p):
        gain = p.beta * p.survival * E(lambda nxt: nxt.c[1:] ** -p.eta)
        return {
            "budget": now.c + jnp.append(now.k, 0) - jnp.append(0, lag.k) - p.income,
            "euler": jd.complement(now.k, 1 - gain * now.c[:-1] ** p.eta),
        }

    params = {"beta": 0.98, "eta": 2.0, "income": np.ones(6), "survival": np.full(5, 0.9)}
    guesses, limits = {"k": np.full(5, 0.1), "c": np.ones(6)}, {"c": (0, np.inf)}
    return jd.Model(equations, guesses, params=params | changes, limits=limits)


def test_a_profile_of_the_wrong_length_is_named():
    with pytest.raises(jd.ModelError, match=r"'income' has 5 entries.*income\[5\] is missing"):
        saver(income=np.ones(5))
    with pytest.raises(jd.ModelError, match=r"survival\[5\] is one too many"):
        saver(survival=np.ones(6))
    with pytest.raises(jd.ModelError, match=r"efficiency\[40\] is missing"):
        jd.steady_state(demographic_transition.model, {"efficiency": np.ones(40)})


@pytest.mark.parametrize("wrong", [1.2, -0.1])
def test_survival_must_be_a_probability(wrong):
    model, survival = demographic_transition.model, np.where(np.arange(74) == 7, wrong, 0.99)
    with pytest.raises(jd.ModelError, match=rf"survival\[7\] is {wrong}.*\[0, 1\]"):
        jd.steady_state(model, {"survival": survival})
    with pytest.raises(jd.ModelError, match=r"period 1 of `values`.*survival\[7\]"):
        jd.transition(model, values={"survival": [np.ones(74), survival]})


def test_an_age_without_feasible_consumption_is_named():
    """With a whole power of consumption, the equations have a root at which it is negative."""
    model = saver()
    for eta, age in [(2.0, 0), (1.5, 0), (1.5, 3)]:
        income = np.where(np.arange(6) == age, -0.5 - age, 1.0)
        with pytest.raises(jd.SolveError, match=rf"no feasible c\[{age}\]"):
            jd.steady_state(model, {"income": income, "eta": eta})
