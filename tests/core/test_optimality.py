"""Derived first-order conditions against closed forms and conditions written by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd

SHOCK = {"z": jd.AR1(0.9, 0.01)}


def test_habits_a_law_of_motion_and_a_varying_discount():
    def invest(k, i):
        return 0.9 * k + i - 2 * (i / k - 0.1) ** 2 * k

    def period(lag, now, p):
        c = jnp.exp(now.z) * lag.k**0.3 - now.i
        return jd.crra(c - 0.5 * lag.c, 2.0), {"c": c, "k": invest(lag.k, now.i)}

    problem = jd.Bellman(
        period,
        {"i": 0.25},
        lambda lag, now, p: 0.95 * now.c**-0.01,
        SHOCK,
        variables={"k": 2.5, "c": 1.0},
    )

    def by_hand(lag, now, E, p):
        beta, ahead = 0.95 * now.c**-0.01, E(lambda nxt: nxt.value)

        def payoff(nxt):
            keeps = jax.grad(invest)(now.k, nxt.i)
            return nxt.lam * 0.3 * jnp.exp(nxt.z) * now.k**-0.7 + nxt.q * keeps

        habit = 0.5 * beta * E(lambda nxt: (nxt.c - 0.5 * now.c) ** -2)
        return [
            now.c + now.i - jnp.exp(now.z) * lag.k**0.3,
            now.k - invest(lag.k, now.i),
            now.lam - (now.c - 0.5 * lag.c) ** -2 + habit + 0.01 * beta / now.c * ahead,
            now.lam - now.q * jax.grad(invest, 1)(lag.k, now.i),
            now.q - beta * E(payoff),
            now.value - jd.crra(now.c - 0.5 * lag.c, 2.0) - beta * ahead,
        ]

    guess = {"i": 0.25, "k": 2.5, "c": 1.0, "value": -20.0, "lam": 2.0, "q": 2.0}
    derived, written = (
        jd.solve(problem).to_frame(),
        jd.solve(jd.Model(by_hand, guess, SHOCK)).to_frame(),
    )
    assert list(derived.index) == ["i", "k", "c", "value"]
    np.testing.assert_allclose(derived, written.loc[derived.index], rtol=1e-8)


def test_types_take_prices_and_aggregates_as_given():
    def period(lag, now, p):
        c = (1 - p.tax) * now.r * lag.k * (lag.K / lag.k) ** 0.5 + now.income - now.k
        return jd.crra(c, 1.0), {"c": c}

    def firms(lag, now, E, p):
        y = jnp.exp(now.z) * lag.K**0.3
        return {
            "r": now.r - 0.6 * y / lag.K,
            "income": now.income - y + (1 - p.tax) * now.r * lag.K,
        }

    problem = jd.Bellman(
        period,
        {"k": np.full(2, 0.1)},
        0.95,
        SHOCK,
        {"tax": [0.0, 0.3]},
        variables={"r": np.full(2, 2.0), "income": np.full(2, 0.2)},
        equations=firms,
        aggregates={"K": "k"},
    )
    solution = jd.solve(problem, jd.Perturbation(log=True))
    k = np.array([0.1, 0.2])
    rule = solution.policy({"K": k}, {"z": 0.1})
    np.testing.assert_allclose(rule["k"], 0.95 * 0.3 * np.array([1, 0.7]) * np.exp(0.1) * k**0.3)
    np.testing.assert_array_equal(rule["K"], rule["k"])
    with pytest.raises(jd.ModelError, match="knows only the equilibrium"):
        solution.policy({"K": k, "k": k})


def test_a_constraint_stays_in_its_regime_and_warns_when_crossed():
    problem = jd.Bellman(
        lambda lag, now, p: -((now.x - 1 - now.z) ** 2),
        {"x": 0.0},
        0.9,
        SHOCK,
        {"cap": 0.5},
        constraints=lambda lag, now, p: {"ceiling": p.cap - now.x},
    )
    rule = jd.solve(problem).policy(now={"z": 0.1})
    np.testing.assert_allclose([rule.x, rule.ceiling], [0.5, 1.2])
    slack = jd.solve(problem, params={"cap": 1.05})
    assert jd.irf(slack, "z", 2, size=4)["x"][0] == pytest.approx(0.04)
    with pytest.warns(jd.SolveWarning, match="crosses the bound of ceiling"):
        jd.irf(slack, "z", 2, size=6)


def test_a_discrete_choice_lists_the_methods_that_apply():
    problem = jd.Bellman(lambda lag, now, p: now.work, {"work": jd.Discrete([0, 1])}, 0.9)
    with pytest.raises(jd.ModelError, match="discrete choice work.*Methods that do"):
        jd.solve(problem)
