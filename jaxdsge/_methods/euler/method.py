"""What time iteration and projection share: the start, the solve and the messages."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _devices, _quadrature, _trees

from ..._declare.bellman import as_model
from ..._declare.flat import FlatModel
from ..._declare.signature import Setting
from ..._errors import (
    ModelError,
    Status,
    check_choice,
    check_count,
    first_failure,
    listing,
)
from ..._pytree import replace
from ..._solution import expectation
from ..._solution.rule import State, state_labels
from ..._solution.solution import Solution
from .. import domain
from ..base import Method
from ..first_order import explain_first_order, first_order
from ..steady import explain_steady, find_steady, starting_point
from .coarse import coarse_space, start_from
from .conditions import Conditions
from .covering import Bookmark, Covered, Start, solve_and_cover
from .iteration import differentiable
from .rule import FittedRule
from .spaces import Box, Space

_WIDTH = 5.5  # of the default box, in standard deviations each way


class Plan(NamedTuple):
    """A method's choices for one model. `given` holds the user's {axis: (low, high)}."""

    space: Space
    given: dict[int, tuple[Array, Array]]
    nodes: int | None
    quadrature: str = "auto"
    dtype: Any = None
    mesh: Any = None


class EulerMethod(Method):
    """A method that solves the equilibrium conditions at the nodes of a function space."""

    _resumable: ClassVar[bool] = True
    _solver_state: ClassVar[str | None] = "bookmark"

    shock_nodes: int | None
    refine: bool | None
    tolerance: float | None
    max_iterations: int

    @abc.abstractmethod
    def _plan(self, flat: FlatModel) -> Plan:
        """The space, bounds and quadrature."""

    @abc.abstractmethod
    def _too_large(self, space: Space) -> tuple[str, str]:
        """What to call `space` if it cannot fit in memory, and what to try instead."""

    def _extra_floats(self, flat: FlatModel, space: Space, regimes: int, outcomes: int) -> int:
        """The memory that this method needs beyond the iteration's."""
        return 0

    def _finish(self, conditions: Conditions, found: Covered, tolerance: Array) -> tuple:
        """The differentiable values at the nodes, and whether they are good."""
        return differentiable(conditions, found.attempt.solved), jnp.array(True)

    def _check_shared_options(self) -> None:
        check_count("max_iterations", self.max_iterations)
        check_choice("refine", self.refine, (None, True, False))
        if self.shock_nodes is not None:
            check_count("shock_nodes", self.shock_nodes, least=2)
        tolerance = self.tolerance
        if tolerance is not None and not (isinstance(tolerance, int | float) and 0 < tolerance < 1):
            raise ModelError(f"`tolerance` must be a number between 0 and 1, not {tolerance!r}.")

    def _solve(self, problem: Any, params: dict[str, Any], guess: Solution | None) -> Solution:
        model = as_model(problem)
        flat = model.flat
        plan, setting = self._plan(flat), flat.setting(params)
        draws, n_bytes = self._draws(flat, plan, expectation.regime_count(setting.shocks))
        dtype = jax.dtypes.canonicalize_dtype(plan.dtype or float)
        axes = domain.continuous_axes(flat)
        free = ~np.isin(axes, list(plan.given))
        stocks = domain.axis_indices(flat)[axes] < flat.n_y
        movable = bool((free & stocks).any())

        local = _Local(model, params, guess, needed=movable)
        setting = setting._replace(steady=local.steady)
        low, high = domain.default_bounds(flat, setting, local.on_lag, local.on_z, _WIDTH)
        for axis, ends in lax.stop_gradient(plan.given).items():
            low, high = low.at[axis].set(ends[0]), high.at[axis].set(ends[1])
        box = Box(low[axes], high[axes], jnp.zeros(len(axes), bool))
        space = lax.stop_gradient(plan.space).with_fitters()
        conditions = Conditions(flat, setting, space, box, draws, plan.mesh, in_levels=not movable)
        conditions = _trees.cast(conditions, dtype)
        proper = (box.low < box.high).all() & space.proper()
        before = first_failure(
            (local.status == 0, local.status),
            (bool(plan.given) | ~local.indeterminate, Status.INDETERMINATE),
            (proper, Status.BAD_INPUT),
        )

        precise = dtype == jnp.float64
        tolerance = jnp.array(self.tolerance or (1e-10 if precise else 1e-5), dtype)
        budget = jnp.where(before == 0, self.max_iterations, 0)
        start = local.start((low + high) / 2, dtype)
        coarse = coarse_space(conditions) if guess is None or guess.rule is None else None

        def search() -> tuple[Covered, Bookmark]:
            task = conditions, free, start, tolerance, budget
            earlier = None if guess is None else guess.evidence.get("bookmark")
            return solve_and_cover(*task, earlier if coarse is None else start_from(coarse, *task))

        found, bookmark = _devices.in_groups_under_vmap(search, n_bytes)
        conditions, attempt = replace(conditions, box=found.box), found.attempt
        y, finished = self._finish(conditions, found, tolerance)
        rule = FittedRule.through(
            y, conditions, not flat.smooth if self.refine is None else self.refine
        )
        if not local.needed:
            rest = _resting_point(rule, setting, start.centre)
            setting = setting._replace(steady=jnp.where(local.found, setting.steady, rest))

        status = first_failure(
            (before == 0, before),
            (~attempt.interrupted, Status.NOT_CONVERGED),
            (attempt.solved.ok.all(), Status.INFEASIBLE),
            (attempt.ok | (attempt.error < 1e-4), Status.DIVERGED),
            (attempt.ok & finished, Status.NOT_CONVERGED),
        )
        stats = {
            "iterations": attempt.iterations,
            "error": attempt.error,
            "nodes": jnp.array(len(y)),
            "steady_state_found": local.found,
        }
        evidence = local.evidence | _evidence(conditions, found) | {"tolerance": tolerance}
        evidence |= {"proper": proper, "finished": finished | ~attempt.ok}
        evidence["bookmark"] = bookmark._replace(warm=bookmark.warm & (before == 0))
        return Solution(problem, flat, self, setting, rule, status, stats, evidence)

    def _draws(
        self, flat: FlatModel, plan: Plan, regimes: int
    ) -> tuple[_quadrature.Quadrature, int]:
        """The rule for the innovations and the bytes that a solve needs, if there are so many."""
        space, n_shocks, nodes = plan.space, len(flat.exogenous.continuous), plan.nodes
        if nodes is None and not flat.smooth and plan.quadrature in ("auto", "hermite"):
            nodes = {1: 11, 2: 7}.get(n_shocks)  # a kinked integrand needs more
        count = expectation.innovation_count(n_shocks, nodes, plan.quadrature)
        at_node = count * (space.touched + 8 * regimes * flat.variables.size)
        at_node += count * regimes * flat.n_w * flat.n_y  # the slopes of each expectation
        floats = space.size * regimes * (at_node + flat.n_y * (6 * flat.n_y + 120))
        floats += space.fit_floats + self._extra_floats(flat, space, regimes, count * regimes)
        what, advice = self._too_large(space)
        domain.refuse_too_large(
            f"{what}, with {count * regimes:,} outcomes each,", 8 * floats, advice
        )
        rule = expectation.innovation_rule(n_shocks, nodes, plan.quadrature)
        # Nodes this unlikely add nothing, but could reach states where the model is undefined.
        likely = np.abs(rule.weights) > 1e-13
        return _quadrature.Quadrature(rule.nodes[likely], rule.weights[likely]), 8 * floats

    def _explain(self, solution: Solution) -> str:
        model, status, known = as_model(solution.problem), int(solution.status), solution.evidence
        flat, name = model.flat, type(self).__name__
        hint = f" {name} needs this for its default domain, unless you give bounds for every state."
        if known["steady_fatal"]:
            message = explain_steady(model, status, known["steady"])
            avoidable = status not in (Status.BAD_INPUT, Status.INFINITE_VALUE)
            return message + hint * (avoidable and not _reads_steady_state(flat))
        if known["linear_fatal"] or status == Status.INDETERMINATE:
            return explain_first_order(flat, status, known) + hint * bool(known["linear_fatal"])
        if not known["proper"]:
            return "Every grid and pair of bounds must be finite and strictly increasing."
        if status == Status.INFEASIBLE:
            residuals = known["residuals"]
            broken = np.compress(~np.isfinite(residuals), flat.equations.labels)
            worst = flat.equations.labels[int(np.nan_to_num(np.abs(residuals)).argmax())]
            cause = f"{listing(map(repr, map(str, broken)), 5)} gives NaN or infinity"
            cause = cause if len(broken) else f"{worst!r} has the largest residual"
            state = zip(state_labels(flat), known["state"], strict=True)
            where = listing((f"{label} = {value:.6g}" for label, value in state), 8)
            return (
                f"{name} found no solution of the equations at {where or 'the only state'}: "
                f"equation {cause}. If that state is infeasible, leave it out of the grid or the "
                "bounds. Otherwise try smaller shocks, and pass that solution as `guess=`."
            )
        if known["bookmark"].warm:
            return (
                f"{name} did not converge in {self.max_iterations} iterations. Raise "
                "`max_iterations`, or solve with throw=False and pass the result as `guess=` to "
                "carry on."
            )
        if not known["finished"]:
            return "Least squares did not converge. Try criterion='galerkin', or narrower bounds."
        progress = (
            f"after {int(solution.stats['iterations'])} iterations the rule still moves by "
            f"{float(solution.stats['error']):.2g} of its size, against a tolerance of "
            f"{float(known['tolerance']):.2g}"
        )
        if status == Status.DIVERGED:
            return (
                f"{name} diverged: {progress}. Check that an equilibrium exists and stays within "
                "the bounds, or solve with smaller shocks and pass that solution as `guess=`."
            )
        return f"{name} stalled: {progress}. Raise `tolerance`, or change the grid or the basis."

    def _warnings(self, solution: Solution) -> list[str]:
        known, labels = solution.evidence, solution.signature.lags.labels
        messages = [
            f"{labels[i]} {'rises' if known['drift'][i] > 0 else 'falls'} at every node, so the "
            "economy leaves the domain and the solution rests on extrapolation. Let the grid or "
            "the bounds surround the steady state."
            for i in np.flatnonzero(known["drift"] * solution.stats["steady_state_found"])
        ]
        if known["outside"] > 0.01:
            messages.append(
                f"The widest domain that could be solved leaves out {float(known['outside']):.0%} "
                "of simulated periods. Give `bounds`, or check that the model is stationary."
            )
        if known["indeterminate"]:
            messages.append(
                "The model is indeterminate near its steady state, so this may be one equilibrium "
                "among many."
            )
        return messages


class _Local:
    """The steady state and the first-order rule, as far as they exist and are `needed`."""

    def __init__(self, model: Any, params: Any, guess: Solution | None, needed: bool) -> None:
        self.flat, self.guess = model.flat, guess
        self.needed = needed or _reads_steady_state(self.flat)
        setting, status, report = find_steady(model, params, guess, required=self.needed)
        self.found, self.steady = status == 0, setting.steady
        if not self.needed:
            declared = lax.stop_gradient(starting_point(self.flat, params, guess))
            plain = jnp.concatenate([self.flat.guess, lax.stop_gradient(setting.shocks.mean)])
            declared = jnp.where(jnp.isfinite(declared), declared, plain)
            self.steady = jnp.where(self.found, self.steady, declared)

        linear = first_order(self.flat, lax.stop_gradient(setting))
        slopes = linear.rule.on_lag, linear.rule.on_z
        one_sided = (linear.status == Status.NOT_DIFFERENTIABLE) & jnp.isfinite(
            jnp.hstack(slopes)
        ).all()
        self.linear = self.found & ((linear.status == 0) | one_sided)
        self.on_lag, self.on_z = (jnp.where(self.linear, slope, 0.0) for slope in slopes)
        self.indeterminate = self.found & (linear.status == Status.INDETERMINATE)

        wrong = (status == Status.WRONG_CLOSED_FORM) & jnp.isfinite(setting.steady).all()
        always = wrong | (status == Status.BAD_INPUT) | (status == Status.INFINITE_VALUE)
        steady_fatal = ~self.found & (self.needed | always)
        linear_fatal = self.found & ~self.linear & needed
        self.status = first_failure((~steady_fatal, status), (~linear_fatal, linear.status))
        self.evidence = linear.evidence | {
            "steady": report,
            "steady_fatal": steady_fatal,
            "linear_fatal": linear_fatal,
            "indeterminate": self.indeterminate,
        }

    def start(self, middle: Array, dtype: Any) -> Start:
        """The first-order rule or the caller's guess, then cruder rules. `middle` is per axis."""
        flat, steady = self.flat, lax.stop_gradient(self.steady)
        own = np.flatnonzero(flat.states < flat.n_y)
        stocks, y = flat.states[own], steady[: flat.n_y]
        centre = jnp.where(self.linear, steady, steady.at[stocks].set(middle[own]))

        def rule(state: State, attempt: Array) -> Array:
            best = y + self.on_lag @ (state.lag - steady[flat.states])
            best = self._guessed(state, best + self.on_z @ (state.z - steady[flat.n_y :]))
            # Stocks stay where they are, or halve, or jump to their guess.
            crude = [y.at[stocks].set(share * state.lag[own]) for share in (1.0, 0.5)]
            return jnp.stack([best, *crude, y])[attempt].astype(dtype)

        informed = self.linear | (self.guess is not None and self.guess.rule is not None)
        horizon = jnp.array(1e4 if flat.smooth else 100, dtype)
        return Start(centre.astype(dtype), rule, jnp.where(informed, 0, 1), horizon)

    def _guessed(self, state: State, y: Array) -> Array:
        """`y`, with what the caller's solution says wherever it says something."""
        guess, flat = self.guess, self.flat
        if guess is None or guess.rule is None or guess.signature.lags != flat.lags:
            return y
        state = _trees.cast(state, guess.setting.steady.dtype)
        known = guess.signature.endogenous.unpack(guess.rule(state, guess.setting))
        guessed = flat.endogenous.pack(flat.endogenous.unpack(y) | known)
        return jnp.where(jnp.isfinite(guessed), guessed, y)


def _reads_steady_state(flat: FlatModel) -> bool:
    return any(
        name in flat.endogenous for name in (flat.aliases.get(n, n) for n in flat.reads.steady)
    )


def _resting_point(rule: FittedRule, setting: Setting, centre: Array) -> Array:
    """x where the rule comes to rest if no shock arrives; NaN if that is not in the box."""
    flat, shocks, plain = rule.flat, setting.shocks, replace(rule, expected=None)
    low, high = (end[: flat.lags.size] for end in (rule.box.low, rule.box.high))
    regime = flat.exogenous.nearest_regime(shocks.mean, shocks)

    def following(x: Array) -> Array:
        state = State(jnp.clip(x[flat.states], low, high), shocks.mean, regime)
        return jnp.concatenate([plain(state, setting), shocks.mean])

    x = lax.fori_loop(0, 500, lambda _, x: following(x), centre.astype(shocks.mean.dtype))
    inside = (jnp.abs(x[flat.states] - (low + high) / 2) <= 0.501 * (high - low)).all()
    return jnp.where(inside | (np.arange(len(x)) >= flat.n_y), x, jnp.nan)


def _evidence(conditions: Conditions, found: Covered) -> dict[str, Array]:
    """The first node that failed, and the stocks that move one way at every node."""
    flat, solved = conditions.flat, found.attempt.solved
    nodes, failed = lax.stop_gradient(conditions).nodes(), jnp.argmin(solved.ok)
    change = jnp.hstack([solved.y, nodes.z])[:, flat.states] - nodes.lag
    rounding = 1e-6 * (found.box.high - found.box.low)[: flat.lags.size]
    return {
        "state": jnp.concatenate([nodes.lag[failed], nodes.z[failed]]),
        "residuals": solved.residuals[failed],
        "drift": (change > rounding).all(axis=0).astype(int) - (change < -rounding).all(axis=0),
        "outside": found.outside,
    }
