"""The extended-path method: a perfect-foresight path from every state that is met."""

from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _fixed_point, _stacked, _tridiagonal

from ..._checks import Check, status_of
from ..._declare.bellman import as_model
from ..._declare.flat import FlatModel
from ..._declare.signature import Problem, Setting
from ..._errors import Status, blank_unless
from ..._options import check_count, check_tolerances, refuse_too_large
from ..._pytree import narrow, pytree, static
from ..._solution.linear_rule import LinearRule
from ..._solution.rule import Rule, State
from ..._storage.stored import Entries, Stored
from ..base import Method, Result
from ..complement_units import Units, find_units
from ..guess import Guess
from ..perturbation.local_solution import around
from ..steady_state.search import find_steady
from .shadow_prices import shadow_price_checks
from .stacked_system import Manifold, PathProblem, StackedSystem
from .transition import MOST_DIRECT

__all__ = ["ExtendedPath"]

_CHORD_STEPS, _MOST_INFLUENCE = 40, 0.6


@pytree
class ExtendedPath(Method):
    """At each state, the first period of the path along which no further shock is expected.

    It keeps every nonlinearity and constraint, whatever the number of states, but ignores risk.
    `solve` only prepares: the work is done by `policy` and in each simulated period. Fair and
    Taylor (1983), "Solution and maximum likelihood estimation of dynamic nonlinear rational
    expectations models".

    Args:
        horizon: the length of each path, which ends on the stable manifold.
        tolerance: on the relative change in a path, or its relative residuals.
        max_iterations: the most Newton steps for a path.
    """

    horizon: int = static(default=150)
    tolerance: float = static(default=1e-11)
    max_iterations: int = static(default=200)

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, least=2)
        check_count("max_iterations", self.max_iterations)
        check_tolerances(tolerance=self.tolerance)

    def solve(self, problem: Problem, params: dict[str, Array], guess: Guess) -> Result:
        flat = as_model(problem).flat
        numbers = 3 * self.horizon * flat.variables.size  # a path, its residuals and its step
        refuse_too_large(f"A horizon of {self.horizon:,} periods", 8 * numbers, "Lower `horizon`.")
        local = around(problem, find_steady(flat, params, guess), differentiable=True)
        setting, foresight = local.setting, StackedSystem(flat)
        manifold = foresight.manifold(local.rule, setting)
        y, end = lax.stop_gradient((setting.steady[: flat.n_y], manifold.end))
        settled, scale = foresight.stack.settled_at(y, foresight.blocks(local.linear), end)
        carried = lax.stop_gradient(local.rule.state_space(setting, flat)[0])
        influence = _decay(carried, carried - jnp.eye(len(carried)), self.horizon) ** 2
        influence *= _decay(settled.on_ahead[foresight.forward], None, self.horizon)
        long_enough = Check(
            influence <= _MOST_INFLUENCE,
            Status.HORIZON_TOO_SHORT,
            f"The horizon of {self.horizon} periods is too short for a model that moves so slowly: "
            "about {share:.0%} of the first-order solution's error would remain. Raise `horizon`.",
            share=jnp.minimum(influence, 1),
        )
        limits = self.tolerance, self.max_iterations
        rule = PathRule(self.horizon, limits, local.rule, manifold, settled, scale)
        stats = {
            "steady_state_iterations": local.steady.iterations,
            "terminal_influence": influence,
        }
        return Result(setting, rule, [*local.checks, long_enough], stats)


@pytree
class PathRule(Rule):
    """Solves a path at each call.

    It first iterates from the linear path with the steady state's Jacobian, which all states
    share. Only where that fails, as when a constraint binds, does it run Newton's method.
    """

    kind: ClassVar[str] = "extended_path"
    long_run: ClassVar[tuple[int, int, int]] = (32, 800, 200)
    failure: ClassVar[str | None] = (
        "ExtendedPath found no feasible path from some state. Run jd.transition from it to see "
        "which equation fails, or try smaller shocks, a longer `horizon` or more `max_iterations`."
    )

    horizon: int = static()
    limits: tuple[float, int] = static()
    linear: LinearRule
    manifold: Manifold
    settled: _tridiagonal.Settled
    scale: Array

    def __call__(self, state: State, setting: Setting) -> Array:
        return _first_period(self, state, setting)

    def linear_part(self) -> LinearRule:
        return self.linear

    def to_arrays(self) -> Entries:
        manifold, settled = self.manifold, self.settled
        return {
            "horizon": int(self.horizon),
            "tolerance": float(self.limits[0]),
            "max_iterations": int(self.limits[1]),
            "first_order": self.linear.to_arrays(),
            "terminal": {
                "on_states": manifold.end.slope,
                "differenced": manifold.end.differenced,
                "on_lagged_z": manifold.on_lagged_z,
                "on_z": manifold.on_z,
                "intercept": manifold.intercept,
            },
            "chord": {
                "on_residuals": settled.on_rhs,
                "on_leads": settled.on_ahead,
                "on_lags": settled.on_lag,
                "equation_scale": self.scale,
            },
        }

    @classmethod
    def from_arrays(cls, stored: Stored, problem: Problem, setting: Setting) -> "PathRule":
        linear = LinearRule.from_arrays(stored["first_order"], problem, setting)
        foresight, (n_y, n_z) = StackedSystem(as_model(problem).flat), linear.on_z.shape
        leads, lags = len(foresight.forward), len(foresight.states)
        end, chord = stored["terminal"], stored["chord"]
        manifold = Manifold(
            _tridiagonal.End(end.floats("on_states", leads, lags), end.floats("differenced")),
            end.floats("on_lagged_z", leads, n_z),
            end.floats("on_z", leads, n_z),
            end.floats("intercept", leads),
        )
        settled = _tridiagonal.Settled(
            chord.floats("on_residuals", n_y, n_y),
            chord.floats("on_leads", n_y, leads),
            chord.floats("on_lags", n_y, lags),
        )
        limits = stored.plain("tolerance", float), stored.plain("max_iterations", int)
        scale = chord.floats("equation_scale", n_y)
        return cls(stored.plain("horizon", int), limits, linear, manifold, settled, scale)


@jax.jit
def _first_period(rule: PathRule, state: State, setting: Setting) -> Array:
    flat = narrow(FlatModel, rule.linear.signature)
    foresight = StackedSystem(flat, iterative=flat.n_y > MOST_DIRECT)
    guess, z = _linear_path(rule, state, setting)
    units = find_units(flat, setting.steady, setting)
    path_problem = PathProblem(state.lag, z, {}, rule.manifold.constant(z), units)
    fixed = lax.stop_gradient((rule, setting, path_problem))
    path, ok = _by_chords(foresight, *fixed, lax.stop_gradient(guess))
    path, ok = jax.custom_batching.sequential_vmap(partial(_by_newton, foresight))(*fixed, path, ok)
    return blank_unless(
        ok, foresight.differentiable(path, setting, rule.manifold.end, path_problem)[0]
    )


def _linear_path(rule: PathRule, state: State, setting: Setting) -> tuple[Array, Array]:
    """The first-order path (horizon, n_y), and the expected z (horizon + 2, n_z) from period -1."""
    flat, shocks = rule.linear.signature, setting.shocks
    exogenous = flat.exogenous

    def advance(carry: tuple, _: None) -> tuple[tuple, tuple[Array, Array]]:
        lag, z, chances = carry
        y = rule.linear(State(lag, z, state.regime), setting)
        expected = shocks.advance(z, jnp.zeros_like(z))
        chances = [
            row @ chain.transition for row, chain in zip(chances, shocks.chains, strict=True)
        ]
        for entries, row, chain in zip(exogenous.chains, chances, shocks.chains, strict=True):
            expected = expected.at[entries].set(row @ chain.values)
        return (jnp.concatenate([y, z])[flat.states], expected, chances), (y, z)

    certain = [
        jax.nn.one_hot(state.regime[i], len(chain.values), dtype=state.z.dtype)
        for i, chain in enumerate(shocks.chains)
    ]
    y, z = lax.scan(advance, (state.lag, state.z, certain), length=rule.horizon + 1)[1]
    return y[:-1], jnp.vstack([state.z, z])  # period -1 is read from `state.lag`, not from here


def _by_chords(
    foresight: StackedSystem,
    rule: PathRule,
    setting: Setting,
    path_problem: PathProblem,
    guess: Array,
) -> tuple[Array, Array]:
    stack, args = foresight.stack, foresight.exactly(setting, path_problem)
    rest = setting.steady[None, : guess.shape[1]]
    unit = path_problem.unit
    size = jnp.maximum(jnp.abs(guess).max(axis=0), _stacked.least_size(rest, unit))
    size = jnp.where(jnp.abs(rest[0]) < 1e-9 * unit, jnp.maximum(size, 1e-2 * unit), size)

    def improve(relative: Array) -> Array:
        residuals = stack.residuals(relative * size, 0 * size[0], rule.manifold.end, args)
        step = rule.settled.solve(residuals * rule.scale, stack.states, stack.forward)
        return relative + step / size

    tolerance = max(rule.limits[0], 200 * float(jnp.finfo(guess.dtype).eps))
    found = _fixed_point.fixed_point(
        improve, guess / size, tolerance=tolerance, max_iterations=_CHORD_STEPS
    )
    return found.x * size, found.ok


def _by_newton(
    foresight: StackedSystem,
    rule: PathRule,
    setting: Setting,
    path_problem: PathProblem,
    path: Array,
    ok: Array,
) -> tuple[Array, Array]:
    """Solve from the steady state, unless `path` is already `ok` or the state is NaN."""

    def search() -> tuple[Array, Array]:
        origin, start = _in_steady_state(
            foresight, setting, rule.manifold, rule.horizon, path_problem.units
        )
        found = foresight.search(
            setting, rule.manifold.end, path_problem, origin, start, rule.limits
        )
        posed, tolerance = foresight.exactly(setting, path_problem), rule.limits[0]
        checks = shadow_price_checks(foresight, found.path, rule.manifold.end, posed, tolerance)
        return found.path, found.ok & (status_of(checks) == 0)

    hopeless = ~jnp.isfinite(path_problem.initial.sum() + path_problem.last.sum())
    return lax.cond(ok | hopeless, lambda: (path, ok), search)


def _in_steady_state(
    foresight: StackedSystem,
    setting: Setting,
    manifold: Manifold,
    periods: int,
    units: Units | None,
) -> tuple[PathProblem, Array]:
    """The problem and the path that stay at the steady state."""
    y, z = jnp.split(setting.steady, [foresight.flat.n_y])
    like = PathProblem(y, jnp.broadcast_to(z, (periods + 2, len(z))), {}, y, units)
    return foresight.in_steady_state(setting, like, manifold), jnp.broadcast_to(
        y, (periods, len(y))
    )


def _decay(matrix: Array, start: Array | None, periods: int) -> Array:
    """The factor by which `periods` products with `matrix` shrink `start` in the long run."""
    power = jnp.linalg.matrix_power(matrix, periods)
    once = power if start is None else power @ start
    return jnp.abs(power @ once).max(initial=0.0) / (jnp.abs(once).max(initial=0.0) + 1e-9)
