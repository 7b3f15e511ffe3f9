"""A large grid's start: the solution on a coarse one, which takes the hard steps cheaply."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._pytree import replace
from .conditions import Conditions
from .domain_search import ResumeState, Start, search_domain
from .iteration import Continuation
from .spaces import Space

# Below this many nodes, compiling a second solve costs more than several solves would save.
_LEAST_NODES = 40_000
# A kink takes several times as many steps, so there it pays from this many outcomes at all nodes.
_LEAST_KINKED_OUTCOMES = 250_000
_SHARE = 1 / 16  # of the nodes, that the coarse grid keeps
_MOST_ITERATIONS = 200  # on the coarse grid, which cost about as much as a solve without it
_STEP = 1e8  # so near the solution, the first step can be Newton's


def coarse_space(conditions: Conditions) -> Space | None:
    """The space to start on, if there is one that is worth a solve of its own."""
    nodes = conditions.space.size * conditions.regimes
    outcomes = nodes * conditions.regimes * len(conditions.draws.weights)
    if nodes < _LEAST_NODES and (conditions.flat.smooth or outcomes < _LEAST_KINKED_OUTCOMES):
        return None
    space = conditions.space.coarser(_SHARE)
    return space.with_fitters() if space.size <= 4 * _SHARE * conditions.space.size else None


def start_from(
    space: Space,
    conditions: Conditions,
    free: np.ndarray,
    start: Start,
    tolerance: Array,
    budget: Array,
) -> ResumeState:
    """Where `search_domain` stands once it has solved `conditions` in the coarser `space`.

    The result is not `warm`, and so is ignored, if that solve failed or had to shrink the box.
    """
    coarse, budget = replace(conditions, space=space), jnp.where(budget > 0, _MOST_ITERATIONS, 0)
    (box, attempt, *_), _ = search_domain(coarse, free, start, tolerance, budget, None)
    y = replace(coarse, box=box).at_nodes_of(conditions.space, attempt.solved.y)
    whole = ((box.low <= conditions.box.low) & (box.high >= conditions.box.high)).all()
    path = Continuation.towards(y, start.centre, jnp.full_like(start.pseudo_time_step, _STEP))
    return ResumeState.at(box, path, attempt.ok & whole, start.first)
