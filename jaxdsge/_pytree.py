"""Frozen dataclasses that pass through `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

import jax

T = TypeVar("T")


def static(*, default: Any = dataclasses.MISSING, **options: Any) -> Any:
    """A field that is part of the compiled program. Its value must be hashable."""
    return dataclasses.field(default=default, metadata={"static": True}, **options)


def is_static(field: dataclasses.Field) -> bool:
    return field.metadata.get("static", False)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static`, are traced.

    `__post_init__` runs when a caller builds the object, and not when JAX rebuilds it, so it may
    check its input.
    """
    made: Any = dataclasses.dataclass(frozen=True, repr="__repr__" not in vars(cls))(cls)
    fields = dataclasses.fields(made)
    fixed = tuple(field.name for field in fields if is_static(field))
    traced = tuple(field.name for field in fields if field.name not in fixed)

    def flatten(self: T) -> tuple[list, tuple]:
        return [getattr(self, name) for name in traced], tuple(getattr(self, n) for n in fixed)

    def unflatten(fixed_values: tuple, traced_values: Iterable[object]) -> T:
        self = object.__new__(made)
        vars(self).update(zip(fixed + traced, (*fixed_values, *traced_values), strict=True))
        return self

    def with_keys(self: T) -> tuple[list, tuple]:
        leaves, fixed_values = flatten(self)
        return list(zip(map(jax.tree_util.GetAttrKey, traced), leaves, strict=True)), fixed_values

    jax.tree_util.register_pytree_with_keys(made, with_keys, unflatten, flatten)
    return made


def narrow(kind: type[T], value: object) -> T:
    """`value`, which an earlier check has shown to be of this `kind`."""
    assert isinstance(value, kind), (kind, type(value))
    return value


def replace(tree: T, **changes: object) -> T:
    """A copy of a `pytree` dataclass with some fields changed, and nothing checked."""
    copy = object.__new__(type(tree))
    vars(copy).update(vars(tree) | changes)
    return copy
