import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from statsmodels.tsa.filters.hp_filter import hpfilter

import jaxdsge as jd

KEY = jax.random.key(0)
MATRIX, COV = np.array([[0.5, 0.2], [0.0, 0.3]]), np.array([[1.0, 0.6], [0.6, 2.0]])


def equations(lag, now, E, p):
    return {
        "x": now.x - p.rho * lag.x - jnp.array([now.a, now.b]),
        "s": now["keys"] - now.s * lag.s,
    }


MODEL = jd.Model(
    equations,
    {"x": np.zeros(2), "keys": 1.0},
    lambda p: {
        ("a", "b"): jd.VAR1(MATRIX, COV),
        "s": jd.MarkovChain([1.0, 3.0], [[p.stay, 1 - p.stay], [0.3, 0.7]]),
    },
    {"rho": 0.8, "stay": 0.9},
)


@pytest.fixture(scope="module")
def solution():
    return jd.solve(MODEL)


def test_given_shocks_follow_the_law(solution):
    eps = np.random.default_rng(0).normal(size=(3, 6))
    found = jd.simulate(
        solution, shocks={"a": eps, "b": [1.0]}, values={"s": [3, 1]}, initial={"x": [1.0, 2.0]}
    )
    x, z = np.array([1.0, 2.0]), np.zeros(2)
    for t in range(6):
        z = MATRIX @ z + np.linalg.cholesky(COV) @ [eps[2, t], t == 0]
        x = 0.8 * x + z
        np.testing.assert_allclose(found["x"][2, t], x, atol=1e-12)
    assert found["s"][0].tolist() == [3, 1, 1, 1, 1, 1]
    assert found.to_frame().loc[(2, 5), "x[1]"] == found["x"][2, 5, 1]


def test_samples_agree_with_population_moments(solution):
    paths = jd.simulate(solution, KEY, periods=2000, paths=400, burn_in=50)
    assert set(np.unique(paths["s"])) == {1, 3}
    sample, exact = jd.moments(paths), jd.moments(solution)
    np.testing.assert_allclose([exact.mean.s, exact.std.s**2, exact.autocorr.s], [1.5, 0.75, 0.6])
    np.testing.assert_allclose(sample.to_frame(), exact.to_frame(), rtol=0.01, atol=0.02)
    np.testing.assert_allclose(sample.corr["x"]["a"], exact.corr["x"]["a"], atol=0.01)
    direct = jd.moments(solution, key=KEY, periods=2000, paths=400, burn_in=50)
    np.testing.assert_allclose(direct.to_frame(), sample.to_frame(), atol=1e-10)
    few = jd.simulate(solution, KEY, periods=2000, paths=2, burn_in=50, dtype=jnp.float32)
    assert few["x"].dtype == jnp.float32
    np.testing.assert_allclose(few["x"], paths["x"][:2], atol=1e-4)


def test_the_generalised_response_of_a_linear_model_is_the_plain_one(solution):
    plain = jd.irf(solution, "a", 5, size=2.0)
    np.testing.assert_allclose(plain["x"][0], [2, 1.2])
    averaged = jd.irf(solution, "a", 5, size=2.0, key=KEY, paths=3, initial={"x": [1.0, 2.0]})
    np.testing.assert_allclose(averaged.to_frame(), plain.to_frame(), atol=1e-12)


def test_moments_of_data_match_pandas_and_statsmodels():
    frame = pandas.DataFrame(
        np.exp(np.random.default_rng(1).normal(size=(40, 2))), columns=["a", "b"]
    )
    cycle = hpfilter(np.log(frame.a), 100)[0]
    found = jd.moments(frame, hp=100, log=True)
    assert found.std["a"] == pytest.approx(cycle.std(ddof=0))
    assert found.mean["a"] == pytest.approx(np.log(frame.a).mean())
    frame.loc[[3, 17], "a"] = frame.loc[5, "b"] = np.nan
    found = jd.moments(frame)
    assert found.corr["a"]["b"] == pytest.approx(frame.corr().a.b)
    assert found.std["a"] == pytest.approx(frame.a.std(ddof=0))
    assert found.autocorr["a"] == pytest.approx(frame.a.autocorr())
    with pytest.raises(jd.ModelError, match="log of a"):
        jd.moments(frame - 1, log=["a"])


def test_a_gradient_through_a_sampled_chain_is_refused():
    def mean(params):
        return jd.simulate(jd.solve(MODEL, params=params), KEY, 5)["keys"].mean()

    assert jax.eval_shape(jax.grad(mean), {"rho": 0.8})["rho"].shape == ()
    with pytest.raises(jd.ModelError, match="population moments"):
        jax.eval_shape(jax.grad(mean), {"stay": 0.9})


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda s: s.policy(lag={"keys": 1.0}), "not a state"),
        (lambda s: s.policy(now={"x": [1, 2]}), "determined by the model"),
        (lambda s: s.policy(lag={"x": [1, 2, 3]}), r"shape \(2,\)"),
        (lambda s: jd.irf(s, "s"), "no innovations"),
        (lambda s: jd.irf(s, "aa"), "Did you mean 'a'"),
        (lambda s: jd.simulate(s, periods=5), "Pass a key"),
        (lambda s: jd.simulate(s, 0), "one random key"),
        (lambda s: jd.simulate(s, KEY, periods=0), "at least 1"),
        (lambda s: jd.simulate(s, periods=1, shocks={"a": [1, 2]}), "2 periods"),
        (lambda s: jd.moments(s, periods=60), "need a `key`"),
        (lambda s: jd.moments(s, hp=-1), "positive"),
        (lambda s: s.steady_state["y"], "Unknown name 'y'"),
    ],
)
def test_bad_use_is_refused_by_cause(solution, use, message):
    with pytest.raises(jd.ModelError, match=message):
        use(solution)


def test_results_print_and_plot(solution):
    assert "lag.x[1]" in repr(solution)
    assert "x[0]" in repr(jd.moments(solution))
    response = jd.irf(solution, "a", 5, size=2.0)
    assert repr(response).splitlines()[2].split()[:3] == ["0", "2", "1.2"]
    np.testing.assert_allclose(response.plot("a").axes[0].lines[0].get_ydata(), response["a"])
    assert [panel.get_title() for panel in solution.plot().axes] == ["x", "keys"]
