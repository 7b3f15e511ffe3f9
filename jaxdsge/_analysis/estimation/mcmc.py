"""Markov chains by BlackJAX's kernels, which advance and adapt in short blocks.

They move in the free coordinates v of a `Box`. The warm-up tunes one step size by dual averaging,
and corrects the curvature at the mode by the chains' own covariance. Hoffman and Gelman (2014),
"The No-U-Turn sampler".
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation
from blackjax.mcmc import hmc, nuts, random_walk
from jax import Array, lax
from scipy import special, stats

from jaxdsge.kernels import _lapack, _profile

from ..._compile import compiled
from ..._errors import ModelError
from ..._progress import is_interrupted, without_time_limit
from .criteria import Objective
from .log_posterior import log_density
from .search import Searcher
from .unknowns import Unknowns

Arrays = dict[str, np.ndarray]

_MODE_TOLERANCE, _MODE_ITERATIONS = 1e-9, 1000  # the chains need only its neighbourhood
_UNKNOWN_SPREAD = 0.1  # in the search's units, where the mode has no curvature
_MOST_HALVINGS = 30  # of a chain's distance from the mode, until it starts where the model solves
_MOST_DOUBLINGS = 8  # of a trajectory: all chains wait for the longest
_WINDOWS = (0.1, 0.25, 0.5, 0.8)  # shares of the warm-up, between which a covariance is measured
_TRUST = 4  # the effective draws for each parameter that the last covariance is worth
# A noisy likelihood rejects even the shortest steps. Sherlock et al. (2015) find 0.07 best at a
# standard deviation of 1.8, and less noise favours more.
_RANDOM_ACCEPTANCE = 0.15
_KEPT_MASS = 0.9  # of the normal density that weights the harmonic mean


class _Kind(NamedTuple):
    """A sampler's draws in a `block`, and the rate of `acceptance` at which it does best."""

    block: int
    acceptance: float


_KINDS = {"nuts": _Kind(10, 0.8), "metropolis": _Kind(100, 0.25)}


def default_warmup(sampler: str, size: int) -> int:
    """A random walk needs time in proportion to the number of parameters."""
    return 300 if sampler == "nuts" else 1000 + 100 * size


class Chains:
    """The state of all chains. `arrays` is what a checkpoint keeps.

    Its "trace" (chains, steps, n + 4) holds each step's position and log density, and its rate
    of acceptance, its evaluations of the density, and whether it diverged.
    """

    def __init__(
        self, objective: Objective, sampler: str, key: Array, chains: int, warmup: int, draws: int
    ) -> None:
        self.objective, self.sampler, self.key = jax.device_put(objective), sampler, key
        self.chains, self.warmup, self.draws = chains, warmup, draws
        self.size = objective.layout.size
        self.state: Arrays = {}
        self._blocks: list[np.ndarray] = [np.zeros((chains, 0, self.size + 4))]
        self.steps = 0

    @property
    def arrays(self) -> Arrays:
        return self.state | {"trace": self._trace()}

    def resume(self, arrays: Arrays) -> None:
        self.state = {name: x for name, x in arrays.items() if name != "trace"}
        self._blocks, self.steps = [arrays["trace"]], arrays["trace"].shape[1]

    def _trace(self) -> np.ndarray:
        self._blocks = [np.concatenate(self._blocks, axis=1)]
        return self._blocks[0]

    @property
    def finished(self) -> bool:
        return self.steps >= self.warmup + self.draws

    @property
    def progress(self) -> str:
        if self.steps < self.warmup:
            return f"warm-up {self.steps:,} of {self.warmup:,}"
        return f"draw {min(self.steps - self.warmup, self.draws):,} of {self.draws:,}"

    def begin(self, unknowns: Unknowns) -> None:
        """Find the mode, and start each chain at a draw from the normal distribution around it."""
        if self.objective.is_random:
            return self._begin_without_gradients(unknowns)
        searcher, box = Searcher(self.objective, unknowns, 1), self.objective.bounds
        mode = searcher.run(0, _MODE_TOLERANCE, _MODE_ITERATIONS)
        if is_interrupted():
            return
        vague = mode.at_bound | mode.unidentified | mode.at_edge | ~(np.diag(mode.covariance) > 0)
        cov = np.where(vague | vague[:, None], 0.0, mode.covariance)
        sizes, directions = np.linalg.eigh(cov + np.diag(vague * _UNKNOWN_SPREAD**2))
        root = directions * np.sqrt(np.maximum(np.abs(sizes), 1e-12 * np.abs(sizes).max()))
        offsets = generator(self.key).normal(size=(self.chains, self.size)) @ root.T
        found, solved = searcher.draw_back(mode.u, offsets, _MOST_HALVINGS)
        if not solved:
            raise ModelError("The model has no solution near the mode, so no chain can start.")
        u = np.vstack([mode.u, mode.u + offsets])
        v, slopes = map(np.asarray, _coordinates(box, unknowns.values(u)))
        stretch = unknowns.slopes(u) / slopes  # dv/du
        root = stretch[0, :, None] * root
        step = self.size**-0.25 if self.sampler == "nuts" else 2.38 / np.sqrt(self.size)
        self.state = {
            "position": v[1:],
            "density": -np.asarray(found.value),
            "gradient": -found.gradient / stretch[1:],
            "cov": root @ root.T,
            "tuning": _tuning(step),
        }

    def _begin_without_gradients(self, unknowns: Unknowns) -> None:
        """Every chain starts at the given values, with steps that the warm-up must correct."""
        v, slopes = map(np.asarray, _coordinates(self.objective.bounds, unknowns.start))
        spread = _UNKNOWN_SPREAD * unknowns.slopes(unknowns.origin) / slopes
        with without_time_limit():
            density = compiled(in_free_coordinates)(self.objective, jnp.asarray(v))
        self.state = {
            "position": np.tile(v, (self.chains, 1)),
            "density": np.full(self.chains, density),
            "gradient": np.zeros((self.chains, self.size)),
            "cov": np.diag(spread**2),
            "tuning": _tuning(2.38 / np.sqrt(self.size)),
        }

    def advance(self) -> None:
        """One block of steps. Its random numbers depend only on the key and the step."""
        state, before = self.state, self.steps
        start = hmc.HMCState(state["position"], state["density"], state["gradient"])
        given = self.key, np.array([before, self.warmup]), start, state["cov"], state["tuning"]
        with without_time_limit():
            end, tuning, block = jax.device_get(_block(self.sampler, self.objective, *given))
        state.update(zip(("position", "density", "gradient"), end, strict=True), tuning=tuning)
        self._blocks.append(block)
        self.steps += block.shape[1]
        ends = [int(share * self.warmup) for share in _WINDOWS]
        if any(before < end <= self.steps for end in ends[1:]) and self.steps < 0.9 * self.warmup:
            self._adapt(self._trace()[:, max(ends[0], self.steps // 3) :, : self.size])

    def _adapt(self, window: np.ndarray) -> None:
        points = window.reshape(-1, self.size)
        effective = len(points) * (0.5 if self.sampler == "nuts" else 0.3 / self.size)
        weight = effective / (effective + _TRUST * self.size)
        measured = np.atleast_2d(np.cov(points.T))
        self.state["cov"] = weight * measured + (1 - weight) * self.state["cov"]
        self.state["tuning"] = _tuning(np.exp(self.state["tuning"][1]))

    def results(self) -> tuple[np.ndarray, np.ndarray, float, dict[str, float]]:
        """The positions (chains, draws, n), their log density, the log marginal, and statistics."""
        kept = self._trace()[:, self.warmup : self.warmup + self.draws]
        v, density = kept[..., : self.size], kept[..., self.size]
        if not density.size:
            return v, density, np.nan, {}
        acceptance, evaluations, divergent = np.moveaxis(kept[..., self.size + 1 :], -1, 0)
        figures = {
            "acceptance": acceptance.mean(),
            "step_size": np.exp(self.state["tuning"][1]),
            "evaluations": int(evaluations.sum()),
            "divergences": int(divergent.sum()),
        }
        return v, density, _harmonic_mean(v.reshape(-1, self.size), density.ravel()), figures


def generator(key: Array) -> np.random.Generator:
    """NumPy's random numbers, for the draws that are made once, on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


_coordinates = compiled(lambda box, x: (box.coordinates(x), box.slopes(x)))


def _tuning(step: float) -> np.ndarray:
    """The fields of a `DualAveragingAdaptationState` that starts at this step size."""
    return np.array([np.log(step), np.log(step), 1.0, 0.0, np.log(step)])


def random_walk_step(
    density: Callable[[Array], Array], key: Array, state: random_walk.RWState, root: Array
) -> tuple[random_walk.RWState, Array]:
    """One Metropolis step with normal proposals `root` ε, and its chance of acceptance."""
    state, info = random_walk.build_additive_step()(key, state, density, random_walk.normal(root))
    return state, info.acceptance_rate


def in_free_coordinates(objective: Objective, v: Array) -> Array:
    return log_density(objective, objective.bounds.values(v))


@partial(compiled, static_argnums=0)
def _block(
    sampler: str,
    objective: Objective,
    key: Array,
    counts: np.ndarray,
    start: hmc.HMCState,
    cov: np.ndarray,
    tuning: np.ndarray,
) -> tuple[hmc.HMCState, Array, Array]:
    """The state and the tuning after a block, and its trace. `counts` is (steps done, warm-up)."""
    kind, density, chains = _KINDS[sampler], partial(in_free_coordinates, objective), len(start[0])
    target = _RANDOM_ACCEPTANCE if objective.is_random else kind.acceptance
    _, tune, _ = dual_averaging_adaptation(target)
    root, at_once = _lapack.cholesky(cov), _profile.device_profile().chains_at_once
    batch = None if at_once == 1 else min(at_once, chains)

    def move(key: Array, state: hmc.HMCState, size: Array) -> tuple[hmc.HMCState, Array]:
        if sampler == "nuts":
            state, info = nuts.build_kernel()(key, state, density, size, cov, _MOST_DOUBLINGS)
            facts = [info.acceptance_rate, info.num_integration_steps, info.is_divergent]
        else:
            redrawn = partial(in_free_coordinates, objective.redrawn(key))
            moved, rate = random_walk_step(
                redrawn, key, random_walk.RWState(*state[:2]), size * root
            )
            state, facts = hmc.HMCState(*moved, state.logdensity_grad), [rate, 1, 0]
        return state, jnp.hstack([state.position, state.logdensity, *facts])

    def step(carry: tuple[hmc.HMCState, Array], index: Array) -> tuple[tuple, Array]:
        (state, tuning), warming = carry, index < counts[1]
        keys = jax.random.split(jax.random.fold_in(key, index), chains)
        size = jnp.exp(jnp.where(warming, tuning[0], tuning[1]))
        state, trace = lax.map(
            lambda one: move(one[0], one[1], size), (keys, state), batch_size=batch
        )
        tuned = tune(DualAveragingAdaptationState(*tuning), trace[:, -3].mean())
        return (state, jnp.where(warming, jnp.array(tuned), tuning)), trace

    (state, tuned), trace = lax.scan(
        step, (start, jnp.asarray(tuning)), counts[0] + jnp.arange(kind.block)
    )
    return state, tuned, trace.swapaxes(0, 1)


def _harmonic_mean(points: np.ndarray, density: np.ndarray) -> float:
    """The log marginal likelihood, weighted by a normal density without its tails.

    Geweke (1999), "Using simulation methods for Bayesian econometric models".
    """
    count, size = points.shape
    centred = points - points.mean(axis=0)
    cov = centred.T @ centred / count
    sign, log_det = np.linalg.slogdet(2 * np.pi * cov)
    if count <= size or not sign > 0:
        return np.nan
    distance = (centred * np.linalg.solve(cov, centred.T).T).sum(axis=1)
    inside = distance < stats.chi2.ppf(_KEPT_MASS, size)
    ratios = -(distance + log_det) / 2 - density
    return float(np.log(_KEPT_MASS * count) - special.logsumexp(ratios[inside]))
