"""How Heer and Maussner (2009) judge a solution, whichever chapter's method gave it."""

from collections.abc import Iterator, Sequence

import jax
import numpy as np

import jaxdsge as jd

from .._methods.domain import Bounds
from .check import Check

CAPITAL = 44.0375075  # in the steady state of the Ramsey and the stochastic growth model
SCALED_CAPITAL = 3.027821  # in that of the benchmark model
WIDTHS = (0.1, 0.15, 0.2)  # of the boxes on which the benchmark model's errors are measured

# For each variable: its s.d. in percent, its correlation with y, and its autocorrelation.
Rows = Sequence[Sequence[float]]
# Those of y, i, c, n and w in the benchmark model, which are the same by every method.
BENCHMARK_MOMENTS = (
    [1.44, 6.11, 0.56, 0.77, 0.67],
    [1.00, 1.00, 0.99, 1.00, 0.99],
    [0.64, 0.64, 0.66, 0.64, 0.65],
)


def box_around(k: float, width: float) -> dict[str, np.ndarray]:
    """Capital within this share of `k`, and productivity within 5% of one."""
    return {"k": k * np.array([1 - width, 1 + width]), "z": np.log([0.95, 1.05])}


def largest_error(solution: jd.Solution, bounds: Bounds, points: int = 400) -> float:
    """The book's Euler error: the relative change of consumption that would remove the residual."""
    found = jd.euler_errors(solution, bounds, points=points, shock_nodes=4)
    ratio = np.asarray(found.euler if "euler" in found else found.foc_k)
    return np.abs((1 + ratio) ** (-1 / float(solution.params.eta)) - 1).max()


def sample_moments(solution: jd.Solution, names: Sequence[str], paths: int) -> jd.Moments:
    """Those of the logs of `names`, averaged over filtered samples of 60 quarters."""
    return jd.moments(solution, 1600, list(names), key=jax.random.key(0), periods=60, paths=paths)


def moment_checks(
    title: str,
    solution: jd.Solution,
    paths: int,
    names: Sequence[str] = "yicnw",
    rows: Rows = BENCHMARK_MOMENTS,
    rtol: float | Sequence[float] = 0.03,
) -> Iterator[Check]:
    """The book's three statistics of each variable. `rtol` is that of the s.d."""
    found, title = sample_moments(solution, names, paths), title and f"{title}: "
    allowed = np.broadcast_to(rtol, len(names))
    for name, room, std, corr, autocorr in zip(names, allowed, *rows, strict=True):
        yield Check(f"{title}s.d. of {name}, %", std, 100 * found.std[name], rtol=room)
        yield Check(f"{title}correlation of {name} with y", corr, found.corr[name]["y"], atol=0.02)
        yield Check(f"{title}autocorrelation of {name}", autocorr, found.autocorr[name], atol=0.02)
