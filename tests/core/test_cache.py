"""The command line's folder of compiled code."""

import os
import subprocess
import sys

import jax
import pytest

import jaxdsge as jd
from jaxdsge._cli import cache

# The program itself, with a command that is quicker to compile than any solve.
PROGRAM = """
import jax, sys
from jaxdsge._cli import main, models
models.run = lambda args: print(jax.jit(lambda x: x + 1)(1), jax.jit(lambda x: x * 3)(1))
sys.argv = ["jaxdsge", "models"]
main.run()
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "jaxdsge"


@pytest.fixture
def settings(monkeypatch):
    """What JAX would have been told."""
    told = {}
    monkeypatch.setattr(jax.config, "update", told.__setitem__)
    return told


def test_a_cut_off_entry_is_rebuilt_once(folder):
    def run():
        done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
        assert done.stdout == "2 3\n" and "warning" not in done.stderr
        return {entry: entry.stat().st_mtime_ns for entry in sorted(folder.glob("*-cache"))}

    first = run()
    broken, intact = first
    whole = broken.read_bytes()
    broken.write_bytes(whole[: len(whole) // 2])
    second = run()
    assert broken.stat().st_size > 0.9 * len(whole) and second[intact] == first[intact]
    assert run() == second
    assert folder.stat().st_mode & 0o777 == 0o700


def test_the_least_recently_used_entries_go_first(folder, settings, monkeypatch):
    folder.mkdir(mode=0o700)
    for name, read, written in ("a", 9, 1), ("b", 2, 2), ("c", 3, 8), ("d", 4, 4):
        (folder / f"{name}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{name}-cache", (read, written))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    cache.keep_compiled_code()
    assert sorted(entry.name for entry in folder.iterdir()) == ["a-cache", "c-cache"]
    assert settings["jax_compilation_cache_dir"] == str(folder)


def test_a_folder_that_others_can_write_is_not_used(folder, settings):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(jd.SolveWarning, match="Other users can write"):
        cache.keep_compiled_code()
    assert not settings
