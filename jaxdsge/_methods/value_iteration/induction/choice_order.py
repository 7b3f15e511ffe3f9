"""The order in which the listed choices are made and searched. Everything here is static."""

import dataclasses
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdsge.kernels import _indexing, _logit

from ...._declare.flat_bellman import FlatBellman
from ..period_return import Option
from ..roles import Roles, entries

_LONG = 16  # a last `Discrete` choice with more options than this is searched like a grid
# Brackets repay their compilation from so many points on a line, and so many rewards a sweep.
_LEAST_POINTS, _LEAST_REWARDS = 48, 2**19
_TIE = 4  # values within so many units in the last place are equal


def needs_induction(flat: FlatBellman) -> bool:
    """Whether the value is more than a maximum of rewards and discounted expected values."""
    return bool(flat.taste_shocks or flat.schedules or flat.recursion or flat.exogenous.controlled)


@dataclasses.dataclass(frozen=True)
class ChoiceOrder:
    """The listed choices are made in the order of `axes`: the discrete ones, then the gridded.

    The last may be `searched`. Each combination of the others is a branch, with its own best
    point on that last list at each state. A digit counts a `Discrete`'s options as declared.
    """

    roles: Roles

    @property
    def axes(self) -> tuple[int, ...]:
        return self.roles.discrete + self.roles.gridded

    @property
    def searched(self) -> tuple[int, ...]:
        roles, last = self.roles, self.axes[-1:]
        long = math.prod(roles.shape(last)) > _LONG and not (roles.free or roles.laws)
        return last if roles.gridded or long else ()

    @property
    def branch_shape(self) -> tuple[int, ...]:
        return self.roles.shape(self.axes[: len(self.axes) - len(self.searched)])

    @property
    def branches(self) -> int:
        return math.prod(self.branch_shape)

    @property
    def points(self) -> int:
        return math.prod(self.roles.shape(self.searched))

    @property
    def unscaled(self) -> tuple[int, ...]:
        """The listed choices that move in jumps, since they have no taste shocks."""
        flat = self.roles.flat
        scaled = entries(flat, (name for name, x in flat.taste_shocks.declared.items() if x))
        return tuple(entry for entry in self.axes if entry not in scaled)

    @property
    def averages_points(self) -> bool:
        """Whether the searched choice has taste shocks."""
        return bool(self.searched) and self.searched[0] not in self.unscaled

    @property
    def by_option(self) -> bool:
        """Whether what the agent expects depends only on its row and its listed choices."""
        flat = self.roles.flat
        moving = set(entries(flat, flat.exogenous.controls)) - set(self.axes)
        return not (self.roles.interpolated or moving)

    def uses_brackets(self, search: str) -> bool:
        """Whether to take the searched choice to be monotone in its own lag."""
        roles = self.roles
        if not self.searched or roles.own[-1:] != self.searched or search == "full":
            return False
        large = roles.states * roles.options * roles.cost >= _LEAST_REWARDS
        return search == "monotone" or (large and self.points >= _LEAST_POINTS)

    def digits(self, branch: Array, point: Array) -> list[Array]:
        """One for each of `axes`."""
        return [*_indexing.unravel(branch, self.branch_shape), *[point] * len(self.searched)]

    def option(self, digits: Sequence[Array]) -> Option:
        """The same choices, as indices into their increasing grids."""
        roles, by_entry = self.roles, dict(zip(self.axes, digits, strict=True))
        for entry, values in zip(roles.discrete, roles.flat.discrete.values(), strict=True):
            if (np.diff(values) < 0).any():
                ranks = jnp.asarray(values.argsort().argsort(), jnp.int32)
                by_entry[entry] = _indexing.pick(ranks, by_entry[entry])
        return [by_entry[entry] for entry in roles.option_axes]

    def scales(self, params: dict[str, Array]) -> tuple[_logit.Scale, ...]:
        """One for each of `axes`."""
        return (*self.roles.flat.taste_shocks.scales(params), *[0.0] * len(self.roles.gridded))

    def stages(
        self, values: Array, count: int, params: dict[str, Array]
    ) -> tuple[Array, tuple[_logit.Scale, ...]]:
        """The arguments of a nested logit over the first `count` of `axes`, the last of `values`.

        Each later option of an unscaled discrete choice loses a rounding error, and so any tie.
        """
        steps, scales = jnp.zeros((), values.dtype), self.scales(params)[:count]
        places = np.indices(self.roles.shape(self.axes[:count]), sparse=True)
        for digits, scale in zip(places, scales[: len(self.roles.discrete)], strict=False):
            steps += jnp.where(scale == 0, digits, 0).astype(values.dtype)
        size = lax.stop_gradient(jnp.where(jnp.isfinite(values), jnp.abs(values), 0))
        return values - _TIE * jnp.finfo(values.dtype).eps * steps * size, scales
