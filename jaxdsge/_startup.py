"""What must happen before any other module of the package is imported."""

import os
import sys
from pathlib import Path

import jax

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

# In a checkout `kernels` and `models` lie beside the package; a wheel puts them inside it.
_package = Path(__file__).parent
if not (_package / "kernels").is_dir():
    sys.modules["jaxdsge"].__path__.append(str(_package.parent))
