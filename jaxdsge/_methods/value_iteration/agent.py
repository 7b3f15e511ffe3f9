"""Solving the agent's problem on a `Stage`, by whichever algorithm suits it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdsge.kernels import _search

from .coarse import coarse_start
from .finite import Finite, solve_finite
from .interpolated import Iterate, Policy, first_iterate, solve_interpolated
from .limits import edge_codes, price_constraints
from .plan import Plan
from .recursion import Outlook, Start, when
from .stage import Stage

# `search="auto"` searches in full up to this many plain rewards a sweep.
_SMALL = 2**23
# A line with fewer points is searched in full sooner than by halving.
_LONG_LINE = 256


class Controls(NamedTuple):
    """The method's options, with the defaults filled in."""

    search: str
    tolerance: float
    max_iterations: ArrayLike


class Answer(NamedTuple):
    """The value (rows, own), less its `Outlook.level`, and the policy and edge codes by state.

    `monotone` says whether the monotone search stood to the end, and `sweeps` counts the
    searches over all states.
    """

    value: Array
    policy: Policy
    edges: Array
    error: Array
    iterations: Array
    sweeps: Array
    monotone: Array


def is_large(plan: Plan) -> bool:
    """Whether a full search at every sweep would be slow."""
    return plan.states * plan.options * plan.cost > _SMALL


def takes_shortcut(plan: Plan, search: str) -> bool:
    """Whether to try the monotone search, if no choice affects the discount."""
    if plan.interpolated or not plan.indexed or search == "full":
        return False
    long = plan.shape(plan.indexed)[-1] >= (_LONG_LINE // 4 if plan.free else _LONG_LINE)
    return search == "monotone" or (is_large(plan) and long)


def solve_agent(stage: Stage, start: Start, controls: Controls) -> Answer:
    """Solve with the market as given."""
    if not stage.plan.interpolated:
        return _on_grid(stage, start, controls)
    found = solve_interpolated(
        stage, start, tolerance=controls.tolerance, max_iterations=controls.max_iterations
    )
    return answer_of(stage, found)


def answer_of(stage: Stage, found: Iterate) -> Answer:
    """Add the multipliers of gridded choices, and mark the edges."""
    policy, held = found.policy, None
    if stage.plan.gridded and stage.flat.constraints.size:
        multipliers, held = price_constraints(stage, stage.outlook(), found.value, policy)
        policy = policy._replace(multipliers=multipliers)
    edges, count = edge_codes(stage, policy, held), found.iterations
    return Answer(found.value, policy, edges, found.error, count, count, jnp.array(False))


def _finite(stage: Stage, outlook: Outlook) -> Finite:
    plan = stage.plan

    @jax.jit
    def payoff(state: Array, option: Array) -> tuple[Array, Array | None]:
        result = stage.within_period(state, option)[0]
        if outlook.discount is not None:
            return result.reward, None
        usable = jnp.isfinite(result.discount)
        return jnp.where(usable, result.reward, -jnp.inf), jnp.where(usable, result.discount, 0.0)

    shape, strides = plan.shape(plan.listed), [1]
    for size in shape[:0:-1]:
        strides.append(strides[-1] * size)
    run = shape[-1] if plan.indexed else 1
    others = tuple(
        s for s, e in zip(strides[1:], plan.listed[-2::-1], strict=True) if e in plan.gridded
    )
    return Finite(
        payoff, stage.target, outlook, plan.table, plan.options, run, others, plan.cost, plan.mesh
    )


def _on_grid(stage: Stage, start: Start, controls: Controls) -> Answer:
    plan, outlook = stage.plan, stage.outlook()
    problem, cold = _finite(stage, outlook), jnp.array(True)
    value, index = start.value, jnp.zeros(plan.states, jnp.int32)
    monotone = takes_shortcut(plan, controls.search) and outlook.discount is not None
    if is_large(plan) and problem.run >= _LONG_LINE and outlook.discount is not None:
        cold = start.resumed
        value, index = when(~cold, lambda _: coarse_start(problem, stage.dtype), (value, index))
    found = solve_finite(
        problem,
        value,
        index,
        cold=cold,
        climb=monotone or is_large(plan),
        monotone=monotone,
        trusted=controls.search == "monotone",
        tolerance=controls.tolerance,
        max_iterations=controls.max_iterations,
    )

    def details(state: Array) -> Policy:
        result, best = stage.within_period(state, found.index[state])
        return blank._replace(
            free=best.x, multipliers=best.multipliers, discount=result.discount, ok=best.ok
        )

    blank = Policy(*(field[0] for field in first_iterate(stage, start).policy))
    policy = _search.in_tiles(details, plan.states, _search.tile_size(plan.cost), plan.mesh)
    worth = jnp.where(found.feasible, found.value.ravel(), -jnp.inf)
    policy = policy._replace(option=found.index, worth=worth)
    answer = answer_of(stage, Iterate(found.value, policy, found.error, found.iterations))
    return answer._replace(sweeps=found.sweeps, monotone=found.monotone)
