"""Mistakes in the declaration of a household, an economy or a method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge._declare.flat_household import Date, Point


def period(lag, now, p):
    return jnp.log(1.02 * lag.a + 1 - now.a)


def economy(period=period, aggregates=None, variables=None, **options):
    household = jd.Household(period, {"a": 1.0}, 0.9, **options)
    return jd.Economy(household, None, aggregates, variables, params={"wage": np.ones(4)})


def by_age(lag, now, p):
    return jnp.log(lag.a + p.wage[now.age] - now.a)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"period": by_age, "ages": 6}, "profile 'wage' .* none for age 4"),
        ({"period": by_age, "ages": 3}, "profile 'wage' .* too long"),
        ({"ages": 4, "survival": [1.0, 1.2, 0.5]}, "`survival` is 1.2 at age 1"),
        ({"ages": 4, "survival": [1.0, 1.0]}, "`survival` .* no entry for age 2"),
        ({"ages": 4, "growth": -1.0}, "`growth` is -1 at age 0"),
        ({"survival": 0.9}, "give `ages` too"),
        ({"idiosyncratic": {"e": jd.AR1(0.9, 0.1)}}, "rouwenhorst"),
        ({"period": lambda lag, now, p: jnp.log(now.a)}, "does not depend on lag.a"),
        ({"aggregates": {"K": "k"}}, "Unknown household variable"),
        ({"variables": {"r": 0.0}}, "Too few equations"),
    ],
)
def test_a_bad_declaration(options, words):
    with pytest.raises(jd.ModelError, match=words):
        economy(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "no borrowing limit"),
        ({"grid": {"k": [0, 1, 2]}}, "the asset is 'a'"),
        ({"grid": {"a": [0, 2, 1]}}, "strictly increasing"),
        ({"distribution": "kernel"}, "must be one of"),
    ],
)
def test_a_bad_method(options, words):
    with pytest.raises(jd.ModelError, match=words):
        jd.solve(economy(), jd.Stationary(**options))


def test_nonlinear_limits_on_saving_and_their_derivatives():
    def constraints(lag, now, p):
        return {"floor": jnp.exp(now.a) - p.x, "cap": 100 * p.x - now.a**3, "idle": 0 * now.a + 1}

    household = jd.Household(
        lambda lag, now, p: jnp.log(1 + lag.a - now.a), {"a": 1.0}, 0.9, constraints=constraints
    )
    flat, nothing = jd.Economy(household, params={"x": 1.0}).flat.household, jnp.zeros(0)

    def limits(x):
        date = Date.stationary(nothing, {"x": x})
        return jnp.stack(flat.saving_limits(Point(1.0, jnp.ones(()), nothing, nothing, 0, date)))

    values, slopes = jax.jit(lambda x: (limits(x), jax.jacrev(limits)(x)))(0.27)
    np.testing.assert_allclose(values, [np.log(0.27), 3], rtol=1e-13)
    np.testing.assert_allclose(slopes, [1 / 0.27, 100 / 27], rtol=1e-12)


@pytest.mark.parametrize(("running", "kinked"), [(jax.lax.cummax, True), (jax.lax.cumsum, False)])
def test_a_running_maximum_of_choices_is_a_kink(running, kinked):
    def period(lag, now, p):
        return jnp.log(1 + lag.a + lag.b - running(jnp.stack([now.a, now.b])).sum())

    household = jd.Household(period, {"a": 0.1, "b": 0.2}, 0.9)
    assert jd.Economy(household).flat.household.kinked == kinked
