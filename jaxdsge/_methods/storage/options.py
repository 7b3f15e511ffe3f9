"""A method's options as JSON, with their arrays kept apart."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..._errors import ModelError
from ..base import method_classes


def describe(method: Any, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """{"name": ..., "options": ...}. Adds the options' arrays to `arrays`. A mesh is left out."""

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
    return {"name": type(method).__name__, "options": options}


def rebuild(description: dict[str, Any], arrays: Mapping[str, np.ndarray]) -> Any:
    """The method that `describe` described."""

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(decode, value))
        if not isinstance(value, dict):
            return value
        if "dict" in value:
            return {name: decode(x) for name, x in value["dict"].items()}
        return arrays[value["array"]] if "array" in value else np.dtype(value["dtype"])

    method = {known.__name__: known for known in method_classes()}[description["name"]]
    return method(**{name: decode(x) for name, x in description["options"].items()})
