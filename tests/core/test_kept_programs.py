"""Solves that a later process reads from disk, and the changes that must make it trace again."""

import copy
import functools
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge._compile import Declaration, compiled, executables, kept, stage
from jaxdsge._compile.description import describe


@pytest.fixture
def traces(monkeypatch):
    seen, real = [], jd.Perturbation.solve
    monkeypatch.setattr(jd.Perturbation, "solve", lambda *args: seen.append(1) or real(*args))
    return seen


def defined(source, **names):
    exec(source, names)
    return names["f"]


def decay(source="f = lambda lag, now, E, p: now.x - p.a * lag.x - b", a=0.5, **names):
    return jd.Model(defined(source, **names), {"x": 1.0}, params={"a": a})


def test_the_same_declaration_is_traced_once_whatever_its_parameters(folder, traces):
    first, model = jd.solve(decay(b=3.0)), decay(b=3.0, a=0.25)
    second = jd.solve(model)
    assert len(traces) == 1
    assert (first.steady_state["x"], second.steady_state["x"]) == pytest.approx((6, 4))
    assert second.problem is model
    assert jax.tree.structure(second) == jax.tree.structure(jax.jit(lambda: jd.solve(model))())
    with pytest.raises(jd.SolveError, match="leave 'x' free|No steady state"):
        jd.solve(model, params={"a": 1.0})
    assert jd.solve(decay(b=4.0)).steady_state["x"] == pytest.approx(8)


def test_a_file_is_traced_again_only_if_its_model_has_changed(folder, traces, tmp_path):
    def solved(equation="x = a*x(-1) + b + e", b="2*a", stderr=1, command=""):
        (path := tmp_path / "decay.mod").write_text(
            f"var x; varexo e; parameters a b; a = 0.5; b = {b}; model; {equation}; end;"
            f"shocks; var e; stderr {stderr}; end; {command}"
        )
        solution = jd.solve(jd.read_mod(path), params={"a": 0.75})
        return float(solution.steady_state.x), float(solution.setting.shocks.loading[0, 0])

    assert solved() == solved(command="stoch_simul(irf=3);") == pytest.approx((6, 1))
    assert len(traces) == 1
    assert solved(equation="x = a*x(-1) - b + e") == pytest.approx((-6, 1))
    assert solved(b="a + 0.5") == pytest.approx((5, 1))
    assert solved(stderr=2) == pytest.approx((6, 2))


def test_a_kept_solve_still_notices_a_changed_global(folder):
    for b in 3.0, 4.0:
        jd.solve(decay(b=b))
    f = defined("f = lambda lag, now, E, p: now.x - p.a * lag.x - b", b=3.0)
    model = jd.Model(f, {"x": 1.0}, params={"a": 0.5})
    jd.solve(model)
    f.__globals__["b"] = 4.0
    with pytest.raises(jd.ModelError, match="have changed"):
        jd.solve(model, jd.Perturbation(order=2))


def test_a_number_that_an_earlier_trace_holds_is_not_kept_for_its_successor(folder):
    source = """
def f(lag, now, E, p): return now.x - p.a * lag.x - jax.lax.scan(body, 0.0, length=1)[0]
def body(x, _): return x + b, None
"""
    stale = defined(source, jax=jax, b=3.0)
    jd.Model(stale, {"x": 1.0}, params={"a": 0.5})
    stale.__globals__["b"] = 4.0  # which JAX's own trace of `body` may not see
    jd.solve(jd.Model(stale, {"x": 1.0}, params={"a": 0.5}))
    assert jd.solve(decay(source, jax=jax, b=4.0)).steady_state["x"] == pytest.approx(8)


def test_copies_of_models_without_a_description_are_not_taken_for_each_other(folder):
    source = "f = lambda lag, now, E, p: now.x - p.a * lag.x - b.f(1.0)"
    for f in jnp.exp, jnp.sin:
        model = copy.copy(decay(source, b=types.SimpleNamespace(f=f)))
        assert describe(model) is None
        assert jd.solve(model).steady_state["x"] == pytest.approx(2 * f(1.0))


def test_a_set_is_described_in_the_order_in_which_it_is_read():
    assert list({0, 8}) != list({8, 0})
    assert describe({0, 8}) != describe({8, 0})


def enclosing(a):
    return lambda x: a * x


VARIANTS = [
    *(
        defined("f = lambda x: x * b", b=b)
        for b in (1, 1.0, True, 1.0 + 1e-15, "1", None, (1,), [1])
    ),
    *(defined("f = lambda x: x * b", b=b) for b in (np.ones(2), np.ones((1, 2)), np.ones(2, "f4"))),
    *(defined("f = lambda x: x * b", b=np.where(np.arange(5000) == i, 1, 0)) for i in (2500, 2501)),
    *(defined("f = lambda x: b(x)", b=b) for b in (jnp.exp, np.exp, jnp.log, enclosing(2))),
    *(defined("f = lambda x: b.exp(x)", b=b) for b in (jnp, jax.lax)),
    *(defined("f = lambda x: [b for _ in x]", b=b) for b in ({"u": 1}, {"v": 1}, jd.AR1(0.9, 0.1))),
    *(
        defined(f"f = lambda x{rest}")
        for rest in (": x + 1", ": x - 1", ": x + 2", ": x.k", ": x.c")
    ),
    *(defined(f"f = lambda x{rest}: x * b") for rest in (", b=1", ", b=2", ", *, b=1", ", *, b=2")),
    *(functools.partial(enclosing, a=a) for a in (1, 2)),
    *(defined("def f(x): return f(x - b)", b=b) for b in (1, 2)),
    *map(enclosing, (1, 2, enclosing(1), enclosing(2))),
]


def test_whatever_a_function_reads_is_in_its_description():
    descriptions = list(map(describe, VARIANTS))
    assert None not in descriptions
    assert len(set(descriptions)) == len(VARIANTS)
    assert describe(defined("\n\nf = lambda x: x * b", b=1, unread=2)) == descriptions[0]


@pytest.mark.parametrize(
    ("body", "b"),
    [
        ("b.x", types.SimpleNamespace(x=1)),
        ("b.x", types.ModuleType("settings")),
        ("b.random.normal()", np),
        ("b()", np.random.normal),
        ("b.loadtxt('table')", np),
        ("b('table')", np.loadtxt),
        ("open('table')", None),
        ("b.models.hansen.period", jd),
        ("b.lax.cond(True, f, f)", jax),
        ("b(1)", jax.jit(enclosing(1))),
        ("b(1)", jax.custom_jvp(enclosing(1))),
        ("b[0]", np.array([object()])),
        ("b[0]", [0] * 10**5),
    ],
)
def test_what_may_hide_a_value_has_no_description(body, b):
    assert describe(defined(f"f = lambda: {body}", b=b)) is None


class Subject(Declaration):
    pass


def branching(subject, x):
    return jax.lax.cond(x > 0, lambda: stage(jnp.sqrt, x), lambda: stage(jnp.square, x))


def test_a_piece_that_was_not_kept_is_traced_when_it_is_needed(folder, monkeypatch):
    for ours in Subject, branching:  # as only the package's own are described by name
        monkeypatch.setattr(ours, "__module__", "jaxdsge")
        monkeypatch.setattr(jd, ours.__name__, ours, raising=False)
    traced, real = [], jax.lax.cond
    monkeypatch.setattr(jax.lax, "cond", lambda *args: traced.append(1) or real(*args))

    def later_process(*points):
        executables._loaded.clear()
        traced.clear()
        call, subject = compiled(branching, static_argnums=0, fingerprint=bool), Subject(1)
        return [float(call(subject, x)) for x in points], len(traced)

    assert later_process(9.0) == ([3], 1)
    assert later_process(4.0) == ([2], 0)
    assert later_process(-3.0, 4.0) == ([9, 2], 1)
    assert later_process(4.0, -3.0) == ([2, 9], 0)
    for entry in list(folder.iterdir()):
        content = entry.read_bytes()
        entry.write_bytes(content[:-1])
        runs = [later_process(4.0, -3.0) for _ in range(3)]  # each may restore one branch
        assert [results for results, _ in runs] == [[2, 9]] * 3
        assert runs[-1][1] == 0


def test_nothing_is_kept_once_the_package_has_changed_on_disk(folder, traces, monkeypatch):
    monkeypatch.setattr(kept, "_sources", kept._sources.__wrapped__)
    monkeypatch.setattr(kept, "IMPORTED_AT", 0)
    for _ in range(2):
        jd.solve(decay(b=3.0))
    assert len(traces) == 2


LATER = """
import sys, warnings, jax, jaxdsge as jd
from jaxdsge.models.hansen import model
if sys.argv[1] == "later":
    jd.TimeIteration.solve = None
solution = jd.solve(model, jd.TimeIteration(), {"beta": 0.985})
print([x.tobytes() for x in jax.tree.leaves(solution)], jd.irf(solution, "z", periods=3)["k"])
"""


def test_a_later_process_has_the_same_solution_without_a_trace():
    first, later = (
        subprocess.check_output([sys.executable, "-c", LATER, x]) for x in ("first", "later")
    )
    assert first == later
