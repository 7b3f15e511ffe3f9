"""What must happen before any other module of the package is imported."""

import gc
import os
import sys
from pathlib import Path

# Importing JAX leaves no garbage, and looking for some takes a tenth of its time.
_collecting = gc.isenabled()
gc.disable()
try:
    import jax
finally:
    if _collecting:
        gc.enable()

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

# In a checkout `kernels` and `models` lie beside the package; a wheel puts them inside it.
_package = Path(__file__).parent
if not (_package / "kernels").is_dir():
    sys.modules["jaxdsge"].__path__.append(str(_package.parent))
