"""Run by test_devices.py, alone or as process `argv[2]` of two that meet at `argv[1]`."""

import sys

import jax

if len(sys.argv) > 1:
    jax.distributed.initialize(
        sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1]
    )

import numpy as np

import jaxdsge as jd
from jaxdsge.models.brock_mirman import model

mesh = jax.make_mesh((jax.device_count(),), ("devices",))
solution = jd.solve(model, jd.ValueIteration({"k": np.linspace(0.05, 0.4, 301)}, 5, mesh=mesh))
key, betas = jax.random.key(0), np.linspace(0.9, 0.99, 7)


def capital(beta):
    return jd.steady_state(model, {"beta": beta}).k


alone = jd.solve(model, jd.ValueIteration({"k": np.linspace(0.05, 0.4, 301)}, 5))
split, whole = jd.simulate(solution, key, 20, 7, mesh=mesh), jd.simulate(alone, key, 20, 7)
assert len(split.k.sharding.device_set) == jax.device_count() > 1
np.testing.assert_allclose(split.to_frame(), whole.to_frame(), rtol=1e-12)
alpha = model.params["alpha"]
found = jd.sweep(capital, betas, chunk=2, mesh=mesh)
np.testing.assert_allclose(found, (alpha * betas) ** (1 / (1 - alpha)))
print(f"agreed on {jax.device_count()} devices")
