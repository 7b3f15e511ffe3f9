"""Growth models with a closed form, at random parameters and in units from 1e-6 to 1e6.

Each answer is right, or it is flagged. Set JAXDSGE_TEST_DRAWS for a longer sweep.
"""

import os
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd

DRAWS = int(os.environ.get("JAXDSGE_TEST_DRAWS", 12))


def output(k, z, p):
    """With this technology the saving rate is constant. Benhabib and Rustichini (1994)."""
    power = 1 - p["eta"]
    inputs = p["a"] * (k / p["A"]) ** power + (1 - p["a"]) * jnp.exp(power * z)
    return p["A"] * inputs ** (1 / power)


def period(lag, now, p):
    y = output(lag.k, now.z, p)
    return jd.crra(y - now.k, p.eta), {"y": y, "c": y - now.k}


model = jd.Bellman(
    period,
    {"k": 0.3},
    "beta",
    lambda p: {"z": jd.AR1(p.rho, p.sigma)},
    {"a": 0.3, "beta": 0.96, "eta": 2.0, "rho": 0.9, "sigma": 0.02, "A": 1.0},
)


def draws():
    generator = np.random.default_rng(0)
    low, high = [0.15, 0.9, 1.2, 0.0, 0.002, -6], [0.6, 0.995, 6.0, 0.95, 0.03, 6]
    for row in generator.uniform(low, high, (DRAWS, 6)):
        yield dict(zip(model.params, row, strict=True)) | {"A": 10 ** row[-1]}


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(jd.Perturbation(), 1e-3), (jd.Projection(), 1e-5), (jd.TimeIteration(), 1e-4)],
    ids=["Perturbation", "Projection", "TimeIteration"],
)
def test_consumption_is_right_or_flagged(method, tolerance):
    trusted = 0
    for params in draws():
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always")
            sol = jd.solve(model, method, params, guess={"k": 0.3 * params["A"]}, throw=False)
        if sol.ok and not doubts:
            trusted += 1
            k = sol.steady_state["k"] * (1 + params["sigma"] * np.array([-0.5, 0.0, 0.5]))
            saved = (params["a"] * params["beta"]) ** (1 / params["eta"])
            exact = (1 - saved) * output(k, params["sigma"], params)
            found = sol.policy({"k": k}, {"z": params["sigma"]})["c"]
            np.testing.assert_allclose(found, exact, tolerance, err_msg=str(params))
    assert trusted > 0.9 * DRAWS


def produced(lag, now, p):
    return p.A**0.64 * jnp.exp(now.z) * lag.k**0.36 + 0.9 * lag.k


def with_marginal_utility(lag, now, E, p):
    def worth(nxt):
        return nxt.mu * (0.36 * p.A**0.64 * jnp.exp(nxt.z) * now.k**-0.64 + 0.9)

    return [now.c + now.k - produced(lag, now, p), now.mu - now.c**-5, now.mu - 0.96 * E(worth)]


technology = {"z": jd.AR1(0.9, 0.02)}
priced = jd.Model(with_marginal_utility, {"c": 1.0, "k": 4.0, "mu": 1.0}, technology, {"A": 1.0})
with_costate = jd.Bellman(
    lambda lag, now, p: (jd.crra(now.c, 5.0), {"k": produced(lag, now, p) - now.c}),
    {"c": 1.0},
    0.96,
    technology,
    {"A": 1.0},
    variables={"k": 4.0},
)


@pytest.mark.parametrize("unit", [1e-6, 1e3, 1e6])
def test_a_shadow_price_may_be_tiny_or_huge(unit):
    def consumption(problem, unit):
        guess = {"c": unit, "k": 4 * unit} | ({"mu": unit**-5} if problem is priced else {})
        given, start = {"params": {"A": unit}, "guess": guess}, {"k": 2 * unit}
        found = [jd.solve(problem, **given).policy(start, {"z": 0.01})]
        for end in (None, {"k": 3 * unit}) if problem is with_costate else ():
            found.append(jd.transition(problem, 100, initial=start, terminal=end, **given))
        return np.hstack([x["c"] for x in found]) / unit

    expected = consumption(with_costate, 1.0)
    np.testing.assert_allclose(consumption(with_costate, unit), expected, rtol=1e-8)
    np.testing.assert_allclose(consumption(priced, unit), expected[0], rtol=1e-8)
