"""The published results of value iteration."""

import pytest
from support import assert_replicates

from jaxdsge._published import value_iteration


@pytest.mark.parametrize("name", ["table_4_1", "table_4_2", "table_4_3", "comparison_of_languages"])
def test_replicates(name):
    assert_replicates(getattr(value_iteration, name))
