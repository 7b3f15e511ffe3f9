"""Each method, with its default options, on a model whose policy is known."""

import numpy as np
import pytest

import jaxdsge as jd
from jaxdsge._methods.base import applicable_methods
from jaxdsge.models import brock_mirman

METHODS = {type(method).__name__: method for method in applicable_methods(brock_mirman.model)}


@pytest.mark.parametrize("name", METHODS)
def test_policy_agrees_with_the_closed_form(name):
    solution = jd.solve(brock_mirman.model, METHODS[name])
    p = solution.params
    k = solution.steady_state.k * np.array([0.98, 1.0, 1.02])
    exact = p["alpha"] * p["beta"] * np.exp(0.01) * k ** p["alpha"]
    np.testing.assert_allclose(solution.policy({"k": k}, {"z": 0.01})["k"], exact, rtol=2e-3)
