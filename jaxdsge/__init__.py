"""Dynamic general equilibrium models on JAX.

Declare a `Model`, `Bellman` or `Economy`, `solve` it by any method, and pass the solution to
`simulate`, `irf` or `moments`. Each name is imported on first use, so that commands start quickly.
"""

import lazy_loader

from . import _startup  # noqa: F401

__version__ = "0.1.0"

# `__init__.pyi` lists the public names, for this loader and for static tools alike.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
