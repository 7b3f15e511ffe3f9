"""The rule of one household with any states, between the points of the grid and in a figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _indexing, _logit

from ...._declare.flat_household import Date
from ...._declare.layout import join
from ...._errors import unknown_name
from ...._solution import plots
from ..policies import Continuation, Policy
from . import search
from .block import GeneralBlock
from .objective import inside

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 0.999  # the share of households whom a figure's axis covers


def matching(names: Sequence[str], options: Array, given: Mapping[str, Array]) -> Array:
    """Which `options` (branches, names) agree with the choices `given`."""
    allowed = jnp.ones(len(options), bool)
    for name, values in zip(names, options.T, strict=False):
        allowed &= jnp.isclose(values, given[name]) if name in given else True
    return allowed


def choose(
    households: GeneralBlock,
    date: Date,
    tomorrow: Continuation,
    age: Array,
    chain: Array,
    lag: dict[str, Array],
    now: dict[str, Array],
) -> tuple[dict[str, Array], Array]:
    """A household's variables, and each branch's chance. They are NaN if nothing is feasible.

    It solves its own problem, from the choices at each corner of its cell.
    """
    flat, expected, within = households.flat, tomorrow.expected, tomorrow.start.within
    if flat.ages:
        expected, within = expected[jnp.minimum(age + 1, flat.ages - 1)], within[age]
    objective = households.objective(households.situation(date, age), expected)
    states = join(lag[name] for name in flat.states)
    e, own = jnp.divmod(chain, flat.n_own)
    cell = households.around(states[None], jnp.ones((1, flat.n_own)), jnp.zeros(1, jnp.int32))
    corners = within[:, e, cell.cell[own, 0] + np.array(cell.offsets)]

    branches, count = _indexing.arange(households.branches), corners.shape[1]
    cases = jax.vmap(lambda branch: objective.case(states, e, own, branch))
    starts = corners.reshape(len(branches) * count, flat.within.size)
    binding = jnp.zeros((len(starts), tomorrow.start.binding.shape[-1]), bool)
    fixed = lax.stop_gradient((objective, cases(jnp.repeat(branches, count)), starts))
    h, values, multipliers, _ = search.climb(*fixed, binding)[0]
    best = count * branches + values.reshape(-1, count).argmax(axis=1)
    feasible = values[best] > -jnp.inf
    safe = jnp.where(feasible, best, jnp.argmax(values)).astype(jnp.int32)
    multipliers, (values, _, flow) = search.follow(
        objective, cases(safe // count), h[safe], multipliers[safe]
    )
    variables = flow.variables | flat.slacks.unpack(multipliers[:, : flat.slacks.size])
    scales, allowed = households.scales(date), matching(flat.discrete, objective.options, now)
    free, given = (
        jnp.where(x, values, -jnp.inf).reshape(objective.stages)
        for x in (feasible, feasible & allowed)
    )
    value, forced = _logit.nested_logit(given, scales)
    joint = _logit.nested_logit(free, scales).probabilities.ravel() * allowed
    likely = joint.sum() > 1e-100
    joint = jnp.where(likely, joint / jnp.where(likely, joint.sum(), 1.0), forced.ravel())
    best, known = _logit.likeliest(given, scales), jnp.where(value > -jnp.inf, 1.0, jnp.nan)
    return {n: x[best] * known for n, x in variables.items()} | {"value": value}, joint * known


def prices(
    households: GeneralBlock,
    date: Date,
    expected: Array,
    age: Array,
    chain: Array,
    lag: dict[str, Array],
    now: dict[str, Array],
) -> dict[str, Array]:
    """The schedules at the choices in `now`. What is not given is at its first option or guess."""
    flat = households.flat
    if flat.ages:
        expected = expected[jnp.minimum(age + 1, flat.ages - 1)]
    objective = households.objective(households.situation(date, age), expected)
    states = join(lag.get(name, flat.guesses[name]) for name in flat.states)
    branch = matching(flat.discrete, objective.options, now).argmax().astype(jnp.int32)
    case = objective.case(states, *jnp.divmod(chain, flat.n_own), branch)
    chosen = {name: now.get(name, guess) for name, guess in flat.guesses.items()}
    case = case._replace(option=join(chosen[name] for name in flat.option_names))
    h, laws = flat.within.pack(chosen), flat._household._laws
    flow = flat.flow(h, objective.agent(case))
    moved = flow.variables | {name: now[name] for name in laws if name in now}
    x = inside(join(moved[name] for name in flat.continuous), *objective.edges)
    moves = flat.moves(date, age, moved, case.own)[0]
    agent = objective.informed(case, objective.read(x, case), moves)
    return flat.priced(h, agent, {name: moved[name] for name in laws})


def plot_rules(
    households: GeneralBlock,
    policy: Policy,
    people: Mapping[str, np.ndarray],
    names: Sequence[str],
    state: str | None,
) -> "Figure":
    """The means over options of `names`, along one state, with a line for each shock."""
    flat, axes = households.flat, households.axes
    if state is not None and state not in flat.states:
        raise unknown_name(state, flat.states, "state of a household:")
    axis = 1 + flat.states.index(state) if state else len(axes) - 1
    share = np.asarray(policy.share).reshape(-1, *axes)
    mass = people["mass"].reshape(share.shape).sum(axis=0)

    def quantile(along: int, level: float) -> int:
        totals = np.moveaxis(mass, along, 0).reshape(axes[along], -1).sum(axis=1).cumsum()
        return int(np.searchsorted(totals, level * totals[-1]))

    where: list[int | slice] = [slice(None), *(quantile(i, 0.5) for i in range(1, len(axes)))]
    where[axis] = slice(quantile(axis, _SHOWN) + 2)
    scalars = [name for name in flat.shocks.names if not flat.shapes[name]]
    across = f"lag_{flat.states[axis - 1]}" if axis else next(iter(scalars), "mass")
    figure, panels = plots.panels(names)
    for panel, name in zip(panels, names, strict=True):
        x, y = ((share * people[n].reshape(share.shape)).sum(axis=0) for n in (across, name))
        panel.plot(x[tuple(where)].T, y[tuple(where)].T)
        panel.set_xlabel(across.replace("lag_", "lag.", 1), parse_math=False)
    if axis:
        states = {n: people[n].reshape(-1, axes[0], np.prod(axes[1:]))[0, :, 0] for n in scalars}
        plots.label_states(figure, states)
    return figure
