"""The device profile: how it is chosen, and that compiled code follows it."""

import jax
import jax.numpy as jnp
import pytest

from jaxdsge._cli.main import main
from jaxdsge._compile import compiled
from jaxdsge.kernels._profile import VARIABLE, device_profile, make_profile, use_profile


class Card:
    """A stand-in for a GPU, named so that `jax.default_device` takes it."""

    platform = "gpu"

    def memory_stats(self):
        return {"bytes_limit": 2**30}


Card.__qualname__ = "Device"


def test_the_profile_follows_the_default_device(monkeypatch):
    monkeypatch.delenv(VARIABLE, raising=False)
    with jax.default_device(Card()):
        card = device_profile()
        with jax.default_device("cpu"):
            host = device_profile()
    assert (card.name, card.memory, card.quick_options) == ("gpu", 2**30, ())
    assert host.name == "cpu" and host.memory != card.memory and host.quick_options


def test_the_variable_changes_algorithms_and_leaves_the_devices_facts(monkeypatch):
    with jax.default_device("cpu"):
        monkeypatch.setenv(VARIABLE, "cpu")
        own = device_profile()
        monkeypatch.setenv(VARIABLE, "gpu")
        other = device_profile()
    assert other.name == "gpu" and other.search_tile > own.search_tile
    assert (other.memory, other.quick_options) == (own.memory, own.quick_options)


def test_an_unknown_profile_is_refused(monkeypatch, capsys):
    monkeypatch.setenv(VARIABLE, "cuda")
    with pytest.raises(ValueError, match=f"{VARIABLE} must be .*'cuda'"):
        compiled(jnp.sin)(1.0)
    assert main(["solve", "hansen"]) == 2
    assert VARIABLE in capsys.readouterr().err


def test_compiled_code_is_not_shared_between_profiles(monkeypatch):
    inner = jax.jit(lambda: device_profile().name == "gpu")
    outer = compiled(lambda: inner())
    for name in "cpu", "gpu", "cpu":
        monkeypatch.setenv(VARIABLE, name)
        assert outer() == (name == "gpu")
        with use_profile("gpu"):
            assert outer() and inner()


def test_an_accelerators_tile_grows_with_its_memory_up_to_a_limit():
    tiles = [make_profile("gpu", gibibytes * 2**30).search_tile for gibibytes in (1, 2, 80)]
    assert tiles == [2**20, 2**21, 2**22]
