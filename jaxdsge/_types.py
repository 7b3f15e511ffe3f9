"""The types that recur in every layer."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array
from jax.typing import ArrayLike

# What a user may give for an array, and for several by name.
Numbers: TypeAlias = ArrayLike | Sequence["Numbers"]
ByName: TypeAlias = Mapping[str, Numbers]
# An array that stays NumPy's until it is traced, so that checking it compiles nothing.
Floats: TypeAlias = Array | np.ndarray
# One name, or several.
Names: TypeAlias = Sequence[str] | str
