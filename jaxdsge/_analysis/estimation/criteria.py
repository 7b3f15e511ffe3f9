"""What a search minimises: minus a log likelihood, a distance or a loss, less any log prior."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._compile import compiled
from ..._declare.layout import Layout, join
from ..._errors import ModelError, as_floats, listing
from ..._methods.base import Method
from ..._methods.solve import solve
from ..._pytree import narrow, pytree, replace, static
from ..._solution.linear_rule import LinearRule
from ..._solution.solution import Solution
from ..._types import ByName, Floats
from ..data.series import as_data
from ..targets import Path, Targets, follow, leaf_labels, named_leaves, path_name
from .likelihood import density, density_at, explain_failure
from .observations import Observations
from .particle_filter import ParticleFilter
from .unknowns import NOISE, Box


@pytree
class Likelihood:
    """Minus the log likelihood. It is diffuse throughout or never: the two are not comparable."""

    seen: Observations
    diffuse: bool = static()

    @staticmethod
    def at(start: Solution, seen: Observations) -> "Likelihood":
        """Check the data against the solution at the starting values."""
        value, diffuse = density_at(start, seen, True)
        if not np.isfinite(value):
            raise explain_failure(start, seen)
        return Likelihood(seen, diffuse)

    def __call__(self, solution: Solution, noise: dict[str, Array]) -> tuple[Array, Array]:
        """The loss, and no residuals. `noise` holds the measurement errors that are free."""
        return -density(solution, self.seen.with_noise(noise), self.diffuse), jnp.zeros(0)


@pytree
class Distance:
    """Half the sum of squares of `weights` (match(solution) - `targets`), where these are known.

    `paths` lead to each target in the result of `match`. `scaled` says whether the weights come
    from the targets' own standard errors, without which the estimates have none.
    """

    match: Callable[[Solution], object] = static()
    paths: tuple[Path, ...] = static()
    known: tuple[int, ...] = static()
    scaled: bool = static()
    targets: Array | np.ndarray
    weights: Array | np.ndarray

    @staticmethod
    def at(
        start: Solution,
        match: Callable[[Solution], object],
        data: Targets,
        noise: ByName | np.ndarray | None,
    ) -> "Distance":
        """Check the targets against what `match` gives at the starting values."""
        if not callable(match):
            raise ModelError(f"`match` must be a function of a solution, not {match!r}.")
        targets, result = _read_targets(data), match(start)
        for path, target in targets.items():
            name = repr(path_name(path))
            found = np.asarray(as_floats(follow(result, path), f"{name} from `match`"))
            if found.shape != target.shape:
                raise ModelError(
                    f"`match` gives {name} shape {found.shape}, but its target {target.shape}."
                )
            if not np.isfinite(found[~np.isnan(target)]).all():
                raise ModelError(f"`match` gives {found} for {name} at the start.")
        flat = np.concatenate([target.ravel() for target in targets.values()])
        known = np.flatnonzero(~np.isnan(flat))
        weights = _weights(targets, noise, known)
        fixed = match, tuple(targets), tuple(known.tolist()), noise is not None
        return Distance(*fixed, flat[known], weights)

    def __call__(self, solution: Solution, noise: dict[str, Array]) -> tuple[Array, Array]:
        """The loss, and the weighted residuals."""
        result = self.match(solution)
        gaps = join(follow(result, path) for path in self.paths)[np.array(self.known)]
        gaps = gaps - self.targets
        residuals = gaps * self.weights if self.weights.ndim == 1 else gaps @ self.weights.T
        return residuals @ residuals / 2, residuals


@pytree
class Loss:
    """The user's own `function` of a solution, over its `unit`."""

    function: Callable[[Solution], ArrayLike] = static()
    unit: np.ndarray

    @staticmethod
    def at(start: Solution, function: Callable[[Solution], ArrayLike]) -> "Loss":
        """Check what `function` gives at the starting values."""
        if not callable(function):
            raise ModelError(f"`loss` must be a function of a solution, not {function!r}.")
        value = np.asarray(as_floats(function(start), "The result of `loss`"))
        if value.size != 1 or not np.isfinite(value).all():
            raise ModelError(f"`loss` must give one finite number, but at the start gives {value}.")
        return Loss(function, np.asarray(1.0))

    def __call__(self, solution: Solution, noise: dict[str, Array]) -> tuple[Array, Array]:
        """The loss, and no residuals."""
        return jnp.reshape(self.function(solution), ()) / self.unit, jnp.zeros(0)


def _read_targets(data: Any) -> dict[Path, np.ndarray]:
    leaves = named_leaves(as_data(data) if hasattr(data, "to_csv") and data.ndim == 2 else data)
    targets = {p: np.asarray(as_floats(x, f"The target {path_name(p)}")) for p, x in leaves.items()}
    for path, target in targets.items():
        if np.isinf(target).any():
            raise ModelError(
                f"The target {path_name(path)} is infinite. Mark a missing one with NaN."
            )
    if all(np.isnan(target).all() for target in targets.values()):
        raise ModelError("There are no targets to match.")
    return targets


def _weights(
    targets: dict[Path, np.ndarray], noise: ByName | np.ndarray | None, known: np.ndarray
) -> np.ndarray:
    """1 / standard errors, the inverse root of a covariance, or else 1 / each target's size."""
    count = sum(target.size for target in targets.values())
    if not isinstance(noise, Mapping | None) and np.shape(noise) == (count, count):
        cov = np.asarray(noise, float)[np.ix_(known, known)]
        try:
            if np.allclose(cov, cov.T, atol=0):
                return np.linalg.inv(np.linalg.cholesky(cov))
        except np.linalg.LinAlgError:
            pass
        raise ModelError("The targets' covariance `noise` must be symmetric and positive definite.")
    given, sizes = named_leaves(noise), []
    for path, target in targets.items():
        size = given.get(path, given.get(()))
        if noise is None:
            size = np.abs(np.nan_to_num(target)).max(initial=0.0) or 1.0
        elif size is None or np.shape(size) not in ((), target.shape):
            raise ModelError(f"`noise` needs a standard error for the target {path_name(path)}.")
        sizes.append(np.full(target.shape, as_floats(size, "`noise`")).ravel())
    errors = np.concatenate(sizes)[known]
    if not (errors > 0).all():
        labels = np.array(leaf_labels(targets))[known][~(errors > 0)]
        raise ModelError(f"The standard error in `noise` must be positive for {listing(labels)}.")
    return 1 / errors


class Evaluation(NamedTuple):
    """At each of k points: the objective, its gradient, the loss without priors, and residuals."""

    value: Array
    gradient: Array
    loss: Array
    residuals: Array


@pytree
class Objective:
    """`loss` less the log `priors`, as a function of the parameters in `layout`.

    With finite `bounds` it is minus the log density of their free coordinates, whose mode is never
    at a bound.
    """

    layout: Layout = static()
    priors: tuple[tuple[str, Callable], ...] = static()
    start: Solution
    loss: Likelihood | Distance | Loss
    bounds: Box

    @staticmethod
    def of(
        layout: Layout,
        priors: Mapping[str, Callable],
        start: Solution,
        loss: Likelihood | Distance | Loss,
    ) -> "Objective":
        """One without bounds."""
        return Objective(layout, tuple(priors.items()), start, loss, Box.endless(layout.size))

    @property
    def method(self) -> Method:
        """That of the start, with any refinement of the default grids."""
        assert isinstance(self.start.method, Method)
        return self.start.method

    def split(self, x: Floats) -> tuple[dict[str, Array], dict[str, Array]]:
        """All of the model's parameters at x, and the measurement errors that are free."""
        params, noise = dict(self.start.params), {}
        for name, value in self.layout.unpack(x).items():
            if name in params:
                params[name] = value
            else:
                noise[name.removeprefix(NOISE)] = value
        return params, noise

    def __call__(self, x: Array) -> tuple[Array, tuple[Array, Array]]:
        solution, noise = self.solve(x)
        loss, residuals = self.loss(solution, noise)
        return (loss - self.log_prior(x)) * jnp.where(solution.ok, 1.0, jnp.nan), (loss, residuals)

    @property
    def is_random(self) -> bool:
        """Whether its likelihood is an estimate, from particles."""
        return isinstance(self.loss, Likelihood) and isinstance(
            self.loss.seen.filter, ParticleFilter
        )

    def redrawn(self, key: Array) -> "Objective":
        """This objective with new particles, if it has any."""
        if not self.is_random:
            return self
        seen = narrow(Likelihood, self.loss).seen
        seed = jax.random.bits(jax.random.fold_in(key, narrow(ParticleFilter, seen.filter).seed))
        seen = replace(seen, filter=replace(seen.filter, seed=seed))
        return replace(self, loss=replace(self.loss, seen=seen))

    def log_prior(self, x: Array) -> Array:
        named = self.layout.unpack(x)
        stretch = jnp.log(self.bounds.slopes(x)).sum()
        return stretch + sum(jnp.sum(prior(named[name])) for name, prior in self.priors)

    def solve(self, x: Array) -> tuple[Solution, dict[str, Array]]:
        """The model solved at x, and the measurement errors that are free."""
        params, noise = self.split(x)
        return solve(self.start.problem, self.method, params, guess=self.start), noise


@compiled
def evaluate(objective: Objective, points: Array) -> Evaluation:
    """`objective` at `points` (k, n). One point alone skips the branches that `vmap` would run.

    Under a first-order rule it is compiled whole: its stages are too short to run one by one.
    """

    def at(x: Array) -> Evaluation:
        (value, rest), gradient = jax.value_and_grad(objective, has_aux=True)(x)
        return Evaluation(value, gradient, *rest)

    if len(points) == 1 and isinstance(objective.start.rule, LinearRule):
        return jax.lax.map(at, points)
    if len(points) == 1:
        return jax.tree.map(lambda x: x[None], at(points[0]))
    return jax.vmap(at)(points)
