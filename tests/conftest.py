"""Settings shared by every test."""

import gc
import importlib.util
import os
import tempfile

import jax
import pytest
from hypothesis import HealthCheck, settings
from support import QUICK_FLAGS

from jaxdsge.kernels import _profile

os.environ.setdefault("MPLBACKEND", "Agg")
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--optimized", action="store_true", help="compile as users do")
    parser.addoption("--slow", action="store_true", help="add the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]


def pytest_configure(config):
    """On a CPU the suite's time goes to compiling small problems, so XLA does not optimise them.

    The flag would reach a GPU too, and must be set before JAX can be asked whether there is one.
    """
    plugins = importlib.util.find_spec("jax_plugins") and os.environ.get("JAX_PLATFORMS") != "cpu"
    flags = [os.environ.get("XLA_FLAGS", "")]
    if not plugins and not config.getoption("--optimized"):
        flags = QUICK_FLAGS + flags
    os.environ["XLA_FLAGS"] = " ".join(flags)
    if not hasattr(config, "workerinput"):  # workers and subprocesses share the run's compiled code
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name


def pytest_runtest_setup(item):
    if item.name.endswith("schur]") and jax.default_backend() != "cpu":
        pytest.skip("JAX has Schur's decomposition only on a CPU")


@pytest.fixture(params=["cpu", "gpu"])
def profile(request):
    """Runs a test with the algorithms of each kind of device, and gives its name."""
    with _profile.use_profile(request.param):
        yield request.param


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """A process can map only so many compiled programs, so drop each module's own."""
    yield
    jax.clear_caches()
