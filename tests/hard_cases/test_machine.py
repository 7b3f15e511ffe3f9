"""Sizes that cannot fit, and files and processes as users have them."""

import copy
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.models.brock_mirman import model


@pytest.fixture(scope="module")
def sol():
    return jd.solve(model)


@pytest.mark.parametrize(
    "call",
    [
        lambda sol: jd.simulate(sol, jax.random.key(0), periods=10**6, paths=10**6),
        lambda sol: jd.simulate(sol, jax.random.key(0), periods=5, burn_in=10**12),
        lambda sol: jd.irf(sol, "z", periods=10**11),
        lambda sol: jd.transition(model, periods=10**10),
        lambda sol: jd.euler_errors(sol, points=10**11),
        lambda sol: jd.den_haan_marcet(sol, jax.random.key(0), periods=10**11),
        lambda sol: jd.den_haan_marcet(sol, jax.random.key(0), paths=10**12),
        lambda sol: jd.solve(model, jd.ExtendedPath(horizon=10**10)),
        lambda sol: jd.tauchen(jd.AR1(0.9, 0.1), 10**6),
        lambda sol: jd.rouwenhorst(jd.AR1(0.9, 0.1), 10**6),
    ],
)
def test_too_large_a_request_gives_the_memory_needed(sol, call):
    with pytest.raises(jd.ModelError, match=r"needs about [\d,]+ GiB"):
        call(sol)


def test_save_treats_paths_as_open_does(sol, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    real, link = tmp_path / "elsewhere/real.npz", tmp_path / "link.npz"
    jd.save(sol, "~/elsewhere/real.npz")
    real.write_bytes(b"old")
    real.chmod(0o600)
    link.symlink_to(real)
    jd.save(sol, link)
    assert link.is_symlink() and real.stat().st_mode & 0o777 == 0o600
    assert jd.load("~/elsewhere/real.npz", model).steady_state["k"] == sol.steady_state["k"]
    assert [path.name for path in real.parent.iterdir()] == ["real.npz"]


def test_a_solution_can_be_pickled(sol):
    again = pickle.loads(pickle.dumps(sol))
    np.testing.assert_array_equal(jd.irf(again, "z")["k"], jd.irf(sol, "z")["k"])
    assert copy.copy(sol).problem is sol.problem


@pytest.mark.parametrize("threads", [None, "2"])
def test_lapack_takes_one_thread_unless_the_user_chose(threads):
    script = """
import numpy, threadpoolctl
from jaxdsge.kernels import _linalg
before = {x["filepath"]: x["num_threads"] for x in threadpoolctl.threadpool_info()}
_linalg.inverse(numpy.eye(20))
after = {x["filepath"]: x["num_threads"] for x in threadpoolctl.threadpool_info()}
assert before.items() <= after.items()
print(*(n for path, n in after.items() if path not in before))
"""
    env = {name: x for name, x in os.environ.items() if not name.endswith("_NUM_THREADS")}
    env |= {"OPENBLAS_NUM_THREADS": threads} if threads else {}
    printed = subprocess.check_output([sys.executable, "-c", script], env=env, text=True)
    assert printed.strip() == str(min(int(threads or 1), os.cpu_count()))
