from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest

import jaxdsge as jd
from jaxdsge._analysis import sample_moments
from jaxdsge.kernels._profile import device_profile, use_profile
from jaxdsge.models import brock_mirman

KEY = jax.random.key(0)
MIXED = jd.Model(
    lambda lag, now, E, p: [now.x - p.rho * lag.x - now.s - now.z],
    {"x": 1.0},
    {"z": jd.AR1(0.9, 0.1), "s": jd.MarkovChain([1.0, 3.0], [[0.9, 0.1], [0.3, 0.7]])},
    {"rho": 0.5},
)


@pytest.fixture(scope="module")
def in_logs():
    return jd.solve(brock_mirman.model, jd.Perturbation(log=["k", "c"]))


def test_a_long_linear_path_is_the_closed_form(in_logs):
    found, p = jd.simulate(in_logs, KEY, 3000, 2, initial={"k": 0.1}), in_logs.params
    before = np.hstack([np.full((2, 1), 0.1), found.k[:, :-1]])
    np.testing.assert_allclose(found.k, p.alpha * p.beta * np.exp(found.z) * before**p.alpha)
    short = jd.simulate(in_logs, KEY, 10, 1, initial={"k": 0.1})
    np.testing.assert_allclose(short.to_frame(), found.to_frame()[:10], rtol=1e-12)


def test_single_precision_follows_the_same_path(in_logs):
    exact, single = (jd.simulate(in_logs, KEY, 3000, dtype=x) for x in (None, jnp.float32))
    assert single.k.dtype == np.float32
    np.testing.assert_allclose(single.k, exact.k, rtol=1e-6)


def test_a_long_path_needs_neither_states_nor_shocks():
    solution = jd.solve(jd.Model(lambda lag, now, E, p: [now.x - 2], {"x": 0.0}))
    np.testing.assert_allclose(jd.simulate(solution, periods=1000).x, np.full((1, 1000), 2.0))


def test_an_overflow_is_reported(in_logs):
    with pytest.raises(jd.SolveError, match="k.*NaN or infinity"):
        jd.simulate(in_logs, periods=100, shocks={"z": [1e6]})


@pytest.mark.parametrize("model", ["linear", "with a chain"])
def test_moments_in_stretches_and_chunks_are_those_of_whole_samples(model, in_logs, monkeypatch):
    solution = in_logs if model == "linear" else jd.solve(MIXED)
    sizes = {"periods": 3001, "paths": 5, "burn_in": 7}
    whole = jd.moments(jd.simulate(solution, KEY, **sizes))
    monkeypatch.setattr(sample_moments, "LONGEST_STRETCH", 1000)
    with use_profile(replace(device_profile(), path_numbers=8000)):
        found = jd.moments(solution, key=KEY, **sizes)
    np.testing.assert_allclose(found.corr.matrix, whole.corr.matrix, atol=1e-12)
    np.testing.assert_allclose(found.to_frame()[["mean", "std"]], whole.to_frame()[["mean", "std"]])
    np.testing.assert_allclose(found.to_frame(), whole.to_frame(), atol=3e-3)


@pytest.mark.parametrize(("samples", "periods"), [(1, 10**9), (10**7, 100)])
def test_a_billion_periods_need_little_memory(in_logs, samples, periods):
    def spread(key):
        return jd.moments(in_logs, 1600, key=key, periods=periods, paths=samples).std

    needed = jax.jit(spread).lower(KEY).compile().memory_analysis().temp_size_in_bytes
    # A GPU takes as many paths at once as its memory allows.
    assert needed < (2**28 if jax.default_backend() == "cpu" else device_profile().memory / 3)


def spread_of_x(params):
    return jd.moments(jd.solve(MIXED, params=params)).mean["x"]


def test_a_sweep_keeps_order_and_marks_failures():
    rho = np.append(np.linspace(0, 0.9, 10), 1.5)
    found = jd.sweep(spread_of_x, pandas.DataFrame({"rho": rho}), chunk=4)
    np.testing.assert_allclose(found, np.where(rho < 1, 1.5 / (1 - rho), np.nan))
    with pytest.raises(jd.ModelError, match="one row for each draw"):
        jd.sweep(spread_of_x, {"rho": [0.1, 0.2], "other": [1.0]})
    with pytest.raises(jd.ModelError, match="only numbers"):
        jd.sweep(spread_of_x, [{"rho": 0.1}, {"rho": 0.2}])
    with pytest.raises(jd.ModelError, match="`mesh` must be"):
        jd.sweep(spread_of_x, {"rho": rho}, mesh=jax.devices())
