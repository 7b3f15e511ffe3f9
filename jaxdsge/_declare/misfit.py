"""Which array parameter is to blame when the shapes in a user's function do not match."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._errors import ModelError
from .._types import ByName, Floats


@contextlib.contextmanager
def naming_misfit(
    declare: Callable[[ByName], object], params: Mapping[str, Floats]
) -> Iterator[None]:
    """Name the parameter that, at another length, would let `declare(params)` succeed.

    The lengths tried are those that JAX's complaint mentions.
    """
    try:
        yield
    except ModelError as error:
        complaint = str(error.__cause__)
        lengths = sorted({int(n) for n in re.findall(r"(?<=[(\[ ])\d+(?=[,)\]])", complaint)})
        arrays = {name: x for name, x in params.items() if x.ndim and "shape" in complaint}
        for name, x in arrays.items():
            for length in lengths if len(x) in lengths else ():
                try:
                    declare({**params, name: np.resize(x, (length, *x.shape[1:]))})
                except ModelError:
                    continue
                fault = "missing" if len(x) < length else "one too many"
                raise ModelError(
                    f"Parameter {name!r} has {len(x)} entries, but the equations need {length}: "
                    f"{name}[{min(len(x), length)}] is {fault}. {error}"
                ) from error.__cause__
        raise
