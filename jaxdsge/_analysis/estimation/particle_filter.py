"""An unbiased estimate of the likelihood, by sequential importance sampling."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxdsge.kernels import _covariance, _devices, _implicit, _lapack, _linalg, _profile, _random

from ..._errors import ModelError, blank_unless, is_traced, listing
from ..._options import check_count, check_mesh, refuse_too_large
from ..._pytree import narrow, pytree, static
from ..._solution.linear_rule import LinearRule, to_levels
from ..._solution.paths import Cursor
from ..._solution.rule import State
from ..._solution.solution import Solution
from .observations import Filter, Filtered, Observations
from .stepper import Stepper

__all__ = ["ParticleFilter"]

T = TypeVar("T")

_UNGUIDED = 0.05  # the share drawn from the shocks' own law, which bounds every weight
_LINEARISATIONS = 2  # of the guide: at no shock, and then at the likeliest one
_SECANT = 0.5  # the half-width of its slopes, in standard deviations
_FEWEST = 5  # effective particles, below which the weights have collapsed
# Periods that take the particles to the ergodic distribution, from that of the first-order rule,
# or else from the steady state. They leave a tenth of the gap at the roots 0.96 and 0.992.
_BURN_IN, _LONG_BURN_IN = 60, 300
_MANY = 5000  # particles, from which vectorised code repays its compilation
_DOUBLINGS = 24  # of the horizon, in a stationary covariance
_FORGOTTEN = 1e-6  # the share of it that may outlast that horizon, unless there is a unit root
NO_GRADIENT = (
    "A particle filter's likelihood jumps with the parameters, so it has no derivative. Use "
    'jd.sample with sampler="metropolis" or "smc", or jd.InversionFilter.'
)


@pytree
class ParticleFilter(Filter):
    """A guided particle filter, from the ergodic distribution. It needs `noise` on every series.

    Each particle's innovations are drawn given the period's data, as if the rule were linear
    across the particles, and weighted to correct for that. For a linear model this is the
    conditionally optimal filter. The likelihood, not its log, is unbiased. Herbst and Schorfheide
    (2015), "Bayesian estimation of DSGE models", chapter 8.

    Args:
        particles: how many. The variance of the log likelihood falls in proportion.
        seed: of the draws. A new one never recompiles.
        mesh: devices among which to split the particles.
    """

    particles: int = static(default=10_000)
    seed: ArrayLike = 0
    mesh: Mesh | None = static(default=None)

    def __post_init__(self) -> None:
        check_count("particles", self.particles, 2)
        if not is_traced(self.seed):
            check_count("seed", np.asarray(self.seed)[()], 0)
            vars(self)["seed"] = np.asarray(self.seed).item()  # one type, which compiles once
        check_mesh(self.mesh)

    @property
    def is_heavy(self) -> bool:
        return self.particles >= _MANY

    def run(self, solution: Solution, seen: Observations) -> Filtered:
        from blackjax.smc import resampling  # slow to import

        solution, values, noise = _implicit.forbid_gradient(
            (solution, seen.values, seen.noise), ModelError(NO_GRADIENT)
        )
        cloud = _Cloud(solution, seen, self)
        start, moving, mixing = jax.random.split(jax.random.key(self.seed), 3)

        def period(particles: _Particles, inputs: tuple[Array, Array]) -> tuple[_Particles, tuple]:
            t, data = inputs
            precision = jnp.where(jnp.isnan(data), 0.0, 1 / noise)
            data = jnp.nan_to_num(data)
            normal, uniform = cloud.draws(moving, t)
            shocks, correction = cloud.guided(particles, data, precision, normal, uniform[:, 0])
            particles, shown = cloud.advance(particles, shocks, uniform[:, 1:])
            errors = jnp.where(precision > 0, (shown - data) * precision, 0.0)
            weights = correction - (errors**2).sum(axis=1) / 2
            alive = jnp.isfinite(weights + particles.numbers.sum(axis=1))
            total = logsumexp(weights := jnp.where(alive, weights, -jnp.inf))
            shares = jnp.exp(weights - total)
            scale = jnp.log(jnp.where(precision > 0, precision / np.sqrt(2 * np.pi), 1.0)).sum()
            chosen = resampling.systematic(jax.random.fold_in(mixing, t), shares, len(shares))
            term = total - np.log(len(shares)) + scale
            return jax.tree.map(lambda x: x[chosen], particles), (term, 1 / (shares @ shares))

        first, ergodic = cloud.ergodic(start)
        terms, effective = lax.scan(period, first, (jnp.arange(len(values)), values))[1]
        valid = ergodic & (noise > 0).all()
        return Filtered(blank_unless(valid, terms), jnp.where(ergodic, effective, -1))

    def explain(self, filtered: Filtered, seen: Observations) -> str:
        terms, effective = filtered
        if exact := listing(np.compress(~(seen.noise > 0), seen.layout.labels)):
            return f"A particle filter needs `noise` on every series, and {exact} has none."
        if (effective < 0).any():
            return "The model has a unit root, so no ergodic distribution to draw particles from."
        if not np.isfinite(terms).all():
            period = np.argmin(np.isfinite(terms))
            return f"Every particle reached NaN or infinity in period {period}, counting from 0."
        if effective.min() < min(_FEWEST, self.particles / 2):
            return (
                f"The particles' weights collapsed: in period {effective.argmin()}, counting from "
                f"0, {effective.min():.2g} of {self.particles:,} were effective. The log "
                "likelihood may be far too low. Take more `particles` or more `noise`."
            )
        return ""


class _Particles(NamedTuple):
    """Cursors, as their floats (N, d) and the states of their chains (N, n_chains)."""

    numbers: Array
    regimes: Array


class _Cloud:
    """The steps that all particles take together.

    Each draws `n_uniform` numbers a period: one for each chain, and one for any taste shocks.
    """

    def __init__(self, solution: Solution, seen: Observations, options: ParticleFilter) -> None:
        self.solution, self.seen, self.options = solution, seen, options
        self.stepper = stepper = Stepper(solution)
        first = stepper.begin()
        numbers, self._unravel = ravel_pytree((first.state[:2], first.memory))
        lags, (n_z, self.n_shocks) = len(first.state.lag), stepper.loading.shape
        self.impact = jnp.pad(stepper.loading, ((lags, len(numbers) - lags - n_z), (0, 0)))
        self.n_uniform = len(first.state.regime) + solution.signature.has_taste_shocks
        row = len(numbers) + len(solution.setting.steady)
        refuse_too_large(
            f"A filter of {options.particles:,} particles",
            4 * options.particles * row * numbers.dtype.itemsize,
            "Take fewer.",
        )

    def draws(self, key: Array, t: ArrayLike) -> tuple[Array, Array]:
        """Normal draws (N, shocks) and uniform ones (N, 1 + n_uniform) for period `t`."""
        count, key = self.options.particles, jax.random.fold_in(key, t)
        normal = _random.normal(key, 0, count, self.n_shocks)
        return normal, _random.uniform(key, 0, count, 1 + self.n_uniform)

    def advance(
        self, particles: _Particles, shocks: Array, uniform: Array
    ) -> tuple[_Particles, Array]:
        """The particles a period on, and the series (N, m) that they showed."""
        shocked = particles._replace(numbers=particles.numbers + shocks @ self.impact.T)
        return self._each(lambda row: self._period(*row), (shocked, uniform))

    def guided(
        self, particles: _Particles, data: Array, precision: Array, normal: Array, uniform: Array
    ) -> tuple[Array, Array]:
        """Innovations (N, shocks), and the log of their own density over that of the proposal.

        If the scaled forecast errors were u - J ε, ε would be normal, with the precision
        P = I + J'J and the mean P⁻¹ J'u.
        """
        if not self.n_shocks:
            return normal, jnp.zeros_like(uniform)
        centre = particles.numbers.mean(axis=0)
        gaps, identity = particles.numbers - centre, jnp.eye(self.n_shocks, dtype=centre.dtype)
        steps = _SECANT * jnp.sqrt((gaps**2).mean(axis=0) + (self.impact**2).sum(axis=1))

        def linearise(mode: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            level, slopes = self._secants(centre + self.impact @ mode, steps, particles.regimes[0])
            slopes = precision[:, None] * slopes
            J = slopes @ self.impact
            errors = jnp.nan_to_num(precision * (data - level), posinf=0.0, neginf=0.0) + J @ mode
            gain = _linalg.solve(P := identity + J.T @ J, J.T)
            return gain @ errors, (P, gain @ slopes)

        mode, found = lax.scan(linearise, identity[0] * 0, length=_LINEARISATIONS)
        root, means = _lapack.cholesky(found[0][-1]), mode - gaps @ found[1][-1].T
        shocks = means + normal @ _linalg.inverse(root)
        shocks = jnp.where(uniform[:, None] < _UNGUIDED, normal, shocks)
        ratio = (shocks**2 - ((shocks - means) @ root) ** 2).sum(axis=1) / 2
        ratio += jnp.log(jnp.diag(root)).sum()
        return shocks, -jnp.logaddexp(np.log(_UNGUIDED), np.log(1 - _UNGUIDED) + ratio)

    def ergodic(self, key: Array) -> tuple[_Particles, Array]:
        """Particles for period 0, and whether the model has an ergodic distribution."""
        solution, (first, second, later) = self.solution, jax.random.split(key, 3)
        flat, (_, steady, shocks) = solution.signature, solution.setting
        if (linear := solution.rule.linear_part()) is None:
            shown = jnp.eye(len(steady), len(shocks.mean), -flat.n_y, dtype=steady.dtype)
            motion, loading = shocks.persistence, shocks.loading
            logged, burn_in = None, _LONG_BURN_IN
        else:
            linear = narrow(LinearRule, linear)
            (shown, motion, loading), logged = linear.transition(solution.setting), linear.logged
            burn_in = 0 if linear is solution.rule and not self.n_uniform else _BURN_IN
        power, covariance = _covariance.accumulated(motion, loading, _DOUBLINGS)
        root = shown @ _linalg.semidefinite_cholesky(covariance)
        drawn = _random.normal(first, 0, self.options.particles, len(motion)) @ root.T

        def begin(row: tuple[Array, Array]) -> _Particles:
            named = flat.variables.unpack(to_levels(row[0], steady, logged))
            initial = {n: x for n, x in named.items() if n not in flat.exogenous.chain_names}
            chains = jnp.split(row[1], 2) if self.n_uniform else ()
            return _flatten(Stepper(solution, initial).begin(*chains))

        def wander(t: Array, particles: _Particles) -> _Particles:
            normal, uniform = self.draws(later, t)
            moved = self.advance(particles, normal, uniform[:, 1:])[0]
            kept = jnp.isfinite(moved.numbers).all(axis=1, keepdims=True)
            return moved._replace(numbers=jnp.where(kept, moved.numbers, particles.numbers))

        uniform = _random.uniform(second, 0, self.options.particles, 2 * self.n_uniform)
        particles = self._each(begin, (drawn, uniform))
        if burn_in:
            particles = lax.fori_loop(0, burn_in, wander, particles)
        left, whole = (jnp.abs(x).max(initial=0.0) for x in (power @ covariance, covariance))
        return particles, left <= _FORGOTTEN * whole

    def _period(self, particle: _Particles, uniform: Array | None) -> tuple[_Particles, Array]:
        (lag, z), memory = self._unravel(particle.numbers)
        state = State(lag, z, particle.regimes)
        uniform = uniform if self.n_uniform else None
        tastes = self.solution.signature.has_taste_shocks
        cursor = Cursor(state, memory, uniform[-1] if uniform is not None and tastes else None)
        cursor, x = self.stepper.period(cursor, uniform)
        return _flatten(cursor), self.seen.of(x)

    def _secants(self, centre: Array, steps: Array, regime: Array) -> tuple[Array, Array]:
        """The series (m,) at `centre` (d,), and slopes (m, d) that need no derivative."""
        points = centre + jnp.vstack([0 * steps, jnp.diag(steps), -jnp.diag(steps)])
        shown = jax.vmap(lambda x: self._period(_Particles(x, regime), None)[1])(points)
        up, down = jnp.split(shown[1:], 2)
        resolved = steps > jnp.finfo(steps.dtype).eps ** 0.6 * jnp.abs(centre)
        slopes = jnp.where(resolved, (up - down).T / (2 * steps), 0.0)
        return shown[0], jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0)

    def _each(self, function: Callable[[tuple], T], rows: tuple) -> T:
        width = max(1, _profile.device_profile().path_numbers // len(self.impact) ** 2)
        return _devices.map_in_chunks(function, rows, width, self.options.mesh)


def _flatten(cursor: Cursor) -> _Particles:
    return _Particles(ravel_pytree((cursor.state[:2], cursor.memory))[0], cursor.state.regime)
