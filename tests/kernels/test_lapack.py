"""No batch of calls to LAPACK is so large that jaxlib splits it among threads, and may hang."""

import math
import re
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge.kernels import _lapack
from jaxdsge.models import multi_country

old_jaxlib = pytest.mark.skipif(
    not _lapack.SPLITS_BATCHES or jax.default_backend() != "cpu", reason="nothing is split"
)

# What jaxlib takes to be the cost of one call, whose last matrix argument is m by n.
COSTS = {
    "getrf": lambda m, n: m * n * min(m, n),
    "potrf": lambda m, n: n**3 / 3,
    "geqrf": lambda m, n: 2 * m * n * min(m, n) - 2 * min(m, n) ** 3 / 3,
    "orgqr": lambda m, n: 2 * m * n**2 - 2 * n**3 / 3,
    "syevd": lambda m, n: 5 * n**3,
    "gesdd": lambda m, n: 10 * m * n * min(m, n),
    "gees": lambda m, n: 5 * n**3,
}


def split_calls(function, *args):
    """The routines in the lowered program whose batch jaxlib would split."""
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"@lapack_(\w)(\w+)_ffi.*: \((.*)\) ->", text)
    assert calls
    found = set()
    for kind, routine, types in calls:
        first, *others = (list(map(int, re.findall(r"(\d+)x", x))) for x in types.split(","))
        *batch, m, n = first
        cost = m * math.prod(others[0][-2:]) if routine == "trsm" else COSTS[routine](m, n)
        if math.prod(batch) > math.ceil(200_000 / (cost * (3 if kind in "cz" else 1))):
            found.add(routine)
    return found


def everything(linalg, a):
    positive = a @ a.T + jnp.eye(len(a))
    q, r = linalg.qr(a[:, 1:])
    results = q, r, linalg.cholesky(positive), linalg.solve(positive, a), linalg.pinv(positive)
    spectra = linalg.eigh(positive)[0], linalg.svd(a, compute_uv=False), linalg.slogdet(a)[1]
    return sum(jnp.sin(x).sum() for x in (*results, *spectra))


@old_jaxlib
def test_no_second_derivative_is_split():
    def split_by(linalg):
        def curvature(x):
            return jax.hessian(lambda t: everything(linalg, t * x))(1.0)

        return split_calls(jax.vmap(jax.vmap(curvature)), jnp.ones((50, 7, 16, 16)))

    assert split_by(jnp.linalg) == {"trsm", *COSTS} - {"gees"}
    assert not split_by(_lapack)


def test_a_batch_in_parts_has_the_values_and_gradients_of_its_members():
    matrices = np.random.default_rng(0).normal(size=(5, 31, 16, 16))
    ours = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(partial(everything, _lapack)))))(matrices)
    one = jax.jit(jax.value_and_grad(partial(everything, jnp.linalg)))
    for place in np.ndindex(5, 31):
        for found, expected in zip(ours, one(matrices[place]), strict=True):
            np.testing.assert_allclose(found[place], expected, rtol=1e-8, atol=1e-9)


@old_jaxlib
def test_no_call_in_a_batch_of_likelihoods_is_split():
    model = multi_country.countries(7)

    def likelihood(beta):
        return jd.log_likelihood(jd.solve(model, params={"beta": beta}), {"c": jnp.full(9, 0.07)})

    assert not split_calls(jax.vmap(likelihood), jnp.full(1000, 0.99))


def test_every_call_to_lapack_goes_through_one_module():
    harmless = "norm|matrix_power|block_diag"
    direct = re.compile(rf"(jnp|lax|jax\.scipy)\.linalg(\.| import )(?!{harmless})\w+[(,\n]")
    folders = Path(jd.__file__).parent, Path(_lapack.__file__).parent
    files = [file for folder in folders for file in folder.rglob("*.py")]
    assert not [x.name for x in files if x.name != "_lapack.py" and direct.search(x.read_text())]
