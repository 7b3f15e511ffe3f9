"""The library's stationary economies, against the book and on the command line."""

import json

import pytest
from support import assert_replicates

from jaxdsge._cli.main import main
from jaxdsge._published import households


@pytest.mark.parametrize("name", ["example_7_2_1", "huggett_rates", "income_tax_reform"])
def test_published_results(name):
    assert_replicates(getattr(households, name))


def test_the_command_line_solves_an_economy(capsys):
    assert main(["solve", "huggett", "--set", "limit=-4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["steady_state"]["q"] == pytest.approx(0.998, 1e-4)
