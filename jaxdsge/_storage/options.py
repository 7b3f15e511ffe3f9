"""A method's options as JSON, with their arrays kept apart."""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np

from .._errors import ModelError

T = TypeVar("T")


def describe(method: Any) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """{"name": ..., "options": ...}, and the arrays that it names. A mesh is left out."""
    arrays: dict[str, np.ndarray] = {}

    def encode(value: Any, place: str) -> Any:
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, Mapping):
            return {"dict": {name: encode(x, f"{place}/{name}") for name, x in value.items()}}
        if isinstance(value, tuple | list):
            return [encode(x, f"{place}/{i}") for i, x in enumerate(value)]
        if isinstance(value, type | np.dtype):
            return {"dtype": np.dtype(value).name}
        if not isinstance(value, np.ndarray | np.generic | jax.Array):
            raise ModelError(f"A file cannot hold {place}, which is {value!r}.")
        if not value.ndim:
            return value.item()
        arrays[place] = np.asarray(value)
        return {"array": place}

    names = [field.name for field in dataclasses.fields(method) if field.name != "mesh"]
    options = {name: encode(getattr(method, name), f"options/{name}") for name in names}
    return {"name": type(method).__name__, "options": options}, arrays


def rebuild(method: type[T], description: dict[str, Any], arrays: Mapping[str, object]) -> T:
    """The method that `describe` described. An option that is newer than the file is a default."""

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "dict" in value:
            return {name: decode(x) for name, x in value["dict"].items()}
        return arrays[value["array"]] if "array" in value else np.dtype(value["dtype"])

    return method(**{name: decode(x) for name, x in description["options"].items()})
