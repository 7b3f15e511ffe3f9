"""The fixed point: beliefs whose errors, where they lead, no regressor can predict."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _implicit, _krylov, _regression, _trees

from ..._pytree import replace
from ..._solution.rule import State
from .bases import Network, combine
from .rule import Beliefs, ForecastRule
from .sample import Sample, World, covering

SETTLED = 0.1  # the move of the sample, in its standard deviations, that no longer matters
MOST_ROUNDS = 30
_TRAINING_ROUNDS, _MOST_STALLS = 2, 3


class Controls(NamedTuple):
    """How to iterate. Without `damping`, by Newton's method."""

    ridge: Array
    damping: Array | None
    tolerance: Array
    budget: Array


class Regression(NamedTuple):
    """A sample, with one `Design` for each regime."""

    sample: Sample
    design: _regression.Design

    @classmethod
    def on(cls, sample: Sample, rule: ForecastRule, world: World, ridge: Array) -> "Regression":
        regimes = jnp.arange(len(rule.beliefs.coefficients))
        weights = sample.ok & (world.regimes(sample.states) == regimes[:, None])
        terms = jax.vmap(rule.terms)(sample.states)
        return cls(sample, jax.vmap(_regression.design, (None, 0, None))(terms, weights, ridge))

    def fit(self, values: Array) -> Array:
        """The coefficients (regimes, terms, n_w) that fit `values` (n, n_w)."""
        return jax.vmap(_regression.Design.fit, (0, None))(self.design, values)

    def change(self, scores: Array, gaps: Array) -> Array:
        """How the regression moves the `scores`, when they leave the errors `gaps` (n, n_w)."""
        shrinkage = self.design.shrinkage[..., None]
        return shrinkage * (self.design.projector @ gaps) - (1 - shrinkage) * scores


class Fit(NamedTuple):
    """Beliefs on one sample. `error` is how far another regression would move the forecast."""

    scores: Array
    gaps: Array  # (n, n_w), and zero where not `solved`
    solved: Array
    error: Array
    iterations: Array
    stalled: Array


class _Progress(NamedTuple):
    fit: Fit  # the last one accepted
    y: Array  # (n, 1 + outcomes, n_y)
    step: Array
    predicted: Array  # the change that a regression should make after it
    share: Array  # of the step, to try next
    horizon: Array
    least: Array
    idle: Array


def fit_sample(rule: ForecastRule, world: World, regression: Regression, controls: Controls) -> Fit:
    """Find the beliefs γ = Γ(γ), where Γ regresses outcomes on the states of a fixed sample.

    A damped step is damping · (Γ(γ) - γ). A Newton step solves (I - (1 - 1/h) Γ') Δ = Γ(γ) - γ,
    which is worth about h plain steps; h grows while the linearisation predicts well. Kelley and
    Keyes (1998), "Convergence analysis of pseudo-transient continuation".
    """
    (sample, design), newton = regression, controls.damping is None
    patience = 25 if newton else 500
    unshifted = jnp.zeros((1 + world.outcomes, world.flat.n_w))

    def evaluate(scores: Array, y: Array) -> tuple:
        trial = rule.believing(coefficients=design.to_coefficients @ scores)

        def at_one(state: State, draw: Array, y: Array) -> tuple:
            def gap(shifts: Array) -> tuple:
                found = world.errors(trial, state, draw, y, shifts)
                return found.gap, found

            if not newton:
                found = gap(unshifted)[1]
                return found.gap, found.y, found.ok, None
            slopes, found = jax.jacrev(gap, has_aux=True)(unshifted)
            ok = found.ok & jnp.isfinite(slopes).all()
            terms = jnp.where(ok, jax.vmap(trial.terms)(found.states), 0.0)
            linear = jnp.where(ok, slopes, 0.0), terms, world.regimes(found.states)
            return found.gap, found.y, ok, linear

        return world.at_each(at_one, sample.states, sample.draws, y)

    def leap(change: Array, linear: tuple, horizon: Array, needed: Array) -> Array:
        slopes, terms, regimes = linear

        def times(step: Array) -> Array:
            shifts = combine(terms, regimes, design.to_coefficients @ step)
            gaps = (slopes * shifts[:, None]).sum(axis=(2, 3))
            return step / horizon - (1 - 1 / horizon) * regression.change(step, gaps)

        most = jnp.where(needed, 400, 0)
        return _krylov.gmres(times, change, tolerance=1e-6, restart=100, max_iterations=most).x

    def unfinished(s: _Progress) -> Array:
        going = ~(s.fit.error <= controls.tolerance) & ~s.fit.stalled
        return going & (s.fit.iterations < controls.budget)

    def advance(s: _Progress) -> _Progress:
        old, first = s.fit, s.fit.iterations < 0
        scores = old.scores + s.share * s.step
        gaps, y, ok, linear = evaluate(scores, s.y)
        ok = ok & sample.ok
        gaps = jnp.where(ok[:, None], gaps, 0.0)
        change = regression.change(scores, gaps)
        error = _size(change)
        surprise = jnp.minimum(_size(change - s.predicted), error) / old.error
        intact = (ok.sum() >= old.solved.sum() - 0.01 * len(ok)) & jnp.isfinite(error)
        accepted = first | (intact & ((surprise < 2) | (s.share < 0.1)))
        longer = s.horizon * jnp.where(surprise < 0.3, 8, 2)
        good = (surprise < 1) & (s.share == 1)
        horizon = jnp.clip(jnp.where(good, longer, jnp.minimum(s.horizon, 1000) / 3), 2, 1e12)
        if controls.damping is None:
            step = leap(change, linear, horizon, accepted & (error > controls.tolerance))
            predicted = (step - change) / (horizon - 1)
        else:
            step, predicted = controls.damping * change, change
        better = accepted & (error < 0.99 * s.least)
        least, idle = jnp.where(better, error, s.least), jnp.where(better, 0, s.idle + 1)
        y = jnp.where(ok[:, None, None], y, jnp.nan)
        new = Fit(scores, gaps, ok, error, old.iterations, old.stalled), y, step, predicted, 1.0
        kept = old, s.y, s.step, s.predicted, s.share / 2
        fit, y, step, predicted, share = _trees.choose(accepted, new, kept)
        stalled = (idle >= patience) | (share < 1e-3) | (fit.solved.mean() < 0.5)
        fit = fit._replace(iterations=old.iterations + 1, stalled=stalled)
        return _Progress(fit, y, step, predicted, share, horizon, least, idle)

    # The first evaluation takes no step, so it does not count as an iteration.
    start = _unfitted(rule, regression)._replace(iterations=jnp.int32(-1))
    y = jnp.full((len(sample.ok), 1 + world.outcomes, world.flat.n_y), jnp.nan)
    one = jnp.ones_like(start.error)
    horizon = one * (1e6 if world.flat.smooth else 0.5)
    still = 0 * start.scores
    first = _Progress(start, y, still, still, one, horizon, start.error, jnp.int32(0))
    return lax.while_loop(unfinished, advance, first).fit


def _size(scores: Array) -> Array:
    """The largest root mean square, over regimes and results of E, of what `scores` fit."""
    return jnp.linalg.norm(scores, axis=1).max(initial=0.0)


def _unfitted(rule: ForecastRule, regression: Regression) -> Fit:
    scores, ok = regression.design.to_scores @ rule.beliefs.coefficients, regression.sample.ok
    gaps, far = jnp.zeros((len(ok), rule.flat.n_w)), jnp.array(jnp.inf, scores.dtype)
    return Fit(scores, gaps, ok, far, jnp.int32(0), jnp.array(False))


class Search(NamedTuple):
    """All that a search needs to go on: the beliefs, and those that drew the current sample."""

    beliefs: Beliefs
    sampler: Beliefs
    rounds: Array  # samples left behind


class Found(NamedTuple):
    """Where a search ended. `moved` is how far the last simulation lay from the fitted sample."""

    search: Search
    regression: Regression
    fit: Fit
    moved: Array
    fits: Array  # samples on which the fit converged
    stalls: Array
    done: Array


def search(rule: ForecastRule, world: World, start: Search, controls: Controls) -> Found:
    """Simulate and fit in turn, until the beliefs lead to the states that they were fitted on.

    Den Haan and Marcet (1990), "Solving the stochastic growth model by parameterizing
    expectations". Holding the sample through many regressions follows Maliar and Maliar (2015),
    "Merging simulation and projection approaches to solve high-dimensional problems".
    """
    neural = isinstance(rule.beliefs.basis, Network)
    haste = (6 if world.flat.smooth else 3) * (1 if controls.damping is None else 10)

    def regress(s: Found, training: Array) -> tuple[ForecastRule, Regression]:
        """A new sample, and the beliefs restated on its domain and with a better network."""
        old = replace(rule, beliefs=s.search.beliefs)
        paths = world.simulate(replace(rule, beliefs=s.search.sampler))
        new, sample = covering(old, paths), world.thinned(paths)
        if neural:
            basis = lax.cond(training, lambda: _retrained(old, world, s), lambda: old.beliefs.basis)
            new = new.believing(basis=basis)
        regression = Regression.on(sample, new, world, controls.ridge)
        scores = regression.design.projector @ _fitted_values(old, world, sample)
        return new.believing(coefficients=regression.design.to_coefficients @ scores), regression

    def advance(s: Found) -> Found:
        fitted, rounds, used = s.fit.error <= controls.tolerance, s.search.rounds, s.fit.iterations
        training = fitted & (s.fits <= _TRAINING_ROUNDS) & neural
        current, regression = regress(s, training)
        moved = _distance(rule, s.regression.sample, regression.sample)
        moved = jnp.where(s.regression.sample.ok.any(), moved, jnp.inf)
        settled = fitted & (((moved < SETTLED) & ~training) | (rounds >= MOST_ROUNDS))
        # Far from the states that they lead to, beliefs may have no fixed point, so move on early.
        last, left = rounds >= MOST_ROUNDS - 1, controls.budget - used
        hasty = (moved > 5 * SETTLED) & ~last & (left > haste)
        budget = jnp.where(settled, -1, jnp.where(hasty, haste, left))
        fit = fit_sample(current, world, regression, controls._replace(budget=budget))
        beliefs = current.beliefs._replace(
            coefficients=regression.design.to_coefficients @ fit.scores
        )
        ok, stalls = fit.error <= controls.tolerance, s.stalls + fit.stalled
        again = ok | jnp.where(fit.stalled, ~last & (stalls < _MOST_STALLS), hasty)
        onward = Search(beliefs, _trees.choose(again, beliefs, s.search.sampler), rounds + again)
        fit = fit._replace(iterations=used + fit.iterations)
        going = Found(onward, regression, fit, moved, s.fits + ok, stalls, ~again)
        return _trees.choose(settled, s._replace(moved=moved, done=jnp.array(True)), going)

    starts = jax.tree.map(lambda x: jnp.repeat(x[:, None], world.draws.shape[1], 1), world.starts)
    sample = Sample(starts, world.draws, jnp.ones(world.draws.shape[:2], bool))
    shapes = jax.eval_shape(Regression.on, world.thinned(sample), rule, world, controls.ridge)
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    nothing = _unfitted(rule, blank)
    first = Found(
        start, blank, nothing, nothing.error, jnp.int32(0), jnp.int32(0), controls.budget <= 0
    )
    return lax.while_loop(lambda s: ~s.done, advance, first)


def _distance(rule: ForecastRule, old: Sample, new: Sample) -> Array:
    """The root mean square move of a state between two samples, in its standard deviations."""
    before, after = (jax.vmap(rule.position)(sample.states) for sample in (old, new))
    ok = (old.ok & new.ok)[:, None]
    moves = ((after - before) ** 2).mean(axis=0, where=ok) / before.var(axis=0, where=ok)
    return jnp.sqrt(moves.max(initial=0.0))


def _fitted_values(rule: ForecastRule, world: World, sample: Sample) -> Array:
    """What the beliefs add to the first-order forecast, (n, n_w)."""
    terms, regimes = jax.vmap(rule.terms)(sample.states), world.regimes(sample.states)
    return jnp.where(sample.ok[:, None], combine(terms, regimes, rule.beliefs.coefficients), 0.0)


def _retrained(rule: ForecastRule, world: World, last: Found) -> Network:
    """The network, with its hidden layers trained on the outcomes of the `last` sample."""
    network, seen = rule.beliefs.basis, last.regression.sample
    assert isinstance(network, Network)
    x = jnp.where(seen.ok[:, None], jax.vmap(rule.position)(seen.states), 0.0)
    outcomes = _fitted_values(rule, world, seen) + last.fit.gaps
    return network.trained(x, world.regimes(seen.states), outcomes, rule.beliefs.coefficients)


def differentiable(rule: ForecastRule, world: World, found: Found) -> ForecastRule:
    """`rule`, with the derivative of the fixed point with respect to `world.setting`.

    The sample, the frame and a network's hidden layers are constants, as a grid would be.
    """

    def residual(scores: Array, args: tuple[ForecastRule, World, Regression, Array]) -> Array:
        rule, world, regression, solved = args
        trial = rule.believing(coefficients=regression.design.to_coefficients @ scores)
        rows = jnp.where(solved, jnp.arange(len(solved)), solved.argmax())  # to keep NaN out
        states, draws, _ = jax.tree.map(lambda x: x[rows], regression.sample)
        gaps = world.at_each(lambda *at: world.errors(trial, *at).gap, states, draws)
        return regression.change(scores, solved[:, None] * gaps)

    def solver(times: Callable, rhs: Array, root: Array, args: tuple) -> Array:
        tolerance = 1e-8 if root.dtype == jnp.float64 else 1e-3
        return _krylov.solve(times, rhs, tolerance=tolerance, restart=150, max_iterations=3000)

    args = rule, world, found.regression, found.fit.solved
    scores = _implicit.implicit(residual, found.fit.scores, args, solver)
    return rule.believing(coefficients=found.regression.design.to_coefficients @ scores)
