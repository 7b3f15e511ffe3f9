"""Dynamic general equilibrium models on JAX."""

import importlib
from pathlib import Path
from typing import Any

from . import _startup  # noqa: F401

__version__ = "0.1.0"


def __getattr__(name: str) -> Any:
    """Find a public name in the private module that lists it in `__all__`."""
    root = Path(__file__).parent
    for path in sorted(root.rglob("*.py")):
        listed = path.read_text().partition("\n__all__ = [")[2].partition("]")[0]
        if f'"{name}"' in listed:
            parts = path.relative_to(root).with_suffix("").parts
            module = ".".join(("jaxdsge", *parts)).removesuffix(".__init__")
            globals()[name] = getattr(importlib.import_module(module), name)
            return globals()[name]
    raise AttributeError(name)
