"""Time iteration: the equilibrium conditions solved on a grid."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.typing import DTypeLike

from ..._declare.flat import FlatModel
from ..._errors import ModelError
from ..._options import check_choice, check_mesh
from ..._pytree import pytree, static
from .. import domain
from .method import Discretization, EulerMethod
from .rule import FittedRule
from .spaces import Box, Space, SparseChebyshev, Splines, default_level

__all__ = ["TimeIteration"]

# Default points for (a lag, a shock), by the number of continuous states.
_SMOOTH_POINTS = {1: (80, 31), 2: (32, 11), 3: (12, 7), 4: (7, 5)}
_KINKED_POINTS = {1: (1000, 201), 2: (60, 31), 3: (20, 13), 4: (9, 7)}
_MOST_QUADRATURE_NODES = 21


@pytree
class TimeIteration(EulerMethod):
    """Solve today's equations on a grid, given tomorrow's rule, until the two rules agree.

    It needs no planner, so it suits taxes, externalities and occasionally binding constraints.
    Coleman (1990), "Solving the stochastic growth model by policy-function iteration"; Baxter
    (1991), "Approximating suboptimal dynamic equilibria".

    Args:
        grid: {state: increasing points}. Other states get a grid that covers the ergodic set.
            With no grid and more than four continuous states, it is a sparse one.
        shock_nodes: the least size of each shock's grid, and its Gauss-Hermite nodes up to 21.
            Further nodes would lie where the normal density is below rounding error.
        interpolation: "cubic" (splines) or "linear".
        bounds: {state: (low, high)}, for an even grid of the default size.
        refine: whether `policy` and `simulate` solve the period's equations at each state, rather
            than interpolate. Constraints then hold exactly between nodes. By default they do if
            the model has a constraint or another kink.
        tolerance: the largest relative change of the rule over one period at convergence. By
            default 1e-10, or 1e-5 in single precision.
        max_iterations: each is worth many plain steps. If they run out, solve with `throw=False`,
            and pass the result as `guess=` to carry on.
        dtype: `jnp.float32` for single precision.
        mesh: a mesh of devices, among which the nodes are split.
    """

    grid: Mapping[str, Any] | None = None
    shock_nodes: int | None = static(default=None)
    interpolation: str = static(default="cubic")
    bounds: Mapping[str, Any] | None = None
    refine: bool | None = static(default=None)
    tolerance: float | None = static(default=None)
    max_iterations: int = static(default=1000)
    dtype: DTypeLike | None = static(default=None)
    mesh: Mesh | None = static(default=None)

    def __post_init__(self) -> None:
        self._check_shared_options()
        check_choice("interpolation", self.interpolation, ("linear", "cubic"))
        check_mesh(self.mesh)
        vars(self).update(
            grid=domain.check_grid(self.grid), bounds=domain.check_bounds(self.bounds)
        )
        if self.dtype is not None:
            known = [t for t in ("float32", "float64") if np.dtype(t) == self.dtype]
            if not known:
                raise ModelError(f"`dtype` must be jnp.float32 or jnp.float64, not {self.dtype!r}.")
            vars(self)["dtype"] = np.dtype(known[0])

    def _discretize(self, flat: FlatModel) -> Discretization:
        grids, given = (
            domain.grids_by_axis(flat, self.grid),
            domain.bounds_by_axis(flat, self.bounds),
        )
        if both := grids.keys() & given.keys():
            raise ModelError(
                f"{domain.axis_labels(flat)[both.pop()]!r} has both a grid and bounds."
            )
        given |= {axis: (points[0], points[-1]) for axis, points in grids.items()}
        axes = domain.continuous_axes(flat).tolist()
        nodes = self.shock_nodes and min(self.shock_nodes, _MOST_QUADRATURE_NODES)
        space: Space
        if len(axes) > max(_SMOOTH_POINTS) and not grids and self.interpolation == "cubic":
            level = default_level(len(axes), flat.lags.size)
            space = SparseChebyshev("smolyak", len(axes), level, True, flat.smooth)
            return Discretization(space, given, nodes, dtype=self.dtype, mesh=self.mesh)

        fine = not flat.smooth or self.interpolation == "linear"
        for_lag, for_shock = (_KINKED_POINTS if fine else _SMOOTH_POINTS).get(len(axes), (4, 3))
        for_shock = max(for_shock, self.shock_nodes or 0)

        def unit_grid(axis: int) -> Array:
            if axis not in grids:
                return jnp.linspace(0.0, 1.0, for_lag if axis < flat.lags.size else for_shock)
            return (grids[axis] - grids[axis][0]) / (grids[axis][-1] - grids[axis][0])

        space = Splines.on(list(map(unit_grid, axes)), self.interpolation, float(flat.smooth))
        return Discretization(space, given, nodes, dtype=self.dtype, mesh=self.mesh)

    def _finer(self, rule: FittedRule, box: Box, growth: float) -> "TimeIteration | None":
        if self.grid or self.bounds or not isinstance(rule.space, Splines):
            return None
        axes = zip(domain.continuous_labels(rule.flat), rule.space.shape, *box, strict=True)
        grid = {
            label: (np.geomspace if in_logs else np.linspace)(low, high, round(growth * size))
            for label, size, low, high, in_logs in axes
        }
        return dataclasses.replace(self, grid=grid)

    def _too_large(self, space: Space) -> tuple[str, str]:
        sides = f" ({' × '.join(f'{n:,}' for n in space.shape)})" * (len(space.shape) > 1)
        advice = "Use fewer points or `shock_nodes`, or Projection(basis='smolyak')."
        return f"A grid of {math.prod(space.shape):,} points{sides}", advice
