"""The ways in which the stationary equilibrium of households with any states can fail."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._checks import Check
from ..._compile import brief_stage
from ..._declare.general_household import GeneralHousehold
from ..._errors import ModelError, Status, concrete, listing
from ..._pytree import narrow
from ..._types import Floats
from . import equilibrium_checks, invariant
from .equilibrium import Solved, System
from .equilibrium_checks import MOST_AT_EDGE
from .general import expectations
from .general.block import Faults, GeneralBlock
from .general.convergence import least_discount
from .general.search import case_of

_MOST_INFEASIBLE = 1e-7  # the share that may have no feasible choice
_LEAST_LOAN = 1e-6  # in its effect on the reward, below which it is the search's error
_SAME = 1e-5  # two distributions that differ by less, in sum
_OVERFLOW = (
    " A recursion must discount the future. It may also overflow where nothing is left to consume, "
    "so keep any borrowing limit above the natural one."
)
IMPROPER = (
    "`exits`, or the transition of a chain that reads the household's own lags, is not a "
    "probability at the choices made. Constrain those choices, or bound the function."
)


class _Obstacles(NamedTuple):
    """The `faults` of all households, and the share that is `stranded` without a feasible choice.

    `worst` names the state that holds the most of those.
    """

    faults: Faults
    stranded: Array
    worst: dict[str, Array]
    ends: dict[str, Array]


def check_newborns(flat: GeneralHousehold, grid: Mapping[str, Floats]) -> None:
    """Refuse newcomers whose states are known to lie off their grids."""
    for name in flat.continuous if flat.has_newborns else ():
        given, points = flat._household._newborn.get(name, 0.0), concrete(grid.get(name))
        if isinstance(given, int | float) and points is not None and points.ndim:
            margin = 1e-9 * np.abs(points).max()
            if not points[0] - margin <= given <= points[-1] + margin:
                raise ModelError(
                    f"Newcomers arrive with lag.{name} = {given:.6g}, outside its grid, which runs "
                    f"from {points[0]:.6g} to {points[-1]:.6g}. Give the household "
                    f'newborn={{"{name}": ...}}, or widen the grid.'
                )


def general_checks(system: System, solved: Solved, mass: Array) -> tuple[list[Check], Array]:
    """The checks of an equilibrium whose households have this `mass`, and the share at the top."""
    solved, mass = lax.stop_gradient((solved, mass))
    return brief_stage(_checks, system, solved, mass, _is_unique(solved))


def _is_unique(solved: Solved) -> Array:
    """Whether households who start spread evenly settle where the others did."""
    households = narrow(GeneralBlock, solved.households)
    if households.flat.ages or households.flat.turnover or not households.flat.states:
        return jnp.array(True)
    motion, inflow = invariant.histogram_system(households, solved.date, solved.step)
    even = jnp.broadcast_to(inflow[:, :1], inflow.shape) / inflow.shape[1]
    # A tenth of the way is enough to tell, and quicker to undo.
    start = solved.end_mass + 0.1 * (even - solved.end_mass)
    # With these types it is the stage that the search has compiled.
    other, _ = invariant.histogram(motion, inflow, start, 1e-11)
    return jnp.abs(other - solved.end_mass).sum() < _SAME


def _checks(
    system: System, solved: Solved, mass: Array, unique: Array
) -> tuple[list[Check], Array]:
    households, date, policy = (
        narrow(GeneralBlock, solved.households),
        solved.date,
        solved.step.policy,
    )
    flat, search, details = households.flat, solved.search, policy.details
    risks = jax.vmap(flat.risk, (None, 0))(date, flat.all_ages)
    decided, settled = search.supply.memory.decisions.ok, search.supply.ok
    shares = jnp.where(settled, mass / (mass.sum() + 1e-300), 0.0)
    faults = jax.tree.map(lambda x: jnp.tensordot(shares, x, mass.ndim), details.faults)
    lost = households.stranded(date, policy, shares)
    *age, e, point = jnp.unravel_index(jnp.argmax(lost), lost.shape)
    chain = e * flat.n_own + point // (len(households.grid) // flat.n_own)
    worst = {f"lag.{n}": x for n, x in zip(flat.states, households.grid[point], strict=True)}
    worst |= flat.named_shocks(risks.values[age[0] if age else 0, chain])[0]
    worst |= {"age": age[0]} if age else {}
    found = _Obstacles(faults, lost.sum(), worst, households.ends)
    at_prices = partial(equilibrium_checks.check_at_prices, system, solved)
    obstacles = partial(_explain_obstacles, flat)
    feasible, anywhere = ~(found.stranded > _MOST_INFEASIBLE), policy.feasible.any()
    points = (*households.grids, *households.lists)
    newborn = flat.newborn(date)
    improper = jnp.where(settled, faults.improper, details.faults.improper.mean())
    unplaced = households.off_grid(newborn) & flat.has_newborns
    checks = [
        equilibrium_checks.input_check(system, solved, risks.valid, search.ok & settled & feasible),
        Check(
            jnp.array([(jnp.diff(x) > 0).all() for x in points], bool).all(),
            Status.BAD_INPUT,
            "Each grid must be finite and strictly increasing.",
        ),
        Check(
            flat.tastes.valid(date.params),
            Status.BAD_INPUT,
            f"The scale {listing(flat.tastes.parameters)} must be finite and not negative.",
        ),
        Check(
            ~unplaced.any(),
            Status.BAD_INPUT,
            partial(_explain_newborns, flat),
            newborn=newborn,
            unplaced=unplaced,
        ),
        equilibrium_checks.chain_check(flat, risks.unique[0]),
        equilibrium_checks.discount_check(flat, least_discount(policy)),
        equilibrium_checks.guess_check(system, solved),
        *_schedule_checks(system, solved),
        at_prices(
            anywhere,
            Status.INFEASIBLE,
            lambda: (
                "No state has a feasible choice: the reward is NaN or -inf, or a constraint fails, "
                "at every choice tried. Check them at the guesses in `choices`."
                + " `recursion` must be finite there too."
                * bool(flat.recursion)
            ),
        ),
        Check(~(improper > MOST_AT_EDGE), Status.BAD_INPUT, IMPROPER),
        at_prices(
            settled | ~decided | (not flat.counted),
            Status.DIVERGED,
            lambda: (
                "The population grows without bound: entrants keep arriving, and some never "
                "leave. Check `exits`, or whatever should make leaving worth while."
            ),
        ),
        equilibrium_checks.markets_check(system, solved, mass, partial(_explain_gaps, flat), found),
        at_prices(
            ~(flat.entrants(date) < 0),
            Status.MARKETS_DO_NOT_CLEAR,
            "The mass of entrants is negative, {entrants:.6g}, so this is no equilibrium.".format,
            entrants=flat.entrants(date),
        ),
        at_prices(feasible, Status.INFEASIBLE, obstacles, found=found),
        at_prices(
            ~(faults.held > MOST_AT_EDGE).any(), Status.GRID_TOO_SHORT, obstacles, found=found
        ),
        at_prices(
            ~decided | (settled & unique),
            Status.DISTRIBUTION_NOT_UNIQUE,
            lambda: (
                "There is no single stationary distribution: households in some states never reach "
                "the others, so it depends on where they start. Add risk that moves them, or "
                "`exits` or `ages`."
            ),
        ),
        at_prices(
            search.ok & settled & ~(faults.unsolved > MOST_AT_EDGE),
            Status.NOT_CONVERGED,
            lambda: (
                "The household's problem could not be solved. Check that `period` is finite near "
                "the guesses and has a maximum, and write each bound on a choice as a constraint."
                + _OVERFLOW
                * bool(flat.recursion)
            ),
        ),
        equilibrium_checks.freedom_check(system, solved),
    ]
    if flat.ages and flat.schedules:
        checks.append(_last_loan_check(households, solved, shares))
    return checks, faults.held[1].sum()


def _schedule_checks(system: System, solved: Solved) -> list[Check]:
    flat, policy = narrow(GeneralBlock, solved.households).flat, solved.step.policy
    if not flat.schedules:
        return []
    at_prices, names = (
        partial(equilibrium_checks.check_at_prices, system, solved),
        listing(map(repr, flat.prices)),
    )
    value, *inside = expectations.layers(flat, policy.backward_variable)
    finite = jnp.isfinite(jnp.array(inside[flat.n_recursion :])).all() | ~jnp.isfinite(value).all()
    return [
        at_prices(
            finite,
            Status.BAD_INPUT,
            lambda: (
                f"What stands inside E in the schedule {names} is NaN or infinite at some state. "
                "Look for a division by a debt of zero, and guard the divisor with jnp.where."
            ),
        ),
        at_prices(
            policy.converged.all(),
            Status.NOT_CONVERGED,
            lambda: (
                f"The schedule {names} cycles and never settles. On a grid there may be no "
                "equilibrium in pure strategies. Add taste shocks with jd.Discrete(..., scale=), "
                "to the default and to the debt, or raise their scales."
            ),
        ),
    ]


def _last_loan_check(households: GeneralBlock, solved: Solved, mass: Array) -> Check:
    """A doubt if the oldest gain from a higher price, as the seller of a bond does."""
    flat, policy = households.flat, jax.tree.map(lambda x: x[-1], solved.step.policy)
    now = households.situation(solved.date, flat.all_ages[-1])
    objective = households.objective(now, solved.expected[-1])
    lifted = policy.details.faults.lifted.ravel() > 0

    def sells(programme: Array, h: Array, prices: dict[str, Array]) -> Array:
        agent = objective.agent(case_of(objective, households.grid, lifted, programme))
        reward, slopes = jax.value_and_grad(partial(flat.reward_at_prices, h, agent))(prices)
        gains = jnp.array([slopes[name] * prices[name] for name in flat.prices])
        return (gains > _LEAST_LOAN * (1 + jnp.abs(reward))).any()

    weights = (policy.share * mass[-1]).ravel()
    h = policy.start.within.reshape(len(weights), flat.within.size)
    prices = {name: policy.variables[name].ravel() for name in flat.prices}
    selling = jax.vmap(sells)(jnp.arange(len(weights), dtype=jnp.int32), h, prices)
    share = (weights * selling).sum() / (weights.sum() + 1e-300)
    message = (
        "A share {share:.3g} of the oldest seem to borrow at a schedule's price, and they never "
        "repay. Forbid debt at the last age by a constraint, or set its price to zero there."
    )
    return Check(~(share > MOST_AT_EDGE), None, message, share=share)


def _explain_newborns(flat: GeneralHousehold, newborn: np.ndarray, unplaced: np.ndarray) -> str:
    i = int(np.argmax(unplaced))
    return (
        f"Newcomers arrive with lag.{flat.states[i]} = {newborn[i]:.6g}, outside its grid. Change "
        "`newborn`, or widen the grid."
    )


def _explain_gaps(flat: GeneralHousehold, found: _Obstacles) -> str:
    jumps = "A schedule can jump as prices change, and larger taste shocks may smooth it."
    return _explain_obstacles(flat, found) or (jumps if flat.schedules else "")


def _explain_obstacles(flat: GeneralHousehold, found: _Obstacles) -> str:
    if found.stranded > _MOST_INFEASIBLE:
        where = [f"{name} = {x:.6g}" for name, x in found.worst.items() if not np.ndim(x)]
        return (
            f"A share {found.stranded:.3g} of households has no feasible choice, most of them at "
            f"{listing(where) or 'the only state'}. Check the income and the constraints there, "
            "and that the states can stay on their grids."
        )
    held = found.faults.held
    if not (held > MOST_AT_EDGE).any():
        return ""
    end, axis = np.unravel_index(np.argmax(held), held.shape)
    name = flat.continuous[axis]
    edge = f"the {'top' if end else 'start'} of the grid for {name!r}, {found.ends[name][end]:.6g}"
    advice = "Raise the grid's upper end." if end else "Lower it, or make that limit a constraint."
    return f"A share {held[end, axis]:.3g} of households is held back by {edge}. {advice}"
