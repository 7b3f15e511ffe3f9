"""Perfect-foresight paths, against closed forms and brute force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_lowers_to_cuda, central_difference

import jaxdsge as jd
from jaxdsge.models import irreversible_investment, ramsey


def taxed_growth(lag, now, E, p):
    """Log utility, full depreciation, and a rebated tax on output."""
    payoff = E(lambda nxt: (1 - nxt.tau) * p.alpha * nxt.y / now.k / nxt.c)
    return {
        "output": now.y - jnp.exp(now.z) * lag.k**p.alpha,
        "resources": now.c + now.k - now.y,
        "euler": p.beta * now.c * payoff - 1,
    }


GROWTH = jd.Model(
    taxed_growth,
    variables={"k": 0.2, "c": 0.4, "y": 0.6},
    exogenous=lambda p: {"z": jd.AR1(0.5, 0.1)},
    params={"alpha": 0.36, "beta": 0.95, "tau": 0.0},
    steady_state=lambda p: {"k": (p.alpha * p.beta * (1 - p.tau)) ** (1 / (1 - p.alpha))},
)


def exact_capital(k, z, tau, alpha=0.36, beta=0.95):
    """Saving over consumption obeys q = αβ (1 - τ') (1 + q'), whatever k and z are."""
    tau = np.pad(tau, (0, len(z) + 60 - len(tau)), "edge")
    odds = np.zeros(len(tau))
    for t in reversed(range(len(tau) - 1)):
        odds[t] = alpha * beta * (1 - tau[t + 1]) * (1 + odds[t + 1])
    path = []
    for t, level in enumerate(z):
        k = odds[t] / (1 + odds[t]) * np.exp(level) * k**alpha
        path.append(k)
    return np.array(path)


def announced(k=0.001, tau=0.3, beta=0.95, throw=True):
    return jd.transition(
        GROWTH,
        periods=30,
        initial={"k": k},
        shocks={"z": [1.0, 0.0, -1.0]},
        values={"tau": [0.0, 0.1, 0.1, tau]},
        params={"beta": beta},
        throw=throw,
    )


def test_shocks_and_an_announced_tax_match_the_closed_form():
    path, t = announced(), np.arange(30)
    z = 0.1 * 0.5**t - 0.1 * (t >= 2) * 0.5 ** (t - 2.0)
    assert path.ok
    assert_allclose(path["z"], z, atol=1e-15)
    assert_allclose(path["k"], exact_capital(0.001, z, [0.0, 0.1, 0.1, 0.3]), rtol=1e-11)
    assert_allclose(path["tau"][2:5], [0.1, 0.3, 0.3])
    assert path.to_frame().shape == (30, 4)


def test_gradients_match_finite_differences():
    def outcome(point):
        return announced(*point)["c"][:8].sum()

    point = np.array([0.05, 0.3, 0.95])
    expected = [central_difference(lambda h, e=e: outcome(point + h * e), 0.0) for e in np.eye(3)]
    assert_allclose(jax.grad(outcome)(point), expected, rtol=1e-6)


def test_it_lowers_to_cuda():
    assert_lowers_to_cuda(lambda k: announced(k)["k"], 0.1)


def test_a_permanent_exogenous_level_moves_the_steady_state_off_its_closed_form():
    path = jd.transition(GROWTH, periods=30, values={"z": [0.0, 0.0, 0.5]})
    z = np.where(np.arange(30) >= 2, 0.5, 0.0)
    assert_allclose(path["k"], exact_capital(0.342 ** (1 / 0.64), z, [0.0]), rtol=1e-11)


def test_a_model_with_a_finite_horizon_matches_the_closed_form():
    path = jd.transition(GROWTH, periods=6, initial={"k": 0.1}, terminal={"k": 0.0})
    left = np.arange(5, -1, -1)
    saving = 0.342 * (1 - 0.342**left) / (1 - 0.342 ** (left + 1))
    assert_allclose(path["k"] / path["y"], saving, atol=1e-12)


def test_a_cake_needs_no_steady_state():
    cake = jd.Bellman(
        lambda lag, now, p: (jnp.log(lag.k - now.k), {"c": lag.k - now.k}),
        choices={"k": 0.5},
        discount="beta",
        params={"beta": 0.9},
        constraints=lambda lag, now, p: {"left": now.k},
    )
    weights = 0.9 ** np.arange(10)
    for terminal in ({"k": 0.0}, {}):
        path = jd.transition(cake, periods=10, initial={"k": 2.0}, terminal=terminal)
        assert_allclose(path["c"], 2 * weights / weights.sum(), rtol=1e-10)
        assert_allclose(path["value"][0], weights @ np.log(path["c"]), rtol=1e-10)


def test_a_short_horizon_fails_and_a_long_one_does_not_depend_on_its_length():
    with pytest.raises(jd.SolveError, match="horizon is too short.*Raise `periods`") as error:
        jd.transition(ramsey.model, periods=20, initial={"k": 4.4})
    assert error.value.status == jd.Status.HORIZON_TOO_SHORT
    near = jd.transition(ramsey.model, periods=20, initial={"k": 43.5})
    far = jd.transition(ramsey.model, periods=600, initial={"k": 43.5})
    assert_allclose(near["c"], far["c"][:20], rtol=1e-5)
    poor = jd.transition(ramsey.model, periods=600, initial={"k": 1e-3})
    growth = (0.994 * (0.989 + 0.27 * poor["k"][:-1] ** -0.73)) ** 0.5
    assert_allclose(poor["c"][1:] / poor["c"][:-1], growth, rtol=1e-11)


@pytest.mark.parametrize("multiple", [1.2, 3.5, 10.0])
def test_irreversible_investment_meets_the_kuhn_tucker_conditions(multiple):
    path = jd.transition(irreversible_investment.model, periods=500, initial={"k": 44 * multiple})
    k, c, i, price = (np.asarray(path[name]) for name in ("k", "c", "i", "irreversible"))
    assert min(i.min(), price.min()) > -1e-12
    assert np.abs(i * price).max() < 1e-12
    assert (price[0] > 1e-4) == (multiple > 2)
    tomorrow = (0.989 + 0.27 * k[:-1] ** -0.73) / c[1:] ** 2 - 0.989 * price[1:]
    assert_allclose(c[:-1] ** -2 - price[:-1], 0.994 * tomorrow, rtol=1e-10)


def test_a_unit_root_comes_to_rest_away_from_where_it_started():
    def equations(lag, now, E, p):
        return {
            "budget": now.c + now.b - lag.b / p.beta - now.y,
            "euler": E(lambda nxt: nxt.m) - now.m,
            "marginal": now.m * now.c**2 - 1,
        }

    model = jd.Model(
        equations,
        variables={"b": 0.0, "c": 1.0, "m": 1.0},
        exogenous={"y": jd.AR1(0.5, 1.0, mean=1.0)},
        params={"beta": 0.96},
        steady_state={"b": 0.0},
    )

    def consumption(income):
        return jd.transition(model, periods=25, values={"y": [income, 3.0, 1.2]})["c"]

    annuity = 0.04 * (9.0 + 0.96 * 3.0) + 0.96**2 * 1.2
    assert_allclose(consumption(9.0), annuity, rtol=1e-11)
    assert_allclose(jax.grad(lambda y: consumption(y)[3])(9.0), 0.04, rtol=1e-8)


def test_a_path_that_meets_nan_is_not_solved():
    model = jd.Model(
        lambda lag, now, E, p: {"k": now.k - 0.5 * lag.k - 1 - p.g, "y": now.y - jnp.sqrt(now.k)},
        variables={"k": 2.0, "y": 1.0},
        params={"g": 0.0},
    )

    def after(g):
        return jd.transition(model, periods=50, values={"g": [g, 0.0]})

    with pytest.raises(jd.SolveError, match="equation 'y' in period 0 gives NaN"):
        after(-3.0)
    both = jax.vmap(after)(jnp.array([-3.0, -1.99]))
    assert both.status.tolist() == [jd.Status.INFEASIBLE, 0]
    assert np.isnan(both["k"][0]).all()
    assert_allclose(both["k"][1, :3], [0.01, 1.005, 1.5025], rtol=1e-10)
    assert_allclose(both["y"][1, :3], [0.1, 1.002497, 1.225765], rtol=1e-6)


def test_dates_of_parameters_and_of_exogenous_variables():
    def equations(lag, now, E, p):
        ahead = E(lambda nxt: p.beta * nxt.x + nxt.g + nxt.z)
        return {"x": now.x - ahead - 10 * lag.g - 100 * lag.z - p.double}

    model = jd.Model(
        equations,
        variables={"x": 0.0},
        exogenous=lambda p: {"z": jd.AR1(0.5, 1.0, mean=p.g)},
        params={"beta": 0.5, "g": 1.0},
        steady_state=lambda p: {"double": 2 * p.g},
    )
    path = jd.transition(model, periods=4, values={"g": [2.0, 4.0], "beta": 0.25})
    g, z, x = np.r_[1.0, 2.0, np.full(60, 4.0)], np.ones(62), np.zeros(62)
    for t in range(1, 62):
        z[t] = (g[t] + z[t - 1]) / 2
    for t in range(60, 0, -1):
        x[t] = 0.25 * x[t + 1] + g[t + 1] + z[t + 1] + 10 * g[t - 1] + 100 * z[t - 1] + 2 * g[t]
    assert_allclose(path["x"], x[1:5], rtol=1e-12)
    with pytest.raises(jd.SolveError, match="indeterminate"):
        jd.transition(model, periods=4, values={"g": [2.0, 4.0], "beta": 1.5})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": {"alpha": [0.3, 0.4]}}, r"p\.alpha inside E.*nxt\.alpha"),
        ({"values": {"k": [1.0]}}, "determined by the model"),
        ({"values": {"tua": [1.0]}}, "Did you mean 'tau'"),
        ({"values": {"tau": np.zeros(11)}}, "11 periods.*too short"),
        ({"values": {"tau": [0.1, np.nan]}}, "must be finite"),
        ({"values": {"tau": np.zeros((2, 2))}}, r"needs shape \(periods,\)"),
        ({"shocks": {"tau": [1.0]}}, "is a parameter"),
        ({"shocks": {"z": [1.0]}, "values": {"z": [1.0]}}, "in both"),
        ({"initial": {"c": 1.0}}, "sets no state"),
        ({"initial": {"k": [1.0, 2.0]}}, "has shape"),
        ({"terminal": {"k": 0.0, "c": 1.0}}, r"gives 2 \(c, k\) for 1 \(euler\)"),
        ({"terminal": {"z": 0.0}}, "is exogenous"),
        ({"tolerance": 0.0}, "positive number"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(jd.ModelError, match=message):
        jd.transition(GROWTH, periods=10, **arguments)


def test_a_path_that_cannot_reach_one_steady_state_ends_at_the_other():
    """The shallow lake. Value iteration on 1,500 points comes to rest at 0.301."""

    def period(lag, now, p):
        return jnp.log(now.x - 0.48 * lag.x - lag.x**2 / (1 + lag.x**2)) - lag.x**2

    with pytest.warns(jd.SolveWarning, match="several steady states.* x = 0.301"):
        path = jd.transition(jd.Bellman(period, {"x": 1.5}, 0.97), 100, initial={"x": 0.7})
    assert path["x"][-1] == pytest.approx(0.301, abs=2e-3)
