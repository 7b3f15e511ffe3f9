"""The tables of Heer and Maussner that local methods reproduce."""

import pytest
from support import assert_replicates

from jaxdsge._published import local_methods, perturbation
from jaxdsge._published.check import Replication

TABLES = {
    name: x
    for name, x in (vars(local_methods) | vars(perturbation)).items()
    if isinstance(x, Replication)
}


@pytest.mark.parametrize("name", TABLES)
def test_table(name):
    assert_replicates(TABLES[name])
