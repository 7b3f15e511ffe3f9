"""`jaxdsge bench --check`: the same work on an accelerator and on the CPU, compared."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdsge as jd
from jaxdsge.kernels import _profile
from jaxdsge.models import aiyagari, brock_mirman, hansen, zero_lower_bound

from .._declare.signature import Problem
from .._methods.base import Method
from .._progress import note_progress
from .output import first_line

_ASSETS = {"a": np.geomspace(0.25, 200.25, 60) - 0.25}
_CAPITAL = {"k": np.linspace(0.14, 0.19, 20_000)}
_NEARBY = np.array([0.97, 1.0, 1.03])  # shares of the steady state's capital


class Check(NamedTuple):
    """Work whose result may differ between devices by `tolerance`, relative to its largest entry.

    The default is some way above the tolerances of the solvers, which may stop an iteration apart.
    """

    run: Callable[[], Array]
    tolerance: float = 1e-7


class Side(NamedTuple):
    """A device, and the profile whose algorithms it runs."""

    device: jax.Device
    profile: str


class Verdict(NamedTuple):
    """How far the two results of a check lie apart. If one side failed, `error` says how."""

    check: str
    difference: float
    tolerance: float
    agree: bool
    error: str | None = None


def _policy(model: Problem, method: Method, variable: str = "c") -> Array:
    solution = jd.solve(model, method)
    return solution.policy({"k": solution.steady_state.k * _NEARBY}, {"z": 0.01})[variable]


def _distribution() -> Array:
    return jnp.cumsum(jd.solve(aiyagari.model, jd.Stationary(_ASSETS)).distribution["mass"])


def _capital_path(method: Method) -> Array:
    """The deviations from the mean, which the level would hide."""
    path = jd.simulate(jd.solve(aiyagari.model, method), jax.random.key(0), periods=40)["K"]
    return path - path.mean()


def _at_the_bound() -> Array:
    return jd.irf(jd.solve(zero_lower_bound.model, jd.PiecewiseLinear()), "patience", size=7.0)["R"]


def _simulation(dtype: type | None) -> Array:
    return jd.simulate(jd.solve(hansen.model), jax.random.key(0), 1000, 100, dtype=dtype)["y"]


def _volatility(beta: Array) -> Array:
    return jd.moments(jd.solve(hansen.model, params={"beta": beta})).std["y"]


def _of(model: Problem, method: Method, variable: str = "c") -> Check:
    return Check(functools.partial(_policy, model, method, variable))


CHECKS = {
    "perturbation": _of(hansen.model, jd.Perturbation(order=3)),
    "linear-quadratic": _of(hansen.model, jd.LinearQuadratic()),
    # The value, since rounding may break a tie between two points of the grid either way.
    "value-iteration": _of(brock_mirman.model, jd.ValueIteration(_CAPITAL), "value"),
    "value-iteration-cubic": _of(brock_mirman.model, jd.ValueIteration(interpolation="cubic")),
    "time-iteration": _of(hansen.model, jd.TimeIteration()),
    "projection": _of(hansen.model, jd.Projection()),
    "pea": _of(hansen.model, jd.PEA()),
    "extended-path": _of(brock_mirman.model, jd.ExtendedPath(horizon=30)),
    "piecewise-linear": Check(_at_the_bound),
    "stationary": Check(_distribution, 1e-6),
    "sequence-space": Check(lambda: _capital_path(jd.SequenceSpace(_ASSETS, horizon=150)), 1e-5),
    "krusell-smith": Check(
        lambda: _capital_path(jd.KrusellSmith(_ASSETS, periods=200, burn_in=50)), 1e-4
    ),
    "simulation": Check(lambda: _simulation(None)),
    "simulation-float32": Check(lambda: _simulation(jnp.float32), 2e-6),
    "gradient": Check(lambda: jax.jit(jax.grad(_volatility))(0.99)),
}


def compare(name: str, sides: Sequence[Side]) -> Verdict:
    """Run one check on both sides. A failure or a NaN on either is a disagreement."""
    check, results = CHECKS[name], []
    for device, profile in sides:
        where = f"the {device.platform.upper()} with the {profile} profile"
        note_progress(f"{name} on {where}")
        try:
            with jax.default_device(device), _profile.use_profile(profile):
                results.append(np.asarray(check.run(), float))
        except Exception as error:  # whatever it is, the other checks are still wanted
            return Verdict(name, np.nan, check.tolerance, False, f"On {where}, {first_line(error)}")
    difference = relative_difference(*results)
    return Verdict(name, difference, check.tolerance, difference <= check.tolerance)


def relative_difference(reference: np.ndarray, other: np.ndarray) -> float:
    """max |other - reference| / max |reference|, which is NaN if either is not finite."""
    with np.errstate(all="ignore"):
        return float(np.abs(other - reference).max() / np.abs(reference).max())
