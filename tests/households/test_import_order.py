"""An economy's steady state in a process that has named no method for households."""

import subprocess
import sys

import pytest

# With log utility and a return of one, the young save β / (1 + β) of their wage, and are half of
# those alive.
SCRIPT = """
import jax.numpy as jnp
import jaxdsge as jd

def period(lag, now, p):
    return jnp.log(lag.a + (now.age == 0) * p.wage - now.a)

household = jd.Household(period, {"a": 0.1}, 0.6, ages=2)
economy = jd.Economy(household, aggregates={"A": "a"}, params={"wage": 1.0})
print(float(%s))
"""
SAVED = 0.6 / 1.6 / 2


@pytest.mark.parametrize(
    ("call", "exact"),
    [
        ("jd.steady_state(economy).A", SAVED),
        ("jd.calibrate(economy, {'wage': lambda ss, p: ss.A - 0.3}).wage", 0.3 / SAVED),
    ],
    ids=["steady_state", "calibrate"],
)
def test_the_first_call_solves_the_households(call, exact):
    run = subprocess.run([sys.executable, "-c", SCRIPT % call], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert float(run.stdout) == pytest.approx(exact, rel=1e-6)
