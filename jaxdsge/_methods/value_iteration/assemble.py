"""From a problem and the method's options to a `Solution`."""

import math
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from ..._declare.bellman import Bellman
from ..._errors import ModelError, Status, first_failure
from ..._pytree import replace
from ..._solution.solution import Solution
from ..domain import axis_indices, refuse_too_large
from .agent import Answer, Controls, is_large
from .equilibrium import Clearing, with_market
from .local import Local, local_solution, rest_point
from .plan import Given, Plan, entries, has_feedback, lacking, make_plan, read_grids
from .recursion import Start
from .rule import GridRule, branches, solves_afresh
from .space import make_space, resample
from .stage import Stage
from .start import begin, spline_start
from .tables import agent_tables, equilibrium_tables, price_tables

if TYPE_CHECKING:
    from .method import ValueIteration

# Beyond a shock's default grid, the rule is trusted for this share of its width again.
_SHOCK_MARGIN = 0.25


def solve_problem(
    method: "ValueIteration", problem: Bellman, params: dict[str, Array], guess: Solution | None
) -> Solution:
    flat, dtype = problem.flat, jax.dtypes.canonicalize_dtype(method.dtype or float)
    given = read_grids(flat, method.grid)
    chains = tuple(len(chain.values) for chain in flat.setting(params).shocks.chains)
    plan = make_plan(flat, given, method, chains)
    _refuse_too_large(plan, dtype)
    local = local_solution(problem, plan, given, params, guess)
    stage = Stage(plan, make_space(plan, given, local.setting, local.bounds, dtype))
    stage, start = begin(stage, local, guess)
    outlook = stage.outlook()
    if method.search == "monotone" and (plan.interpolated or outlook.discount is None):
        raise ModelError(
            'search="monotone" needs every state to be a choice on a grid (interpolation=None, no '
            'law of motion), and a discount that no choice affects. Use search="auto".'
        )

    grids = [*stage.space.points.values(), *stage.space.shock_grids, *stage.space.outside_grids]
    ordered = jnp.array([(jnp.diff(grid) > 0).all() for grid in grids], bool).all()
    finite = jnp.array([jnp.isfinite(x).all() for x in params.values()], bool).all()
    before = first_failure(
        (local.setting.shocks.valid & finite, Status.BAD_INPUT),
        (outlook.discount is None or ~(outlook.discount.min() >= 1), Status.INFINITE_VALUE),
        (local.status == 0, local.status),
        (ordered, Status.BAD_INPUT),
    )
    answer, clearing, spline = _tables(method, stage, local, start, guess, before == 0)
    stage = stage if clearing is None else with_market(stage, clearing.market)
    level, bounded = stage.outlook().level(answer.value)
    rule = _make_rule(stage, given, answer, answer.value + level[:, None], spline)

    policy, tolerance = answer.policy, _controls(method, plan, dtype).tolerance
    stranded, converged = policy.worth == -jnp.inf, answer.error <= tolerance
    rooted = clearing is None or clearing.cleared.all()
    change = 0.0 if clearing is None else clearing.change
    # An early iterate may leave some market without a root, and a later one mend it.
    moving = ~stranded.any() & (change > 100 * tolerance)
    # A discount that exceeds one only here and there may yet give a finite value.
    worst = jnp.where(jnp.isnan(answer.error), policy.discount.max(), policy.discount.min())
    growing = outlook.discount is None and ~converged & (worst >= 1)
    # If most states lose the choices that they had in an earlier sweep, the spline has blown up.
    blown = (answer.iterations > 1) & (stranded.mean() > 0.5) & (not has_feedback(flat))
    status = first_failure(
        (before == 0, before),
        (bounded, Status.INFINITE_VALUE),
        (~jnp.isnan(change) & (rooted | moving), Status.MARKETS_DO_NOT_CLEAR),
        (~(blown & plan.cubic), Status.DIVERGED),
        (~stranded.any(), Status.INFEASIBLE),
        (policy.ok.all() | has_feedback(flat), Status.NOT_CONCAVE),
        (~jnp.asarray(growing), Status.INFINITE_VALUE),
        (~jnp.isnan(answer.error), Status.DIVERGED),
        (converged & (change <= 100 * tolerance), Status.NOT_CONVERGED),
    )
    stats = {
        "iterations": answer.iterations,
        "sweeps": answer.sweeps,
        "error": answer.error,
        "monotone_search": answer.monotone,
        "full_search": ~answer.monotone & bool(plan.listed),
    }
    culprits = jnp.where(stranded.any(), stranded, ~policy.ok)
    state = jnp.where(culprits, jnp.arange(plan.states, dtype=jnp.int32), plan.states - 1).min()
    if clearing is not None:
        row = jnp.argmin(clearing.cleared).astype(jnp.int32)
        state = jnp.where(rooted, state, row * plan.table[1])
    evidence = local.evidence | {
        "local": jnp.where(before == local.status, local.status, 0),
        "ordered": ordered,
        "discount": (policy.discount if outlook.discount is None else outlook.discount).max(),
        "culprit": stage.situation(state),
        "stranded": stranded.sum(),
        "rooted": rooted,
        "market_settled": change <= 100 * tolerance,
        "edges": answer.edges,
        "following": policy.following,
    }
    setting = local.setting
    if not lacking(plan, given):  # otherwise there is a steady state, or no solution
        setting = setting._replace(steady=rest_point(rule, local))
    return Solution(
        problem, flat, method, setting, rule, status, stats, jax.lax.stop_gradient(evidence)
    )


def _controls(method: "ValueIteration", plan: Plan, dtype: Any) -> Controls:
    """On a grid the default tolerance is tight enough to rank neighbouring points."""
    smooth = bool(plan.interpolated) or has_feedback(plan.flat)
    tolerance = method.tolerance or (1e-10 if smooth else 1e-12)
    floor = (64 if smooth else 4) * float(jnp.finfo(dtype).eps)
    most = method.max_iterations or (3000 if has_feedback(plan.flat) else 500)
    return Controls(method.search, max(tolerance, floor), most)


def _tables(
    method: "ValueIteration",
    stage: Stage,
    local: Local,
    start: Start,
    guess: Solution | None,
    valid: Array,
) -> tuple[Answer, Clearing | None, Array | None]:
    """The agent's solution, the market that goes with it, and the spline behind that market."""
    plan, flat, clearing, behind = stage.plan, stage.flat, None, None
    controls = _controls(method, plan, stage.dtype)
    if has_feedback(flat):
        if plan.cubic and not plan.listed:
            return *equilibrium_tables(plan, controls, (stage.space, start, valid)), None
        # A market that moves in steps may never settle, so it comes from the spline's solution.
        outside = dict(zip(plan.outside, stage.space.outside_grids, strict=True))
        own = {e: resample(stage.space.points[e], len(outside[e])) for e in plan.own}
        shocks = (flat.n_y + flat.exogenous.continuous).tolist()
        few = Given(own | dict(zip(shocks, stage.space.shock_grids, strict=True)), outside)
        spline = make_plan(flat, few, replace(method, interpolation="cubic"), plan.chain_sizes)
        smooth = Stage(spline, stage.space._replace(points=own))
        inputs = smooth.space, spline_start(smooth, local, start, guess), valid
        first, clearing = equilibrium_tables(spline, controls, inputs)
        clearing = clearing._replace(change=jnp.maximum(clearing.change, first.error))
        behind = jax.lax.stop_gradient(jnp.hstack([first.value.reshape(-1, 1), first.policy.free]))
    elif flat.given:
        clearing = price_tables(plan, controls, (stage.space, start, valid))
    if clearing is not None:
        stage = with_market(stage, clearing.market)
    return agent_tables(plan, controls, (stage.space, start, valid)), clearing, behind


def _make_rule(
    stage: Stage, given: Given, answer: Answer, value: Array, spline: Array | None
) -> GridRule:
    plan, flat, space, policy = stage.plan, stage.flat, stage.space, answer.policy
    listed = jax.vmap(stage.listed)(policy.option)
    parts = [*(listed[e] for e in plan.listed), *policy.free.T, value.ravel()]
    parts += list(policy.multipliers.T[: flat.constraints.size])
    table = jnp.stack(parts, axis=-1).reshape(*plan.row_shape, *plan.shape(plan.own), -1)
    ahead, outlook = None, stage.outlook()
    if branches(plan) > 1 or solves_afresh(plan):
        ahead = stage.fit(outlook.ahead(answer.value))
        ahead = ahead.reshape(*plan.row_shape, *plan.shape(plan.indexed), *ahead.shape[1:])

    grids = space.points | dict(zip(plan.outside, space.outside_grids, strict=True))
    shocks = (flat.n_y + flat.exogenous.continuous).tolist()
    grids |= dict(zip(shocks, space.shock_grids, strict=True))
    ends: list[list[Any]] = []
    for entry in axis_indices(flat).tolist():
        if entry in entries(flat, flat.exogenous.chain_names):
            ends.append([-jnp.inf, jnp.inf])
            continue
        low, high = grids[entry][0], grids[entry][-1]
        margin = _SHOCK_MARGIN if entry in shocks and entry not in given.own else 4 * stage.eps
        reach = margin * (high - low) + 4 * stage.eps * jnp.maximum(jnp.abs(low), jnp.abs(high))
        ends.append([low - reach, high + reach])
    low, high = jnp.array(ends, float).reshape(-1, 2).T
    discounted = outlook.discount is not None
    space = space._replace(setting=None)  # type: ignore[arg-type]
    return GridRule(plan, space, table, ahead, (low, high), spline, discounted)


def _refuse_too_large(plan: Plan, dtype: Any) -> None:
    """Count what is alive at once: the value's copies, the band's rewards, the tables."""
    nodes = math.prod(plan.chain_sizes + plan.shock_sizes)
    numbers = 12 + 3 * (len(plan.listed) + len(plan.free) + plan.flat.constraints.size)
    numbers += 5 + 6 * len(plan.gridded[1:]) if is_large(plan) else 0
    numbers += (2 ** (len(plan.interpolated) + 1) + 12 * len(plan.interpolated)) * bool(
        plan.interpolated
    )
    size = jnp.dtype(dtype).itemsize * (numbers * plan.states + 3 * nodes**2)
    shape = " × ".join(map(str, plan.row_shape + plan.shape(plan.own)))
    advice = "Use fewer points or `shock_nodes`, with interpolation, or Projection or PEA."
    what = f"A grid of {shape} = {plan.states:,} states"
    refuse_too_large(what, size, advice)
    if max(plan.states * 2 ** len(plan.interpolated), plan.options) >= 2**31:
        raise ModelError(f"{what}, with {plan.options:,} choices at each, is too large. {advice}")
