"""`jit` for the public calls, shaped to give an eager caller the first answer soon.

`calls.compiled` traces a call once, and `program` cuts the trace at each of its `stages`.
`executables` compiles the pieces side by side, and `cache` keeps them for later processes,
under their `digest`. `kept` spares those the trace too, given a `description` of the arguments.
`derivatives` and `linear_maps` compile in stages under `grad`.
"""

from .calls import compiled
from .description import Declaration
from .stages import brief_stage, expect_iteration, stage, with_fallbacks

__all__ = ["Declaration", "brief_stage", "compiled", "expect_iteration", "stage", "with_fallbacks"]
