"""Settings shared by every test."""

import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxdsge  # noqa: F401  (turns on float64)

# The suite's time goes to compiling small problems, so XLA is told not to optimise them.
os.environ["XLA_FLAGS"] = " ".join(
    ["--xla_backend_optimization_level=0"]
    + ["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11))
    + [os.environ.get("XLA_FLAGS", "")]
)
os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """A process can map only so many compiled programs, so drop each module's own."""
    yield
    jax.clear_caches()
