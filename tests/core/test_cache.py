"""The folder of compiled code."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge._compile import cache, compiled, executables
from jaxdsge._compile.digest import digest


@pytest.fixture
def compilations(monkeypatch):
    """Calls a function as a new process would, and says how many pieces it had to compile."""
    seen, real = [], executables._machine_code
    compiled(lambda: 0.0)()  # which tries the compiler's options
    monkeypatch.setattr(executables, "_machine_code", lambda *a: seen.append(1) or real(*a))

    def count(factor=3.0):
        executables._loaded.clear()
        seen.clear()
        assert compiled(lambda x: x * factor)(2.0) == 2 * factor
        return len(seen)

    return count


def test_code_is_kept_for_the_same_function_alone(compilations, folder):
    assert [compilations(), compilations(), compilations(3.0 + 1e-15)] == [1, 0, 1]
    assert folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("damage", [lambda x: x[: len(x) // 2], lambda x: b"", lambda x: x[::-1]])
def test_a_damaged_entry_is_rebuilt_once(compilations, folder, damage):
    compilations()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_it_can_be_turned_off_and_yields_to_jaxs_own(compilations, folder, monkeypatch, tmp_path):
    monkeypatch.setenv(cache.VARIABLE, "off")
    assert [compilations(), compilations()] == [1, 1]
    monkeypatch.setenv(cache.VARIABLE, "perhaps")
    with pytest.raises(jd.ModelError, match=cache.VARIABLE):
        compilations()
    monkeypatch.delenv(cache.VARIABLE)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    try:
        assert cache.entry_for("key", jax.devices()[0]) is None
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
    assert not folder.exists()


def test_a_full_disk_leaves_nothing_behind(compilations, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert [compilations(), compilations()] == [1, 1]
    assert not list(folder.iterdir())


def test_a_home_that_cannot_be_written_only_costs_time(compilations, folder):
    folder.write_text("a file, where the folder should be")
    assert [compilations(), compilations()] == [1, 1]


def test_writers_at_once_leave_a_whole_entry(folder):
    lowered = jax.jit(lambda x: [x + 1]).lower(1.0)
    entry, executable = cache.entry_for("key", jax.devices()[0]), lowered.compile()

    def write_and_read(_):
        entry.write(executable)
        return entry.read(1, 1)(1.0)[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(write_and_read, range(16))) == [2.0] * 16


def test_the_least_recently_used_entries_go_first(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    for name, used in ("a", 9), ("b", 2), ("c", 8), ("d", 4):
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, (used, used))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    cache.Entry(folder / "e", None).write_bytes(b"")
    assert sorted(entry.name for entry in folder.iterdir()) == ["a", "c", "e"]


def test_the_cap_holds_without_a_look_at_the_folder_for_each_file(folder, monkeypatch):
    looks, trim, generator = [], cache._trim, np.random.default_rng(0)
    monkeypatch.setattr(cache, "MOST_BYTES", 32_000)
    monkeypatch.setattr(cache, "_trim", lambda *args: looks.append(trim(*args)))
    for name in range(400):
        cache.Entry(folder / str(name), None).write_bytes(generator.bytes(100))
        assert sum(entry.stat().st_size for entry in folder.iterdir()) <= 32_000
    assert len(looks) < 50


def test_a_folder_that_others_can_write_is_not_used(compilations, folder):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(jd.SolveWarning, match="Other users can write"):
        compilations()
    assert not list(folder.iterdir())


def test_a_digest_tells_apart_whatever_changes_the_result():
    def of(function, x=0.5):
        return digest(jax.make_jaxpr(function)(x))

    def looped(step):
        return lambda x: jax.lax.fori_loop(0, 3, lambda _, x: x * step, x)

    def draw(seed, kind=None):
        return lambda x: x * jax.random.normal(jax.random.key(seed, impl=kind))

    table, key = np.arange(5000.0), jax.random.key(0)
    functions = [
        lambda x: x**2,
        lambda x: x**3,
        lambda x: x - jnp.sin(x),
        lambda x: jnp.sin(x) - x,
        lambda x: x + table,
        lambda x: x + np.where(table == 2500, 0, table),
        lambda x: (x + table)[1:3],
        lambda x: (x + table)[2:4],
        lambda x: jnp.float32(x),
        lambda x: x * jax.random.normal(key),
        looped(0.1),
        looped(np.nextafter(0.1, 1).item()),
        draw(0),
        draw(1),
        draw(1, "rbg"),
    ]
    digests = list(map(of, functions))
    assert len({*digests, of(functions[0], np.ones(2))}) == len(functions) + 1
    jax.clear_caches()
    assert list(map(of, functions)) == digests
    assert of(lambda x: jax.lax.stop_gradient(x) ** 2) == digests[0]


def test_a_later_process_runs_code_that_calls_lapack(folder):
    script = """
import jax.numpy as jnp, numpy as np
from jaxdsge._compile import compiled
print(compiled(jnp.linalg.cholesky)(4 * np.eye(2))[1, 1])
"""

    def run():
        assert subprocess.check_output([sys.executable, "-c", script], text=True) == "2.0\n"
        return {entry: entry.stat().st_ino for entry in folder.iterdir()}

    assert run() == run() != {}
