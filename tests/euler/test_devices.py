"""Time iteration with its nodes split among devices."""

import os
import subprocess
import sys

SCRIPT = """
import jax, jax.numpy as jnp, numpy as np, jaxdsge as jd

model = jd.Model(
    lambda lag, now, E, p: [now.v - p.beta * E(lambda nxt: jnp.exp(nxt.g) * (1 + nxt.v))],
    variables={"v": 9.0},
    exogenous={"g": jd.AR1(0.5, 0.02)},
    params={"beta": 0.9},
)
method = jd.TimeIteration(mesh=jax.make_mesh((3,), ("devices",)))  # 31 nodes do not divide by 3


def price(beta):
    return jd.solve(model, method, {"beta": beta}).policy(now={"g": 0.03})["v"]


compiled = jax.jit(jax.value_and_grad(price)).lower(0.9).compile()
assert "all-gather" in compiled.as_text()
n = np.arange(1, 600)
reach = 2 * (1 - 0.5**n)
terms = 0.9**n * np.exp(0.03 * reach / 2 + 0.02**2 * np.cumsum(reach**2) / 2)
np.testing.assert_allclose(compiled(0.9), [terms.sum(), (n * terms).sum() / 0.9], rtol=1e-8)
"""


def test_three_devices_give_the_closed_form_and_its_gradient():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=3"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
