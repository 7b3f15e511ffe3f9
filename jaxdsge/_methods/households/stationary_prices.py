"""Solve a few equations of which some are costly: cheap(u) = 0 and demand(u) = supply(u).

Only `supply` needs the households solved. Each step replaces it by a linear model and solves the
rest exactly, so the costly evaluations are spent on the one thing that is not known. The model
starts from finite differences and learns by Broyden's update. One loop does everything, so that
the households are compiled once.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _iteration, _newton, _trees

from ..._compile import brief_stage
from .invariant import zeros_like_result

Memory = TypeVar("Memory")

# The homotopy's death rates, and the gap at which it moves from one to the next.
_DEATH_RATES, _HOMOTOPY_TOLERANCE = np.array([0.0, 0.04, 2e-3, 1e-4, 5e-6, 0.0]), 3e-3
_SHORTEST_STEP = 1e-5
# A search gives up sooner if so small a relative change of prices leaves households no choice.
_NEAR_EDGE, _SHORTEST_AT_EDGE = 1e-2, 1e-3
# The homotopy gives up if so many steps leave them no choice before the cheap equations ever hold.
_MOST_REFUSALS = 12
_LONGEST_MOVE = 1e6  # of a price, over its size. A longer one divides by noise in flat supply.
_SHORT_STEP = 0.1  # which may lead even to prices at which wealth piles up
# Of the gaps, in a step that mends the cheap equations.
_MOST_GROWTH, _MOST_GROWTH_IN_HOMOTOPY = 1e3, 1
NEGLIGIBLE = 1e-8  # an aggregate this small gives no scale
# The shares of the promised gain below which a step is rejected, or the Jacobian differenced anew.
_LEAST_GAIN, _POOR_GAIN = 1e-3, 0.4
# Factors on a step's length: accepted; rejected under Broyden's Jacobian, or under differences.
_GROW, _SHRINK, _SHRINK_IF_DIFFERENCED = 3, 0.7, 0.35
# Supply jumps if its change across a bracket has not halved while that became so much narrower.
_NARROWING = 30


class Supply(NamedTuple, Generic[Memory]):
    """The households' answer to some prices.

    Attributes:
        amounts, sizes: (k,), what they supply, and what a gap in each is measured against.
        idle: (k,), whether nobody supplies any.
        assets: their mean wealth.
        ok: whether their problem was solved.
        saturated: whether wealth piles up at the top of the grid, where it ignores prices.
        memory: the solution, from which the next evaluation starts.
    """

    amounts: Array
    sizes: Array
    idle: Array
    assets: Array
    ok: Array
    saturated: Array
    memory: Memory


class Markets(NamedTuple):
    """The equations in the unknowns u (n,).

    Attributes:
        cheap: u -> at least n - k residuals.
        demand: u -> (k,).
        supply: (u, last Supply, death rate, newborns' wealth, accuracy, afresh) -> Supply. Where
            supply is almost vertical or flat, a homotopy through perpetual youth tames it: each
            period a share of households dies and is replaced, and that share then shrinks to zero.
        adopt: (u, Supply) -> u with first guesses for the aggregates that have none.
        reads: the entries of u that `supply` reads.
        can_die: whether a death rate has any effect.
        noise: the relative size of jumps or noise in supply.
        remembers: whether supply may depend on the last one. If so, it is found `afresh` once
            markets clear, and at all later prices if that moves it by more than the noise.
    """

    cheap: Callable[[Array], Array]
    demand: Callable[[Array], Array]
    supply: Callable[..., Supply]
    adopt: Callable[[Array, Supply], Array]
    reads: np.ndarray
    can_die: bool
    noise: float
    remembers: bool = False


class Cleared(NamedTuple):
    """Where the search ended, and the households there.

    `gaps` (k,) and `residuals` are relative. `condition` (n,) is huge for an unknown left free.
    `jump` (k,) is zero, unless the search ended because supply jumps past demand by so much.
    """

    u: Array
    supply: Supply
    ok: Array
    gaps: Array
    residuals: Array
    condition: Array
    evaluations: Array
    jump: Array


class _Model(NamedTuple):
    """Supply as `amounts` + `jacobian` (u - `base`), around the best point so far.

    Attributes:
        column: of the Jacobian, that the next evaluation differences. Past the last if none.
        differenced: whether the Jacobian is from differences at `base`.
        length: the share of every error that the next step is to remove.
        rejections: of steps from `base`.
        balanced: whether the cheap equations hold at `base`.
    """

    base: Array
    amounts: Array
    sizes: Array
    jacobian: Array
    column: Array
    differenced: Array
    length: Array
    rejections: Array
    balanced: Array


class _Bracket(NamedTuple):
    """The last prices (n_read,) at which the gaps had the other sign than at the base.

    `change` (k,) is the relative step in supply from the base to there. When that last halved it
    had the size `first_change`, and the bracket the width `first_width`.
    """

    beyond: Array
    change: Array
    first_change: Array
    first_width: Array

    @classmethod
    def none(cls, k: int, n_read: int) -> "_Bracket":
        return cls(jnp.full(n_read, jnp.inf), jnp.zeros(k), jnp.array(np.inf), jnp.zeros(()))


class _State(NamedTuple):
    """The search, before it evaluates supply at `point`.

    Attributes:
        homotopy: the index of the death rate. Zero until the plain search has failed.
        refusals: its steps so far that count towards `_MOST_REFUSALS`.
        fresh: whether `point` is the first at this death rate.
        closing: whether it is the last: `base` again, so that the households there are at hand.
        confirmed: whether supply has been found `afresh` at prices that cleared the markets.
    """

    point: Array
    last: Supply
    model: _Model
    bracket: _Bracket
    jump: Array
    homotopy: Array
    refusals: Array
    newborn_wealth: Array
    fresh: Array
    closing: Array
    afresh: Array
    confirmed: Array
    gap: Array
    residuals: Array
    condition: Array
    ok: Array
    done: Array


def clear(
    markets: Markets, u0: Array, blank: Supply, tolerance: float, max_iterations: int
) -> Cleared:
    """Search from `u0`. `blank` is a `Supply` that the first evaluation may start from."""
    k, n_read, no = len(blank.amounts), len(markets.reads), jnp.array(False)
    n_cheap, unit = jax.eval_shape(markets.cheap, u0).size, jnp.where(u0 == 0, 1.0, jnp.abs(u0))
    # Supply is found more accurately than markets must clear, and differenced well above its error.
    accuracy = min(max(1e-3 * tolerance, 1e-12), 1e-10)
    difference = max(1e6 * accuracy, markets.noise)

    def evaluate(s: _State) -> Supply:
        death_rate = jnp.asarray(_DEATH_RATES)[s.homotopy]
        return markets.supply(s.point, s.last, death_rate, s.newborn_wealth, accuracy, s.afresh)

    def advance(s: _State, new: Supply, count: Array) -> _State:
        mortal = (s.homotopy > 0) & (s.homotopy < len(_DEATH_RATES) - 1)
        trial = (s.model.column >= n_read) & ~s.closing
        adopted = jnp.where(count == 0, markets.adopt(s.point, new), s.point)
        model, ok, accepted, gap = _learn(markets, s, new, adopted, trial, unit)
        goal = jnp.where(mortal, _HOMOTOPY_TOLERANCE, tolerance)
        goal = jnp.where(model.rejections > 1, max(tolerance, markets.noise), goal)
        solved = trial & model.balanced & (ok | ~accepted) & (gap <= goal)
        bracket, jumps = _narrow(markets, s, new, model.base, ok & ~s.closing, accepted, unit)
        jumps &= (gap > markets.noise) & ~solved

        def step() -> tuple[Array, Array, Array, Array]:
            length, found = _propose(markets, model, unit)
            return found.x, length, found.residuals, found.condition

        def nudge() -> tuple[Array, Array, Array, Array]:
            size = difference * _scale(model.base, unit)
            which = jnp.asarray(np.append(markets.reads, -1))[model.column] == jnp.arange(len(u0))
            return model.base + jnp.where(which, size, 0.0), model.length, s.residuals, s.condition

        may_restart = (s.homotopy == 0) & markets.can_die
        broken = s.fresh & (~ok | (new.saturated & may_restart))
        stepping = (model.column >= n_read) & ~solved & ~broken & ~jumps & ~s.closing
        point, length, residuals, condition = lax.cond(stepping, step, nudge)
        near = (jnp.abs(s.point - model.base) < _NEAR_EDGE * _scale(model.base, unit)).all()
        at_edge = trial & ~ok & near
        shortest = jnp.where(at_edge, _SHORTEST_AT_EDGE, _SHORTEST_STEP)
        refusals = s.refusals + (mortal & trial & ~ok & ~model.balanced)
        stuck = broken | (stepping & model.differenced & (length < shortest))
        stuck |= refusals == _MOST_REFUSALS

        restart, relax = stuck & may_restart & ~s.closing, solved & mortal
        confirm = solved & ~mortal & ~s.confirmed & markets.remembers
        fresh = restart | relax | confirm
        ending = ~fresh & (solved | stuck | jumps | (count + 1 >= max_iterations))
        # The households just beyond an edge show what it is.
        model = model._replace(base=jnp.where(ending & stuck & at_edge, s.point, model.base))
        return _State(
            point=jnp.where(
                restart, u0, jnp.where(relax | confirm | ending | (length == 0), model.base, point)
            ),
            last=new,
            model=model._replace(
                column=jnp.where(fresh | ending, n_read, model.column),
                length=length,
                balanced=model.balanced & ~restart,
            ),
            bracket=bracket,
            jump=jnp.where(jumps, bracket.change, s.jump),
            homotopy=jnp.where(ending, len(_DEATH_RATES) - 1, s.homotopy + (restart | relax)),
            refusals=refusals,
            newborn_wealth=jnp.where(relax, new.assets, s.newborn_wealth),
            fresh=fresh,
            closing=ending,
            afresh=confirm | (s.afresh & ~(s.fresh & (gap <= markets.noise))),
            confirmed=s.confirmed | confirm,
            gap=gap,
            residuals=residuals,
            condition=condition,
            ok=s.ok | (ending & solved),
            done=s.closing | (ending & accepted & ~mortal),
        )

    model = _Model(
        base=u0,
        amounts=blank.amounts,
        sizes=jnp.ones(k),
        jacobian=jnp.zeros((k, n_read)),
        column=jnp.int32(n_read),
        differenced=no,
        length=jnp.ones(()),
        rejections=jnp.int32(0),
        balanced=no,
    )
    s = _State(
        point=u0,
        last=blank,
        model=model,
        bracket=_Bracket.none(k, n_read),
        jump=jnp.zeros(k),
        homotopy=jnp.int32(0),
        refusals=jnp.int32(0),
        newborn_wealth=blank.assets,
        fresh=~no,
        closing=no,
        afresh=no,
        confirmed=no,
        gap=jnp.zeros(()),
        residuals=jnp.zeros(n_cheap + k),
        condition=jnp.zeros(len(u0)),
        ok=no,
        done=no,
    )
    if n_read:
        s, count = _iteration.iterate(
            lambda s, count: brief_stage(advance, s, evaluate(s), count),
            s,
            lambda s: ~s.done,
            max_iterations + len(_DEATH_RATES),
            error=lambda s: s.gap,
        )
    else:
        s, count = _without_feedback(markets, s, evaluate(s), unit), jnp.int32(1)
    gaps = (markets.demand(s.model.base) - s.last.amounts) / s.last.sizes
    residuals = s.residuals[:n_cheap]
    return Cleared(s.model.base, s.last, s.ok, gaps, residuals, s.condition, count, s.jump)


def _scale(u: Array, unit: Array) -> Array:
    return jnp.maximum(jnp.abs(u), 0.1 * unit)


def _learn(
    markets: Markets, s: _State, new: Supply, adopted: Array, trial: Array, unit: Array
) -> tuple[_Model, Array, Array, Array]:
    """The model, given the `new` supply at `s.point`, which is a `trial` step or a difference.

    The other results are whether that supply is usable, whether the point (as `adopted`) is the new
    base, and the largest relative gap at the base.
    """
    old, reads = s.model, markets.reads
    old_gaps = (markets.demand(old.base) - old.amounts) / old.sizes
    gaps = markets.demand(adopted) - new.amounts
    ok = new.ok & jnp.isfinite(gaps).all()
    ratio = jnp.linalg.norm(gaps / old.sizes) / jnp.linalg.norm(old_gaps)
    # Until the cheap equations hold, gaps may grow.
    most = jnp.where(s.homotopy > 0, _MOST_GROWTH_IN_HOMOTOPY, _MOST_GROWTH)
    bounded = jnp.linalg.norm(gaps / old.sizes) <= most * jnp.maximum(jnp.linalg.norm(old_gaps), 1)
    plausible = (~new.saturated & bounded) | (old.length < _SHORT_STEP)
    closer = jnp.where(old.balanced, ratio < 1 - _LEAST_GAIN * old.length, plausible)
    # A market that the homotopy has opened must not shut again, since its supply is then flat.
    shut = (s.homotopy > 0) & (new.idle & (jnp.abs(old.amounts) > NEGLIGIBLE)).any()
    closer &= ~shut | (old.length < _SHORT_STEP**2)
    accepted = trial & (s.fresh | (ok & closer & (old.length > 0)))
    rejected, differencing = trial & ~accepted, old.column < len(reads)

    scale, moved = _scale(old.base, unit)[reads], (s.point - old.base)[reads]
    along = moved / scale**2 / ((moved / scale) @ (moved / scale))
    # A difference replaces its column, so that rounding leaves nothing of a huge earlier one.
    kept = jnp.where(jnp.arange(len(reads)) == old.column, 0.0, old.jacobian)
    updated = kept + jnp.outer(new.amounts - old.amounts - kept @ moved, along)
    learnable = ~old.differenced & ~shut & (bounded | (s.homotopy == 0))
    informative = ok & jnp.isfinite(along).all() & (differencing | accepted | learnable)

    rejections = jnp.where(accepted, 0, old.rejections + rejected)
    slow = s.fresh | (old.balanced & (ratio > 1 - _POOR_GAIN * old.length))
    misled = rejected & ~old.differenced & ((rejections > 1) | (old.length == 0))
    refresh = (accepted & slow) | misled
    shrink = jnp.where(old.differenced, _SHRINK_IF_DIFFERENCED, _SHRINK)
    length = jnp.minimum(old.length * jnp.where(accepted, _GROW, jnp.where(rejected, shrink, 1)), 1)
    base, amounts, sizes, gaps = _trees.choose(
        accepted,
        (adopted, new.amounts, new.sizes, gaps / new.sizes),
        (old.base, old.amounts, old.sizes, old_gaps),
    )
    model = _Model(
        base=base,
        amounts=amounts,
        sizes=sizes,
        jacobian=jnp.where(informative & ~s.fresh, updated, old.jacobian),
        column=jnp.where(refresh, 0, old.column + differencing),
        differenced=refresh | (old.differenced & ~accepted),
        length=jnp.where(s.fresh | (refresh & (length == 0)), 1.0, length),
        rejections=rejections,
        balanced=old.balanced | (accepted & ~s.fresh & (old.length == 1)),
    )
    return model, ok, accepted, jnp.abs(gaps).max(initial=0.0)


def _narrow(
    markets: Markets,
    s: _State,
    new: Supply,
    base: Array,
    usable: Array,
    accepted: Array,
    unit: Array,
) -> tuple[_Bracket, Array]:
    """The bracket given the `new` supply, and whether supply jumps within it, beside `base`.

    Wealth that piles up is no jump: the homotopy may yet find its market's price.
    """
    old, last, reads = s.model, s.bracket, markets.reads
    before = (markets.demand(old.base) - old.amounts) / old.sizes
    after = (markets.demand(s.point) - new.amounts) / old.sizes
    void = s.fresh | new.saturated
    crossed = usable & ~void & old.balanced & (before @ after < 0)
    beyond = jnp.where(crossed, jnp.where(accepted, old.base, s.point)[reads], last.beyond)
    width = (jnp.abs(beyond - base[reads]) / _scale(base, unit)[reads]).max()
    change = jnp.where(crossed, (new.amounts - old.amounts) / old.sizes, last.change)
    size = jnp.linalg.norm(change)
    halved = crossed & (2 * size < last.first_change)
    first = _trees.choose(halved, (size, width), (last.first_change, last.first_width))
    bracket = _trees.choose(
        void, _Bracket.none(*old.jacobian.shape), _Bracket(beyond, change, *first)
    )
    narrow = width <= jnp.minimum(2 * markets.noise, bracket.first_width / _NARROWING)
    return bracket, crossed & narrow & (2 * size > jnp.linalg.norm(before))


def _propose(markets: Markets, model: _Model, unit: Array) -> tuple[Array, _newton.Search]:
    """A length, and the point at which that share of every error is gone, if supply were linear.

    The length is shorter than the model's if that has no such point, and zero if none has.
    """

    def errors(u: Array) -> Array:
        supply = model.amounts + model.jacobian @ (u - model.base)[markets.reads]
        return jnp.concatenate([markets.cheap(u), markets.demand(u) - supply])

    start = jnp.where(jnp.abs(model.base) < 1e-7 * unit, 0.0, model.base)
    at_base = errors(model.base)

    @jax.jit
    def attempt(length: Array) -> tuple[Array, _newton.Search]:
        left = jnp.where(length < 1, (1 - length) * at_base, 0.0)
        found = _newton.find_root(lambda u: errors(u) - left, start, attempts=4)
        move = (jnp.abs(found.x - model.base) / _scale(model.base, unit))[markets.reads]
        return length, found._replace(ok=found.ok & (move <= _LONGEST_MOVE).all())

    (length, found), _ = _iteration.iterate(
        lambda last, _: attempt(last[0] / 4),
        (4 * model.length, zeros_like_result(attempt, model.length)[1]),
        lambda last: ~last[1].ok & (last[0] > _SHORTEST_STEP),
        math.ceil(math.log(4 / _SHORTEST_STEP, 4)),
    )
    return jnp.where(found.ok, length, 0.0), found


def _without_feedback(markets: Markets, s: _State, supply: Supply, unit: Array) -> _State:
    """Where households read no unknown, their one `supply` is a model without error."""
    model = s.model._replace(base=markets.adopt(s.point, supply), amounts=supply.amounts)
    s = s._replace(last=supply, model=model, ok=supply.ok)
    if not len(model.base):
        return s
    length, found = brief_stage(_propose, markets, model, unit)
    return s._replace(
        model=model._replace(base=found.x),
        ok=supply.ok & (length == 1),
        residuals=found.residuals,
        condition=found.condition,
    )
