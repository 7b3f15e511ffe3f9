"""The Euler errors of households, against the equation written by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdsge as jd

INCOME, MOVES = np.array([0.5, 1.5]), np.array([[0.9, 0.1], [0.2, 0.8]])
METHOD = jd.Stationary(grid={"a": np.geomspace(0.25, 40.25, 60) - 0.25})


def economy(period, choices, **options):
    household = jd.Household(
        period,
        choices,
        discount=0.95,
        constraints=lambda lag, now, p: {"borrowing": now.a},
        idiosyncratic=lambda lag, now, p: {"e": jd.MarkovChain(INCOME, MOVES)},
        **options,
    )
    return jd.Economy(household, aggregates={"A": "a"})


def test_errors_are_those_of_the_interpolated_rule():
    def period(lag, now, p):
        c = 1.04 * lag.a + now.e - now.a
        return jd.crra(c, 1.0), {"c": c}

    solution = jd.solve(economy(period, {"a": 3.0}), METHOD)
    held = np.linspace(0, 5, 40)
    today = solution.policy({"a": held[:, None]}, {"e": INCOME})
    later = solution.policy({"a": today.a[..., None]}, {"e": INCOME})
    gaps = 0.95 * 1.04 * today.c * (MOVES / later.c).sum(axis=2) - 1
    gaps = np.where(today.a > 1e-9, gaps, np.maximum(gaps, 0))
    errors = np.asarray(jd.euler_errors(solution, {"a": (0, 5)}, points=40).foc_a)
    assert_allclose(np.abs(gaps - errors[:, None]).min(axis=1), 0, atol=1e-12)
    assert 1e-5 < np.abs(errors).max() < 0.02
    with pytest.raises(jd.ModelError, match="'e'"):
        jd.euler_errors(solution, {"e": (0, 1)})


def test_a_life_cycle_with_hours_and_mortality():
    def period(lag, now, p):
        return jd.crra(1.1 * lag.a + now.e * now.h / (1 + now.age) - now.a, 2.0) - jnp.square(now.h)

    model = economy(period, {"a": 0.5, "h": 1.0}, ages=4, survival=np.array([0.9, 0.7, 0.5]))
    errors = np.abs(jd.euler_errors(jd.solve(model, METHOD)).foc_a)
    assert 1e-5 < errors.mean() < 2e-3
