"""Settings shared by every test."""

import os

import jax
import pytest
from hypothesis import HealthCheck, settings

import jaxdsge  # noqa: F401  (turns on float64)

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
