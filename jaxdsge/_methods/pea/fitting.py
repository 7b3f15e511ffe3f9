"""The fixed point: beliefs whose errors, where they lead, no regressor can predict."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdsge.kernels import _implicit, _krylov, _regression

from ..._pytree import replace
from .bases import Network, combine
from .rule import Beliefs, ForecastRule, choose
from .sample import Sample, World, covering

SETTLED = 0.1  # the move of the sample, in its standard deviations, that no longer matters
MOST_ROUNDS = 12
_TRAINING_ROUNDS = 2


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
    share: Array  # of the step, to try next
    horizon: Array
    least: Array
    idle: Array


def fit_sample(rule: ForecastRule, world: World, regression: Regression, controls: Controls) -> Fit:
    """Find the beliefs γ = Γ(γ), where Γ regresses outcomes on the states of a fixed sample.

    A damped step is damping · (Γ(γ) - γ). A Newton step solves (I - (1 - 1/h) Γ') Δ = Γ(γ) - γ,
    which is worth about h plain steps; h falls while the steps do not help. Kelley and Keyes
    (1998), "Convergence analysis of pseudo-transient continuation".
    """
    (sample, design), newton = regression, controls.damping is None
    patience = 25 if newton else 500
    unshifted = jnp.zeros((1 + world.outcomes, world.flat.n_w))

    def evaluate(scores: Array, y: Array) -> tuple:
        trial = rule.believing(coefficients=design.to_coefficients @ scores)

        def at_one(state: jax.tree_util.Partial, draw: Array, y: Array) -> tuple:
            def gap(shifts: Array) -> tuple:
                found = world.errors(trial, state, draw, y, shifts)  # type: ignore[arg-type]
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
        error = jnp.linalg.norm(change, axis=1).max(initial=0.0)
        intact = (ok.sum() >= old.solved.sum() - 0.01 * len(ok)) & jnp.isfinite(error)
        accepted = first | (intact & ((error < 2 * old.error) | (s.share < 0.1)))
        horizon = jnp.where(error < old.error, 8 * s.horizon, jnp.minimum(s.horizon, 4000) / 4)
        horizon = jnp.clip(horizon, 1, 1e12)
        if controls.damping is None:
            step = leap(change, linear, horizon, accepted & (error > controls.tolerance))
        else:
            step = controls.damping * change
        better = accepted & (error < 0.99 * s.least)
        least, idle = jnp.where(better, error, s.least), jnp.where(better, 0, s.idle + 1)
        y = jnp.where(ok[:, None, None], y, jnp.nan)
        new = Fit(scores, gaps, ok, error, old.iterations, old.stalled), y, step, 1.0
        fit, y, step, share = choose(accepted, new, (old, s.y, s.step, s.share / 2))
        stalled = (idle >= patience) | (share < 1e-3) | (fit.solved.mean() < 0.5)
        fit = fit._replace(iterations=old.iterations + 1, stalled=stalled)
        return _Progress(fit, y, step, share, horizon, least, idle)

    # The first evaluation takes no step, so it does not count as an iteration.
    start = _unfitted(rule, regression)._replace(iterations=jnp.int32(-1))
    y = jnp.full((len(sample.ok), 1 + world.outcomes, world.flat.n_y), jnp.nan)
    one = jnp.ones_like(start.error)
    first = _Progress(start, y, 0 * start.scores, one, 1e6 * one, start.error, jnp.int32(0))
    return lax.while_loop(unfinished, advance, first).fit


def _unfitted(rule: ForecastRule, regression: Regression) -> Fit:
    scores, ok = regression.design.to_scores @ rule.beliefs.coefficients, regression.sample.ok
    gaps, far = jnp.zeros((len(ok), rule.flat.n_w)), jnp.array(jnp.inf, scores.dtype)
    return Fit(scores, gaps, ok, far, jnp.int32(0), jnp.array(False))


class Search(NamedTuple):
    """All that a search needs to go on: the beliefs, and those that drew the current sample."""

    beliefs: Beliefs
    sampler: Beliefs
    rounds: Array  # samples fitted so far


class Found(NamedTuple):
    """Where a search ended. `moved` is how far the last simulation lay from the fitted sample."""

    search: Search
    regression: Regression
    fit: Fit
    moved: Array
    done: Array


def search(rule: ForecastRule, world: World, start: Search, controls: Controls) -> Found:
    """Simulate and fit in turn, until the beliefs lead to the states that they were fitted on.

    Den Haan and Marcet (1990), "Solving the stochastic growth model by parameterizing
    expectations". Holding the sample through many regressions follows Maliar and Maliar (2015),
    "Merging simulation and projection approaches to solve high-dimensional problems".
    """
    neural = isinstance(rule.beliefs.basis, Network)

    def regress(search: Search) -> tuple[ForecastRule, Regression]:
        paths = world.simulate(replace(rule, beliefs=search.sampler))
        current = covering(replace(rule, beliefs=search.beliefs), paths)
        return current, Regression.on(world.thinned(paths), current, world, controls.ridge)

    def advance(s: Found) -> Found:
        fitted, rounds, used = s.fit.error <= controls.tolerance, s.search.rounds, s.fit.iterations
        training = fitted & (rounds <= _TRAINING_ROUNDS) & neural
        current, regression = regress(s.search)
        moved = jnp.where(fitted, _distance(rule, s.regression.sample, regression.sample), jnp.inf)
        if neural:
            old = replace(rule, beliefs=s.search.beliefs)
            current, regression = lax.cond(
                training,
                lambda: _retrain(old, current, world, s, regression.sample, controls.ridge),
                lambda: (current, regression),
            )
        settled = ((moved < SETTLED) & ~training) | (rounds >= MOST_ROUNDS)
        budget = jnp.where(settled, -1, controls.budget - used)
        fit = fit_sample(current, world, regression, controls._replace(budget=budget))
        coefficients = regression.design.to_coefficients @ fit.scores
        beliefs, ok = (
            current.beliefs._replace(coefficients=coefficients),
            fit.error <= controls.tolerance,
        )
        onward = Search(beliefs, choose(ok, beliefs, s.search.sampler), rounds + ok)
        fit = fit._replace(iterations=used + fit.iterations)
        ended = s._replace(moved=moved, done=jnp.array(True))
        return choose(settled, ended, Found(onward, regression, fit, moved, ~ok))

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(regress, start)[1])
    nothing = _unfitted(rule, blank)
    first = Found(start, blank, nothing, nothing.error, controls.budget <= 0)
    return lax.while_loop(lambda s: ~s.done, advance, first)


def _distance(rule: ForecastRule, old: Sample, new: Sample) -> Array:
    """The root mean square move of a state between two samples, in its standard deviations."""
    before, after = (jax.vmap(rule.position)(sample.states) for sample in (old, new))
    ok = (old.ok & new.ok)[:, None]
    moves = ((after - before) ** 2).mean(axis=0, where=ok) / before.var(axis=0, where=ok)
    return jnp.sqrt(moves.max(initial=0.0))


def _retrain(
    old: ForecastRule, new: ForecastRule, world: World, last: Found, sample: Sample, ridge: Array
) -> tuple[ForecastRule, Regression]:
    """Train the hidden layers on the last outcomes, and carry `old`'s forecast over to them."""

    def forecasts(sample: Sample) -> Array:
        terms, regimes = jax.vmap(old.terms)(sample.states), world.regimes(sample.states)
        return jnp.where(sample.ok[:, None], combine(terms, regimes, old.beliefs.coefficients), 0.0)

    network, seen = old.beliefs.basis, last.regression.sample
    assert isinstance(network, Network)
    x = jnp.where(seen.ok[:, None], jax.vmap(old.position)(seen.states), 0.0)
    outcomes, regimes = forecasts(seen) + last.fit.gaps, world.regimes(seen.states)
    new = new.believing(basis=network.trained(x, regimes, outcomes, old.beliefs.coefficients))
    regression = Regression.on(sample, new, world, ridge)
    return new.believing(coefficients=regression.fit(forecasts(sample))), regression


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

    def solver(times: jax.tree_util.Partial, rhs: Array, root: Array, args: tuple) -> Array:
        tolerance = 1e-8 if root.dtype == jnp.float64 else 1e-3
        return _krylov.solve(times, rhs, tolerance=tolerance, restart=150, max_iterations=3000)

    args = rule, world, found.regression, found.fit.solved
    scores = _implicit.implicit(residual, found.fit.scores, args, solver)
    return rule.believing(coefficients=found.regression.design.to_coefficients @ scores)
