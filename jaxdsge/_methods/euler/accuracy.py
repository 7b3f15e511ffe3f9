"""The error of a fitted rule between its nodes, and that which comes from beyond its box."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _iteration, _pseudo_transient as ptc, _quadrature, _trees

from ..._compile import stage
from ..._pytree import replace
from ..._solution.rule import State
from ..accuracy import Accuracy, complement_sides, linking_variables
from .conditions import Conditions, scale_of
from .domain_search import DomainSolution, simulated_states
from .iteration import iterate

_POINTS = 128  # simulated states at which the rule is tested
_BEYOND = 1.04  # where the edges are probed, in half-widths of the box from its middle
# An error at the edge matters only as far as expectations carry it inward. Below this it stays
# under 1% even if it is all carried, for a hundred periods.
_HARMLESS = 1e-4
_LABOURED = 100  # iterations. A search so long may have ended at a fixed point that repels
# The shocks' ranges in two further solves. In either alone, the change in the error from the tails
# may cancel the change in that from between the nodes.
_OTHER_WIDTHS = (0.8, 1.25)
# If one fails, this stands in. An error of order h⁴ is three times the change that it makes.
_SPARE_WIDTH, _SPARE_WEIGHT = 0.9, 3.0
# Of those solves, which start near their answers. The tolerance is relative to a variable's largest
# value, which may be 1e5 times its usual one, and what it leaves adds up over 1 / (1 - β) periods.
_ITERATIONS, _TOLERANCE = 12, 1e-10
_LEAST_SIZE = 1e-6  # of a variable's largest value; a smaller mean is that of rounding noise
# Of the rule that tests E across a kink: by the number of shocks, and in standard deviations.
_DENSE_NODES, _DENSE_REACH = {1: 301, 2: 41}, 5.0
_MOST_DENSE_OUTCOMES = 500_000  # at all the nodes, in a solve by that rule: about 100 MB


def measure_accuracy(conditions: Conditions, found: DomainSolution, centre: Array) -> Accuracy:
    """Test the rule ŷ that was `found`, over a simulation from `centre` (n_x,).

    One part of the error is T(ŷ) - ŷ, by one Newton step on the period's equations. That misses
    an error in the tails, however large, which reaches the centre through many periods'
    expectations. So if the rule is poor, there or at the edges of the shocks' ranges, or was hard
    to find, the model is solved again on other ranges, and the rules are compared. A kink or a jump
    inside E is tested in the same two ways, with many more nodes for the shocks.
    """
    attempt, y = found.attempt, found.attempt.solved.y
    flat, fitted, expected = conditions.flat, conditions.fit(y), conditions.expected(y)
    visited, solved = found.visited or simulated_states(conditions, fitted, centre), attempt.ok
    states = jax.tree.map(lambda x: x[:: len(x) // _POINTS][:_POINTS], visited)
    edges = _at_edges(conditions, states)
    both = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), states, edges)
    values, steps = conditions.defects(fitted, expected, both)
    size = jnp.maximum(jnp.abs(values[:_POINTS]).mean(axis=0), _LEAST_SIZE * scale_of(y))
    counted = _counted(conditions)

    def relative(change: Array, size: Array, counted: Array | np.ndarray = counted) -> Array:
        """A state at which the equations are undefined counts as wholly wrong."""
        share = jnp.fmin(jnp.abs(change) / size, 1.0)
        return jnp.where(counted, share.mean(axis=0), 0.0)

    def compare(carry: tuple[Array, Array], i: Array) -> tuple[Array, Array]:
        (error, missing), widths = carry, jnp.array([*_OTHER_WIDTHS, _SPARE_WIDTH], y.dtype)
        other, ok = _on_other_box(conditions, y, states, widths[i])
        change = (other - values[:_POINTS]) * jnp.where(i < len(_OTHER_WIDTHS), 1, _SPARE_WEIGHT)
        return jnp.maximum(error, relative(change, size) * ok), missing - ok

    def on_other_boxes(error: Array, at_edges: Array) -> Array:
        """If every solve fails, nothing shows that the error at the edges stays there."""
        wanted = len(_OTHER_WIDTHS)
        start = error, jnp.int32(wanted)
        (error, missing), _ = _iteration.iterate(compare, start, lambda c: c[1] > 0, wanted + 1)
        return jnp.where(missing == wanted, jnp.maximum(error, at_edges), error)

    error = relative(steps[:_POINTS], size)
    if len(flat.exogenous.continuous) and len(conditions.forward):
        at_edges = relative(steps[_POINTS:], jnp.maximum(size, jnp.abs(values[_POINTS:])))
        poor = jnp.maximum(at_edges, error).max() > _HARMLESS
        poor = solved & (poor | (attempt.iterations > _LABOURED))
        error = lax.cond(poor, lambda: stage(on_other_boxes, error, at_edges), lambda: error)
    if flat.rough_integrand and (count := _DENSE_NODES.get(len(flat.exogenous.continuous))):
        each = [_quadrature.trapezoid(count, _DENSE_REACH)] * len(flat.exogenous.continuous)
        dense = replace(conditions, draws=_trees.cast(_quadrature.tensor(each), y.dtype))
        step = jnp.nan_to_num(dense.defects(fitted, expected, states)[1] - steps[:_POINTS])
        others = ~np.isin(np.arange(flat.n_y), complement_sides(flat))
        in_one_step = relative(step, size, others)

        def in_all_periods() -> Array:
            other, ok = _solved_again(dense, y, states)
            change = other - conditions.evaluate_at(fitted, states)
            return jnp.maximum(error, relative(change, size) * ok)

        error = jnp.maximum(error, in_one_step)
        if len(y) * len(dense.draws.weights) <= _MOST_DENSE_OUTCOMES:
            poor = solved & (in_one_step.max() > _HARMLESS)
            error = lax.cond(poor, lambda: stage(in_all_periods), lambda: error)
    points, box = jax.vmap(conditions.point)(visited.lag, visited.z), conditions.box
    slack = jnp.finfo(y.dtype).eps ** 0.5 * (box.high - box.low)
    outside = ((points < box.low - slack) | (points > box.high + slack)).any(axis=1)
    return Accuracy(error, outside.mean(dtype=y.dtype))


def _counted(conditions: Conditions) -> Array | np.ndarray:
    """The linking variables (n_y,). A side of a `complement` counts if it has a floor."""
    (linking, plain), margins = linking_variables(conditions.flat), conditions.margins
    if margins is None:
        return plain if plain.any() else linking
    counted = plain | (linking & (margins.floor > 0))
    return jnp.where(counted.any(), counted, linking)


def _at_edges(conditions: Conditions, states: State) -> State:
    """`states`, with one continuous shock after another just beyond an end of its range."""
    continuous, n_lag = conditions.flat.exogenous.continuous, conditions.flat.lags.size
    if not len(continuous):
        return states
    low, high = conditions.box.low[n_lag:], conditions.box.high[n_lag:]
    rows = np.arange(_POINTS)
    shock, side = rows // 2 % len(continuous), (_BEYOND * (-1) ** rows).astype(low.dtype)
    ends = ((low + high)[shock] + side * (high - low)[shock]) / 2
    return states._replace(z=states.z.at[rows, continuous[shock]].set(ends))


def _on_other_box(
    conditions: Conditions, y: Array, states: State, width: Array
) -> tuple[Array, Array]:
    """y (states, n_y) if the shocks' ranges are `width` times as wide, and whether it was found."""
    box, is_lag = conditions.box, np.arange(len(conditions.box.low)) < conditions.flat.lags.size
    box = box.shrunk((box.low + box.high) / 2, jnp.where(is_lag, 1, width))
    other = replace(conditions, box=box)
    return _solved_again(other, conditions.evaluate_at(conditions.fit(y), other.nodes()), states)


def _solved_again(conditions: Conditions, y: Array, states: State) -> tuple[Array, Array]:
    """y (states, n_y) by a solve that starts from `y` at the nodes, and whether it was found."""
    newton = ptc.StepState.fresh(jnp.array(1e8, y.dtype))
    tolerance = jnp.array(max(_TOLERANCE, 8 * float(jnp.finfo(y.dtype).eps)), y.dtype)
    found, _ = iterate(conditions, y, y, newton, tolerance, _ITERATIONS)
    return conditions.evaluate_at(conditions.fit(found.solved.y), states), found.solved.ok.all()
