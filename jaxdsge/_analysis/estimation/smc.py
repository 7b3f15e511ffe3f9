"""Sequential Monte Carlo, from the prior to the posterior, by BlackJAX's parts.

Each stage raises the power of the likelihood as far as keeps the weights even, resamples, and
moves each particle by Metropolis steps. Herbst and Schorfheide (2014), "Sequential Monte Carlo
sampling for DSGE models".
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import random_walk
from blackjax.smc import ess, resampling, solver
from jax import Array, lax
from jax.scipy.special import logsumexp

from jaxdsge.kernels import _lapack

from ..._compile import compiled
from ..._errors import ModelError
from ..._progress import without_time_limit
from .criteria import Objective
from .mcmc import Arrays, generator, random_walk_step
from .posterior import over_draws
from .priors import Prior, quantile
from .unknowns import Unknowns

_KEPT_SHARE = 0.7  # the effective share of the particles that a stage's weights leave
_LEAST_MOVES = 8  # a stage has one more for each parameter
_ACCEPTANCE = 0.3  # the rate at which a random walk does about best
_MOST_ROUNDS = 100  # of draws from the prior, to find enough at which the model solves


class Particles:
    """Independent runs, side by side. `arrays` is what a checkpoint keeps."""

    def __init__(self, objective: Objective, key: Array, runs: int, count: int) -> None:
        self.priors = []
        for name, prior in objective.priors:
            if not isinstance(prior, Prior):
                raise ModelError(
                    f'"smc" starts from draws of the priors, so {name!r} needs a jd.Prior.'
                )
            self.priors += [prior] * len(objective.layout.indices([name]))
        if count <= 2 * len(self.priors):
            raise ModelError(f'"smc" needs far more than {count} `draws`, which are its particles.')
        self.objective, self.key = jax.device_put(objective), key
        self.shape = runs, count, len(self.priors)
        self.arrays: Arrays = {}

    def resume(self, arrays: Arrays) -> None:
        self.arrays = arrays

    @property
    def finished(self) -> bool:
        return bool(self.arrays) and bool((self.arrays["power"] == 1).all())

    @property
    def progress(self) -> str:
        return f"stage {self.arrays['stage']}, likelihood to the {self.arrays['power'].min():.2g}"

    def begin(self, unknowns: Unknowns) -> None:
        """Draw from the priors until enough draws solve. Their share starts the log marginal."""
        (runs, count, size), random = self.shape, generator(self.key)
        found, tried = np.zeros((0, size + 1)), 0
        while len(found) < runs * count:
            if tried == _MOST_ROUNDS * runs * count:
                raise ModelError(
                    f"The model solves at only {len(found)} of {tried:,} draws from the priors. "
                    'Narrow them, or use sampler="nuts".'
                )
            x = np.stack([quantile(p, random.random((runs, count))) for p in self.priors], axis=2)
            v = np.asarray(_coordinates(self.objective, x))
            # From no density, a move of no length is taken wherever there is some.
            still = np.full((runs, count), -np.inf), np.ones(runs), np.zeros((runs, size, size))
            likelihood = self._move(self.key, v, *still, 1)[1]
            drawn = np.dstack([v, likelihood])[np.isfinite(likelihood)]
            found, tried = np.vstack([found, drawn]), tried + runs * count
        kept = found[: runs * count].reshape(runs, count, size + 1)
        self.arrays = {
            "position": kept[..., :-1],
            "likelihood": kept[..., -1],
            "power": np.zeros(runs),
            "marginal": np.full(runs, np.log(len(found) / tried)),
            "step": np.full(runs, 2.38 / np.sqrt(size)),
            "acceptance": np.full(runs, np.nan),
            "stage": np.array(0),
        }

    def _move(self, *arguments: Any) -> tuple[np.ndarray, ...]:
        with without_time_limit():
            return jax.device_get(_mutate(self.objective, *arguments))

    def advance(self) -> None:
        """One stage."""
        now = self.arrays
        inputs = now["position"], now["likelihood"], now["power"]
        key, (v, likelihood, power, gained, root) = _reweight(self.key, now["stage"], *inputs)
        roots, moves = now["step"][:, None, None] * np.asarray(root), _LEAST_MOVES + self.shape[2]
        v, likelihood, acceptance = self._move(key, v, likelihood, power, roots, moves)
        self.arrays = {
            "position": v,
            "likelihood": likelihood,
            "power": np.asarray(power),
            "marginal": now["marginal"] + np.asarray(gained),
            "step": now["step"] * np.exp(2 * (acceptance - _ACCEPTANCE)),
            "acceptance": acceptance,
            "stage": np.array(now["stage"] + 1),
        }

    def results(self) -> tuple[np.ndarray, np.ndarray, float, dict[str, float]]:
        """As for `Chains`. Unless they are finished, the particles are not from the posterior."""
        now = self.arrays
        density = now["likelihood"] + np.asarray(_log_priors(self.objective, now["position"]))
        marginal = np.logaddexp.reduce(now["marginal"]) - np.log(self.shape[0])
        figures = {"stages": int(now["stage"]), "power": now["power"].min()}
        figures["acceptance"] = now["acceptance"].mean()
        return now["position"], density, marginal if self.finished else np.nan, figures


def _log_prior(objective: Objective, v: Array | np.ndarray) -> Array:
    return objective.log_prior(objective.bounds.values(jnp.asarray(v)))


_coordinates = compiled(lambda objective, x: objective.bounds.coordinates(x))
_log_priors = compiled(jax.vmap(jax.vmap(_log_prior, (None, 0)), (None, 0)))


@compiled
def _reweight(
    key: Array, stage: np.ndarray, v: np.ndarray, likelihood: np.ndarray, power: np.ndarray
) -> tuple[Array, tuple]:
    """A new key; and each run's resampled particles, new power, gain in log marginal and spread."""

    def of_run(key: Array, v: Array, likelihood: Array, power: Array) -> tuple:
        centred = likelihood - likelihood.max()
        rise = ess.ess_solver(lambda x: x, centred, _KEPT_SHARE, 1 - power, solver.dichotomy)
        weights = jax.nn.softmax(rise * centred)
        chosen = resampling.systematic(key, weights, len(v))
        gaps = v - weights @ v
        root = _lapack.cholesky((weights * gaps.T) @ gaps)
        gained = logsumexp(rise * likelihood) - jnp.log(len(v))
        power = jnp.where(rise == 1 - power, 1.0, power + rise)
        return v[chosen], likelihood[chosen], power, gained, root

    keys = jax.random.split(jax.random.fold_in(key, stage), len(v) + 1)
    return keys[0], jax.vmap(of_run)(keys[1:], *map(jnp.asarray, (v, likelihood, power)))


@compiled
def _mutate(
    objective: Objective,
    key: Array,
    v: Array,
    likelihood: Array,
    powers: Array,
    roots: Array,
    moves: Array,
) -> tuple[Array, Array, Array]:
    """The particles after `moves` Metropolis steps, their likelihood, and each run's acceptance."""
    runs, count, _ = v.shape

    def of_particle(particle: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array]:
        key, v, likelihood, run = particle

        def tempered(key: Array, v: Array) -> Array:
            value, (loss, _) = objective.redrawn(key)(objective.bounds.values(v))
            density = _log_prior(objective, v) - powers[run] * loss
            return jnp.where(jnp.isfinite(value), density, -jnp.inf)

        def move(i: Array, carry: tuple[random_walk.RWState, Array]) -> tuple:
            own = jax.random.fold_in(key, i)
            state, rate = random_walk_step(partial(tempered, own), own, carry[0], roots[run])
            return state, carry[1] + rate / moves

        start = random_walk.RWState(v, _log_prior(objective, v) + powers[run] * likelihood)
        (v, density), rate = lax.fori_loop(0, moves, move, (start, 0.0))
        return v, (density - _log_prior(objective, v)) / powers[run], rate

    keys, owners = jax.random.split(key, runs * count), jnp.repeat(jnp.arange(runs), count)
    moved = over_draws(of_particle, (keys, v.reshape(len(keys), -1), likelihood.ravel(), owners))
    v, likelihood, rates = (x.reshape(runs, count, *x.shape[1:]) for x in moved)
    return v, likelihood, rates.mean(axis=1)
