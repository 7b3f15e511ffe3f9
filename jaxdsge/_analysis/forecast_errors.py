"""Whether a solution's forecast errors can be predicted."""

from collections.abc import Collection
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammainc

from jaxdsge.kernels import _lapack

from .._compile import compiled
from .._errors import ModelError, any_of, blank_unless, check_known
from .._options import check_count, read_names, refuse_too_large
from .._solution.conditions import conditions_of
from .._solution.expectation import innovation_rule, regime_count
from .._solution.paths import (
    Incidents,
    random_path,
    report_incidents,
    status_after,
)
from .._solution.rule import State
from .._solution.simulate import check_key, refuse_long_paths
from .._solution.solution import Solution, check_solution
from .._solution.values import Values
from .euler_errors import map_in_batches, states_along

__all__ = ["den_haan_marcet"]

_TAIL = 0.025
_BYTES_PER_SAMPLE = 64  # for its number, its statistic and the results made from that


def den_haan_marcet(
    solution: Solution,
    key: Array,
    periods: int = 3000,
    paths: int = 500,
    burn_in: int = 200,
    *,
    equations: Collection[str] | None = None,
    instruments: Collection[str] | None = None,
    lags: int = 1,
) -> Values:
    """Test whether the realised errors of the equations are orthogonal to what was known.

    For errors u and instruments h, the statistic is T q' V⁻¹ q, where q is the mean of u ⊗ h and V
    is White's estimate of its variance. An exact solution makes it χ². An equation that is not
    linear in E is linearised in it, so that its realised error has the right mean. Den Haan and
    Marcet (1994), "Accuracy in simulations".

    Args:
        solution: the result of `solve`.
        key: a JAX random key.
        periods: the length of each sample. Longer ones detect smaller errors.
        paths: the number of samples.
        burn_in: periods to drop before each sample.
        equations: names as in `euler_errors`, tested jointly. By default all that use E.
        instruments: variables to use beside a constant. By default the states and the shocks.
            Those that are linear combinations of others do not count.
        lags: how many values of each instrument, from the current period back.

    Returns:
        `below` and `above`, the shares of samples in the two 2.5% tails, and for each sample
        `statistic`, `degrees_of_freedom` and `p_value`.
    """
    check_solution(solution)
    if check_key(key) is None:
        raise ModelError("The test needs a `key`, such as jax.random.key(0).")
    for name, count, least in [("paths", paths, 1), ("burn_in", burn_in, 0), ("lags", lags, 1)]:
        check_count(name, count, least)
    flat, conditions = solution.signature, conditions_of(solution)
    tested = read_names(equations, conditions.expecting)
    check_known(tested, conditions.expecting, "equation with an expectation:")
    if not tested or not flat.exogenous.layout.size:
        raise ModelError(
            "Without shocks or expectations there are no forecast errors. Use euler_errors."
        )
    known = read_names(instruments, (*flat.lags.names, *flat.exogenous.layout.names))
    rows = conditions.equations.indices(tested)
    columns = flat.variables.indices(map(flat.canonical, known))
    check_count("periods", periods, 2 * len(rows) * (1 + lags * len(columns)))
    refuse_long_paths(solution, 1, periods, burn_in)
    refuse_too_large(f"A test of {paths:,} samples", _BYTES_PER_SAMPLE * paths, "Take fewer.")
    result, incidents = _test(
        solution, key, jnp.asarray(rows), jnp.asarray(columns), (periods, paths, burn_in, lags)
    )
    report_incidents(solution, incidents)
    return result


@partial(compiled, static_argnums=4)
def _test(
    solution: Solution, key: Array, rows: Array, columns: Array, sizes: tuple[int, ...]
) -> tuple[Values, Incidents]:
    periods, paths, burn_in, lags = sizes
    conditions = conditions_of(solution)
    rule = innovation_rule(len(solution.signature.exogenous.continuous), kind="monomial3")
    outcomes = len(rule.weights) * regime_count(solution.setting.shocks) + 1

    def one_path(index: Array) -> tuple[Array, Array, Incidents]:
        total = burn_in + lags + periods + 1
        path, incidents = random_path(solution, jax.random.fold_in(key, index), total)
        path = path[burn_in:]

        def realised_error(pair: tuple[State, State]) -> tuple[Array, Array]:
            state, actual = pair
            x = conditions.variables(state)
            following, weights = conditions.successors(state, x, rule)
            actual = actual._replace(lag=following.lag[0])
            following = jax.tree.map(lambda a, b: jnp.vstack([a, b[None]]), following, actual)
            weights = jnp.append(weights, 0.0)
            residuals = conditions.residuals(state, x, following, path.std(axis=0))
            expected, surprise = jax.jvp(residuals, (weights,), ((-weights).at[-1].set(1.0),))
            return expected[rows], surprise[rows]

        states = states_along(solution, path[lags - 1 :])
        pairs = jax.tree.map(lambda a: a[:-1], states), jax.tree.map(lambda a: a[1:], states)
        expected, surprise = map_in_batches(realised_error, pairs, outcomes)
        uncertain = ~(jnp.abs(surprise).max(axis=0) <= 1e-4 * jnp.abs(expected).max(axis=0) + 1e-13)
        known = [path[lags - back : -1 - back, columns] for back in range(lags)]
        return *_statistic((expected + surprise) * uncertain, jnp.hstack(known)), incidents

    statistic, freedom, incidents = lax.map(one_path, jnp.arange(paths))
    incidents = any_of(incidents)
    share = gammainc(freedom / 2, statistic / 2)
    defined = jnp.where(jnp.isnan(share), jnp.nan, 1.0)
    found = {
        "below": (defined * (share < _TAIL)).mean(),
        "above": (defined * (share > 1 - _TAIL)).mean(),
        "statistic": statistic,
        "degrees_of_freedom": freedom,
        "p_value": 1 - share,
    }
    status = status_after(solution, incidents)
    return Values({n: blank_unless(status == 0, x) for n, x in found.items()}, status), incidents


def _statistic(errors: Array, instruments: Array) -> tuple[Array, Array]:
    """The statistic and its degrees of freedom, for `errors` (T, m) and `instruments` (T, n)."""
    count, centred = len(errors), instruments - instruments.mean(axis=0)
    varies = centred.std(axis=0) > 1e-10 * jnp.abs(instruments).max(axis=0)
    regressors = jnp.hstack([jnp.ones((count, 1)), centred * varies])
    basis = regressors @ _whitening(regressors)  # orthonormal, so that projecting is a product
    unexplained = errors - basis @ (basis.T @ errors)
    whitening = _whitening((unexplained[:, :, None] * basis[:, None]).reshape(count, -1))
    moments = (errors.T @ basis).ravel() @ whitening
    return moments @ moments, (whitening != 0).any(axis=0).sum()


def _whitening(columns: Array) -> Array:
    """W that makes `columns` @ W orthonormal, but for a zero column for each dependent one."""
    norms = jnp.linalg.norm(columns, axis=0)
    scale = jnp.where(norms > 0, 1 / norms, 0.0)
    variances, directions = _lapack.eigh((columns * scale).T @ (columns * scale))
    kept = variances > np.finfo(columns.dtype).eps ** 0.75 * variances[-1]
    return scale[:, None] * directions * jnp.where(kept, variances**-0.5, 0.0)
