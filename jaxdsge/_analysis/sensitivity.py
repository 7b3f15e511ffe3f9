"""How results respond to every parameter."""

from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compile import compiled
from .._declare.layout import Layout, join, shapes_of
from .._declare.signature import Problem
from .._errors import (
    ModelError,
    as_floats,
    blank_unless,
    concrete,
    is_traced,
    listing,
    warn,
)
from .._methods.base import Method
from .._methods.solve import solve
from .._options import read_names
from .._pytree import pytree, replace, static
from .._solution import plots, tables
from .._solution.solution import Solution
from .._solution.values import Values
from .._types import ByName, Floats
from .identification import flat_directions
from .targets import named_leaves, path_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

__all__ = ["Sensitivity", "sensitivity"]

Targets = Callable[[Solution], object] | Collection[str] | None


@pytree
class Sensitivity(Mapping, tables.WithStatus):
    """Elasticities, read as `table[target][parameter]`. That of a target of zero is NaN.

    `table.derivatives` reads the same way, and `table.levels` holds the targets themselves.
    """

    targets: Layout = static()
    parameters: Layout = static()
    relative: bool = static()
    level: Array
    point: Array
    jacobian: Array
    elasticity: Array
    status: Array

    @property
    def derivatives(self) -> "Sensitivity":
        """The same table, of plain derivatives."""
        return replace(self, relative=False)

    @property
    def levels(self) -> Values:
        """The targets' values."""
        return Values(self.targets.unpack(self.level))

    @property
    def unidentified(self) -> list[str]:
        """The parameters that can move, alone or together, and leave every target unchanged."""
        level, point, jacobian = map(np.asarray, (self.level, self.point, self.jacobian))
        slopes = np.nan_to_num(jacobian * np.where(point == 0, 1.0, point), posinf=0, neginf=0)
        # A target that moves by rounding alone must not be scaled up to look informative.
        sizes = np.maximum(np.abs(slopes).max(axis=1), np.nan_to_num(np.abs(level)))
        slopes = slopes[sizes > 1e-12] / sizes[sizes > 1e-12, None]
        slopes[:, np.abs(slopes).max(axis=0, initial=0.0) < 1e-9] = 0
        return np.compress(flat_directions(slopes.T @ slopes, 1e-13)[0], self._labels).tolist()

    @property
    def _labels(self) -> list[str]:
        return self.parameters.labels

    @property
    def _matrix(self) -> Floats:
        matrix = self.elasticity if self.relative else self.jacobian
        return matrix if is_traced(matrix) else np.asarray(matrix)

    def __getitem__(self, target: str) -> Values:
        self.targets.check([target], "target")
        rows = self._matrix[..., self.targets.slices[target], :]
        shape = *rows.shape[:-2], *self.targets.shapes[target], self.parameters.size
        return Values(self.parameters.unpack(rows.reshape(shape)))

    def __contains__(self, target: object) -> bool:
        return target in self.targets

    def __iter__(self) -> Iterator[str]:
        return iter(self.targets.names)

    def __len__(self) -> int:
        return len(self.targets.names)

    def to_frame(self) -> "DataFrame":
        """A pandas DataFrame with a row for each target and a column for each parameter."""
        import pandas

        index = pandas.Index(self.targets.labels, name="target")
        return pandas.DataFrame(self._matrix, index, self._labels)

    def plot(self) -> "Figure":
        """A matplotlib figure with a panel of bars for each target."""
        figure, axes = plots.panels(self.targets.labels)
        for panel, row in zip(axes, self._matrix, strict=True):
            panel.barh(range(len(row)), row)
            panel.set_yticks(range(len(row)), self._labels, parse_math=False)
            panel.invert_yaxis()
        return figure

    def __repr__(self) -> str:
        title = "Elasticities" if self.relative else "Derivatives"
        known = concrete((self.level, self._matrix))
        if known is None or known[0].ndim != 1:
            return f"{title} of {listing(self)}"
        rows = [
            (label, level, *(f"{round(x, 10) + 0.0:.4g}" for x in row))
            for label, level, row in zip(self.targets.labels, *known, strict=True)
        ]
        return tables.table(["target", "value", *self._labels], rows, title)


def sensitivity(
    model: Problem,
    targets: Targets = None,
    method: Method | None = None,
    params: ByName | None = None,
    *,
    free: Collection[str] | None = None,
    throw: bool = True,
) -> Sensitivity:
    """The elasticity d log(target) / d log(parameter) of each target, for each parameter.

    Called eagerly, it warns of parameters that the targets cannot identify.

    Args:
        targets: a function of a solution that returns arrays, in dicts if it likes, or
            `Moments`; nested names are joined, as in "std.y". Or the names of variables, for
            their steady state. The default is the whole steady state.
        method: any method that has derivatives. The default is first-order `Perturbation`.
        params: values that override the defaults.
        free: the parameters to vary. The default is all.
        throw: whether an eager failure to solve raises.
    """
    if isinstance(targets, Method | Mapping):
        raise ModelError("`targets` is a function of a solution, or a list of variables.")
    solution = solve(model, method, params, throw=throw)
    names = tuple(read_names(free, solution.params))
    for name in names:
        model.flat.parameters.check_free(name)
    if not names:
        raise ModelError("There are no parameters to vary.")
    if not callable(targets) and targets is not None:
        targets = tuple(read_names(targets))
    assert isinstance(solution.method, Method)  # with any refinement of the default grids
    table = _differentiate(model, targets, names, solution.method, solution)
    known = concrete(table)
    if known is not None and known.ok:
        undefined = ~np.isfinite(known.jacobian).all(axis=1) | ~np.isfinite(known.level)
        if undefined.any():
            warn(
                f"No derivative exists for {listing(np.compress(undefined, known.targets.labels))}."
            )
        if unidentified := known.unidentified:
            warn(
                f"The targets cannot identify {listing(unidentified)}: alone or together, these "
                "can change and leave every target as it is."
            )
    return table


@partial(compiled, static_argnums=(0, 1, 2))
def _differentiate(
    model: Problem, targets: Targets, names: tuple[str, ...], method: Method | None, start: Solution
) -> Sensitivity:
    parameters = Layout(shapes_of({name: start.params[name] for name in names}))
    shapes: dict[str, tuple[int, ...]] = {}

    def levels(point: Array) -> tuple[Array, Array]:
        params = dict(start.params) | parameters.unpack(point)
        solution = solve(model, method, params, guess=start)
        if callable(targets):
            result = targets(solution)
        else:
            steady = solution.steady_state
            result = {name: steady[name] for name in targets or steady}
        named = {
            path_name(path): as_floats(x, "The result of `targets`")
            for path, x in named_leaves(result).items()
        }
        shapes.update(shapes_of(named))
        return (join(named.values()),) * 2

    point = parameters.pack(start.params)
    jacobian, level = blank_unless(start.ok, jax.jacfwd(levels, has_aux=True)(point))
    zero = jnp.abs(level) <= 1e-12 * jnp.maximum(jnp.abs(jacobian * point).max(axis=1), 1e-3)
    elasticity = jacobian * point / jnp.where(zero, jnp.nan, level)[:, None]
    arrays = level, point, jacobian, elasticity, start.status
    return Sensitivity(Layout(shapes), parameters, True, *arrays)
