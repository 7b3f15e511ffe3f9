"""The numbers in whatever a user's function of a solution returns, by name."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax.typing import ArrayLike

from .._declare.layout import entry_labels
from .._errors import ModelError, unknown_name
from .._types import Numbers
from .moment_results import Moments

Path = tuple[Hashable, ...]


Targets: TypeAlias = Numbers | Moments | Mapping[Any, "Targets"] | Sequence["Targets"]


def path_name(path: Path) -> str:
    """Nested names as one, such as std.y."""
    return ".".join(map(str, path)) or "value"


def follow(result: Any, path: Path) -> Any:
    """What lies at `path` in nested mappings and attributes."""
    for key in path:
        if isinstance(result, Mapping):
            if key not in result:
                raise unknown_name(key, result, "target")
            result = result[key]
        elif isinstance(result, list | tuple) and isinstance(key, int) and key < len(result):
            result = result[key]
        elif isinstance(key, str) and hasattr(result, key):
            result = getattr(result, key)
        else:
            raise ModelError(f"`match` gives nothing for the target {path_name(path)}.")
    return result


def named_leaves(tree: Any, path: Path = ()) -> dict[Path, Any]:
    """The arrays in nested mappings, or in `Moments`, by their paths."""
    if isinstance(tree, Moments):
        tree = {name: getattr(tree, name) for name in ("mean", "std", "autocorr")}
    if isinstance(tree, list | tuple) and any(map(_has_parts, tree)):
        tree = dict(enumerate(tree))
    if not isinstance(tree, Mapping):
        return {path: tree}
    return {p: x for key in tree for p, x in named_leaves(tree[key], (*path, key)).items()}


def leaf_labels(leaves: Mapping[Path, Any]) -> list[str]:
    """A label for each entry of `named_leaves`, such as std.y or y[3]."""
    names = map(path_name, leaves)
    shapes = map(np.shape, leaves.values())
    return [x for name, shape in zip(names, shapes, strict=True) for x in entry_labels(name, shape)]


def _has_parts(x: ArrayLike | Mapping | Moments) -> bool:
    return isinstance(x, Mapping | Moments) or np.ndim(x) > 0
