"""The second test of a path with multipliers, on paths that are spoilt on purpose."""

import pytest

import jaxdsge as jd
from jaxdsge._methods.perfect_foresight.stacked_system import StackedSystem


def saver():
    return jd.Bellman(
        lambda lag, now, p: jd.crra(1.02 * lag.a + 1 - now.a, 2.0),
        choices={"a": 0.5},
        discount=0.95,
        constraints=lambda lag, now, p: {"borrowing": now.a},
    )


def test_a_path_off_its_first_order_condition_is_refused(monkeypatch):
    request = {"periods": 30, "initial": {"a": 3.0}, "terminal": {"a": 0.5}}
    assert jd.transition(saver(), **request).ok
    real = StackedSystem.search

    def spoilt(*args):
        found = real(*args)
        return found._replace(path=found.path.at[2, 0].multiply(1.001))

    monkeypatch.setattr(StackedSystem, "search", spoilt)
    with pytest.raises(jd.SolveError, match="not optimal: equation 'foc_a' in period 2"):
        jd.transition(saver(), **request)
