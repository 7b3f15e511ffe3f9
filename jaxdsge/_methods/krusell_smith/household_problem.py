"""The households' problem on a grid of aggregate states, for a given law of motion.

A node is a regime and a point of the grid. Between points, everything is a cubic spline.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _interpolate, _krylov, _lottery, _pseudo_transient as ptc, _trees

from ..households.block import HouseholdBlock, Slope
from ..households.invariant import Update, zeros_like_result
from ..households.policies import Continuation, Policy, Situation, Start, Step
from .law_of_motion import AggregateEconomy

T = TypeVar("T")

_MAX_NEWTON_STEPS = 40
_STEPS_PER_PRODUCT = 8  # of a recursion: they cost less than to orthogonalise as many vectors
_FIRST_STEP = 8e6  # the start is the solution under a nearby law, so this is Newton's
_MOST_GROWTH = 2  # of the log of a marginal value, in one step


class Grid(NamedTuple):
    """The measured `axes` of the aggregate state, and the `splines` of each one's unit vectors."""

    axes: tuple[Array, ...]
    splines: tuple[Array, ...]

    @classmethod
    def along(cls, axes: tuple[Array, ...]) -> "Grid":
        """The grid with these axes."""
        return cls(axes, tuple(_interpolate.fit([x], jnp.eye(len(x)), "cubic") for x in axes))

    def weights(self, regimes: int, regime: Array, point: Array) -> Array:
        """The weight of each node in the value of any function at this state.

        It is a product over the axes, so nothing of the size of nodes × nodes is ever stored.
        """
        weights = (jnp.arange(regimes) == regime).astype(point.dtype)
        for i, (axis, spline) in enumerate(zip(self.axes, self.splines, strict=True)):
            along = _interpolate.evaluate([axis], spline, point[i : i + 1], "cubic")
            weights = jnp.outer(weights, _trees.stored(along)).ravel()
        return weights

    def centres(self, regimes: int) -> np.ndarray:
        """The middle node of each regime."""
        sizes = [regimes, *map(len, self.axes)]
        middle = [np.arange(regimes), *(np.full(regimes, size // 2) for size in sizes[1:])]
        return np.asarray(np.ravel_multi_index(middle, sizes))


class Links(NamedTuple):
    """For Q successors of a state: the `weights` (Q, N) of the nodes in its probability, and the
    idiosyncratic `transition` (Q, n_e, n_e). Where all have the same one, they are merged."""

    weights: Array
    transition: Array

    def mean(self, values: Array) -> Array:
        """The expectation (n_e, n_a) of tomorrow's `values` (N, n_e, n_a) at the nodes."""
        return jnp.einsum("qef,qfa->ea", self.transition, jnp.tensordot(self.weights, values, 1))


class Nodes(NamedTuple):
    """The `regime`, and w last period and as perceived `now`, at each of N nodes.

    With infinite lives, the `links` to tomorrow's nodes are the same in every step.
    """

    regime: Array
    lag: Array
    now: Array
    links: Links | None


class HouseholdProblem(NamedTuple):
    """`households` in an `economy` that they believe to follow the `law`."""

    economy: AggregateEconomy
    households: HouseholdBlock
    law: Array
    grid: Grid

    def nodes(self) -> Nodes:
        """Every node, with the points of one regime together."""
        economy, layout = self.economy, self.economy.layout
        points, n = _interpolate.mesh(self.grid.axes), len(economy.transition)

        def one(regime: Array, point: Array) -> Nodes:
            lags, shocks = jnp.split(economy.level(point, layout.states), [len(layout.lags)])
            z = economy.values[regime % n].at[layout.flat.exogenous.continuous].set(shocks)
            before = economy.values[regime // n] if layout.remembers else z
            lag = economy.with_z(economy.steady, before).at[layout.lags].set(lags)
            now = economy.perceive(self.law, regime, lag, z)
            links = None if self.households.flat.ages else self.links(regime, now, jnp.int32(0))
            return Nodes(regime, lag, now, links)

        regimes = np.repeat(np.arange(economy.regimes, dtype=np.int32), len(points))
        return jax.vmap(one)(jnp.asarray(regimes), jnp.tile(points, (economy.regimes, 1)))

    @jax.jit
    def links(self, regime: Array, w: Array, age: Array) -> Links:
        """From one state to those in which its households reach this `age`."""
        economy, layout = self.economy, self.economy.layout

        def weights(regime: Array, later: Array) -> Array:
            point = economy.point(w, later[layout.flat.n_y : layout.n_x])
            return self.grid.weights(economy.regimes, regime, point)

        def transition(later: Array) -> Array:
            return self.households.flat.risk(economy.date(w, later), age).transition

        probability, regimes, later = economy.successors(self.law, regime, w)
        each = probability[:, None] * jax.vmap(weights)(regimes, later)
        if layout.risk_varies:
            return Links(each, jax.vmap(transition)(later))
        return Links(each.sum(axis=0)[None], transition(economy.steady)[None])

    def expected(self, links: Links, backward: Array) -> Array:
        """The mean (n_e, n_a) at one state of tomorrow's `backward` variable at the nodes."""
        expected = links.mean(backward)
        if not self.households.smooth:
            return expected
        # A spline may overshoot beside a state with no feasible choice.
        least = backward.min(axis=(0, 1))
        return jnp.where((least > 0) & (expected < least / 2), least / 2, expected)


def solve(
    problem: HouseholdProblem, nodes: Nodes, start: Continuation
) -> tuple[Step, Continuation, Array]:
    """The step at each node, the continuation that it was made for, and whether it was found.

    Arrays have a first axis of nodes, and then one of ages if there is a life equilibrium.
    """
    if problem.households.flat.ages:
        return _life_cycle(problem, nodes, start)
    return _newton(problem, nodes, start)


def _life_cycle(
    problem: HouseholdProblem, nodes: Nodes, start: Continuation
) -> tuple[Step, Continuation, Array]:
    households, dates = problem.households, jax.vmap(problem.economy.date)(nodes.lag, nodes.now)

    def younger(expected: Array, one: tuple) -> tuple[Array, tuple[Step, Array]]:
        age, first = one
        now = jax.vmap(households.situation, (0, None))(dates, age)
        step = jax.vmap(households.decide)(now, Continuation(expected, first))
        links = jax.vmap(problem.links, (0, 0, None))(nodes.regime, nodes.now, age)
        expected = jax.vmap(problem.expected, (0, None))(links, step.policy.backward_variable)
        return expected, (step, expected)

    ages = households.flat.all_ages, _swap(start.start)
    found = lax.scan(younger, jnp.ones_like(start.expected[:, 0]), ages, reverse=True)[1]
    step, expected = _swap(found)
    return step, Continuation(expected, step.policy.start), jnp.isfinite(expected).all()


def _swap(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)


def _solve_recursion(advance: Callable[[Array], Array], rhs: Array, tolerance: float) -> Array:
    """x = `advance`(x) + `rhs` for a linear contraction, by GMRES on one of its powers."""

    def powers(x: Array) -> tuple[Array, Array]:
        first = jnp.zeros_like(x), x
        return lax.fori_loop(
            0, _STEPS_PER_PRODUCT, lambda _, s: (s[0] + s[1], advance(s[1])), first
        )

    found = _krylov.gmres(
        lambda x: x - powers(x)[1], rhs, tolerance=tolerance, restart=25, max_iterations=150
    )
    return powers(found.x)[0]


class _Decisions(NamedTuple):
    """The `step` at each node that is made for the `expected` backward variable W, and T(W)."""

    expected: Array
    step: Step
    slope: Slope
    image: Array


def _newton(
    problem: HouseholdProblem, nodes: Nodes, start: Continuation
) -> tuple[Step, Continuation, Array]:
    """W = T(W) by pseudo-transient continuation."""
    households, smooth = problem.households, problem.households.smooth
    dates = jax.vmap(problem.economy.date)(nodes.lag, nodes.now)
    now, links = jax.vmap(households.situation)(dates), nodes.links
    assert links is not None
    linearize = jax.jit(jax.vmap(households.linearize))
    # An error that stops falling below `rounding` is noise: ties among values leave more of it.
    tolerance, rounding = (1e-10, 1e-8) if smooth else (1e-8, 1e-5)

    def evaluate(old: ptc.Point[_Decisions], change: Array, h: Array) -> ptc.Point[_Decisions]:
        last = old.state
        expected = Update.of(households, last.expected, last.image).after(change, h, _MOST_GROWTH)
        step, slope = linearize(now, Continuation(expected, last.step.policy.start))
        image = jax.vmap(problem.expected, (0, None))(links, step.policy.backward_variable)
        new = _Decisions(expected, step, slope, image)
        residual = Update.of(households, expected, image).residual
        error = jnp.abs(residual).max()
        converged = (error <= tolerance) | ((error > old.error / 2) & (error < rounding))
        finite = jnp.isfinite(error)
        return ptc.Point(new, residual, error, admissible=finite, final=converged | ~finite)

    def linear_solve(at: ptc.Point[_Decisions], weight: Array) -> tuple[Array, bool]:
        size, slope = Update.of(households, at.state.expected, at.state.image).size, at.state.slope
        into, out = size / slope.unit[:, None], weight / size
        lottery = jax.vmap(_lottery.Lottery.scaled)(slope.motion.lottery, slope.unit)

        def response(change: Array) -> Array:
            moved = jax.vmap(_lottery.Lottery.pull)(lottery, into * change)
            return out * jax.vmap(Links.mean, (0, None))(links, moved)

        return _solve_recursion(response, at.residual, 1e-3), True

    step, slope = zeros_like_result(linearize, now, start)
    step = step._replace(policy=step.policy._replace(start=start.start))
    point = ptc.pseudo_transient(
        evaluate,
        ptc.Point.unevaluated(
            _Decisions(start.expected, step, slope, start.expected), start.expected
        ),
        ptc.StepState.fresh(jnp.array(_FIRST_STEP)),
        linear_solve=linear_solve,
        control=ptc.StepControl(grow=8, grow_slowly=8, retreat=64, guarded=smooth),
        max_evaluations=_MAX_NEWTON_STEPS,
        norm=lambda residual: jnp.abs(residual).max(),
    ).point
    expected, step, *_ = point.state
    return step, Continuation(expected, step.policy.start), point.final & point.admissible


def values(problem: HouseholdProblem, nodes: Nodes, policy: Policy) -> Array:
    """The value of each state at each node, under `policy`."""
    households = problem.households
    if not households.smooth:
        return policy.backward_variable
    dates = jax.vmap(problem.economy.date)(nodes.lag, nodes.now)

    def earlier(now: Situation, policy: Policy, links: Links, later: Array) -> Array:
        expected = jax.vmap(Links.mean, (0, None))(links, later)
        return jax.vmap(households.value_step)(now, policy, expected)

    if (links := nodes.links) is not None:
        now = jax.vmap(households.situation)(dates)
        unrewarded = policy._replace(reward=jnp.zeros_like(policy.reward))
        return _solve_recursion(
            partial(earlier, now, unrewarded, links), policy.reward[:, 0], 1e-11
        )

    def younger(later: Array, one: tuple[Array, Policy]) -> tuple[Array, Array]:
        age, policy = one
        now = jax.vmap(households.situation, (0, None))(dates, age)
        older = jnp.minimum(age + 1, households.flat.all_ages[-1])
        links = jax.vmap(problem.links, (0, 0, None))(nodes.regime, nodes.now, older)
        return (earlier(now, policy, links, later),) * 2

    each, last = (
        (households.flat.all_ages, _swap(policy)),
        jnp.zeros_like(policy.backward_variable[:, 0]),
    )
    return _swap(lax.scan(younger, last, each, reverse=True)[1])


def sensitivities(
    problem: HouseholdProblem, nodes: Nodes, step: Step, read: Callable[[Policy], T]
) -> T:
    """The derivatives of `read(policy)` with respect to each input, at the centre of each regime.

    They have a first axis of regimes times inputs. Tomorrow's decisions stay as they are.
    """
    households, inputs = problem.households, problem.economy.layout.inputs
    centres = problem.grid.centres(problem.economy.regimes)

    def decide(node: Nodes, start: Start, w: Array) -> T:
        def expected(age: Array, backward: Array) -> Array:
            return problem.expected(problem.links(node.regime, w, age), backward)

        if households.flat.ages:
            ahead = jax.vmap(expected, (0, 1))(
                households.flat.all_ages, step.policy.backward_variable
            )
        else:
            ahead = expected(jnp.int32(0), step.policy.backward_variable)
        date = problem.economy.date(node.lag, w)
        return read(households.backward(date, Continuation(ahead, start)).policy)

    def at_centre(one: tuple[Nodes, Start]) -> T:
        def along(direction: Array) -> T:
            return jax.jvp(lambda w: decide(*one, w), (one[0].now,), (direction,))[1]

        return jax.vmap(along)(np.eye(len(problem.economy.steady))[inputs])

    found = lax.map(at_centre, jax.tree.map(lambda x: x[centres], (nodes, step.policy.start)))
    return jax.tree.map(lambda x: x.reshape(len(centres) * len(inputs), *x.shape[2:]), found)
