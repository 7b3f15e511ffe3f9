"""Changes in who is born and who survives, at fixed prices and with log utility."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd

METHOD = jd.Stationary(grid={"a": np.linspace(0, 1.5, 300)})


def period(lag, now, p):
    c = 1.1 * lag.a + (now.age == 0) * now.e - now.a
    return jnp.log(c), {"c": c, "old": 1.0 * (now.age == 2)}


def skills(lag, now, p):
    return {"e": jd.MarkovChain([1.0, 1.5], jnp.eye(2), jnp.array([1 - p.skilled, p.skilled]))}


economy = jd.Economy(
    jd.Household(period, {"a": 0.5}, 0.9, idiosyncratic=skills, ages=3, survival=lambda p: p.s),
    aggregates={"Old": "old"},
    params={"skilled": 0.2, "s": 0.9},
)


def run(skilled=0.2, s=0.9):
    values = {"skilled": [skilled], "s": [0.9, s, 0.9]}
    return jd.transition(economy, 6, values=values, method=METHOD)


def test_cohorts_gain_from_being_born_more_skilled():
    gains = jd.welfare_gains(run(skilled=0.6), jd.solve(economy, METHOD), "cohort")
    np.testing.assert_allclose(gains["gain"], (gains.born >= 0) * (1.5**0.4 - 1), atol=1e-4)


def test_those_of_an_initial_solution_survive_at_its_rates():
    path = jd.transition(economy, 6, initial=jd.solve(economy, METHOD, {"s": 0.5}))
    assert path.Old[0] == pytest.approx(0.25 / 1.75)


def test_survival_is_checked_in_every_period():
    with pytest.raises(jd.SolveError, match=r"In period 1: `survival` is 1\.2 at age 0"):
        run(s=1.2)


def test_by_age_refuses_what_does_not_run_over_ages():
    with pytest.raises(jd.ModelError, match="This is a path"):
        jd.by_age(run(), "Old")
    with pytest.raises(jd.ModelError, match="first axis"):
        jd.by_age({"mass": np.ones(4), "age": np.array([0, 0, 1, 1]), "a": np.arange(4.0)})
