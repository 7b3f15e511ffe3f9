"""Mistakes in the declaration of a household, an economy or a method."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd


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
