"""What must happen before any other module of the package is imported."""

import contextlib
import gc
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

IMPORTED_AT = time.time()


@contextlib.contextmanager
def garbage_left_alone() -> Iterator[None]:
    """Importing and tracing make many objects and free few, so a search for garbage is wasted."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


with garbage_left_alone():
    import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

# In a checkout `kernels` and `models` lie beside the package; a wheel puts them inside it.
_package = Path(__file__).parent
if not (_package / "kernels").is_dir():
    sys.modules["jaxdsge"].__path__.append(str(_package.parent))
