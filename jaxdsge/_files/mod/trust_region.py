"""Powell's dogleg in NumPy, which is Dynare's default search for a steady state.

Authors tune initval until that search reaches the root that they mean. Where there are several
roots, Newton's method with a line search reaches another from about one rough start in thirty.
"""

import math
from collections.abc import Callable

import numpy as np

_MOST_STEPS, _TOLERANCE = 200, 1e-9  # Newton's method then finishes the root
# Of the fall in ‖f‖² that the linear model predicts: the share that a step needs to be taken, to
# keep the radius, and to widen it. They are those of MINPACK's hybrj.
_TAKEN, _KEPT, _WIDENED = 1e-4, 0.1, 0.5


@np.errstate(all="ignore")
def dogleg(f: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Lower ‖f‖ within a trust region, whose metric is the norm of the Jacobian's columns.

    `f` takes k points (n, k) at once. Powell (1970), "A hybrid method for nonlinear equations".
    """
    value, scale, radius, moved = f(x[:, None])[:, 0], np.zeros(len(x)), 0.0, True
    for _ in range(_MOST_STEPS):
        error = np.linalg.norm(value)
        if not error > _TOLERANCE:
            break
        if moved:
            h = 1e-6 * np.maximum(abs(x), 1e-3)
            above, below = np.split(f(x[:, None] + np.hstack([np.diag(h), -np.diag(h)])), 2, axis=1)
            jacobian = (above - below) / (2 * h)
            if not np.isfinite(jacobian).all():
                break
            scale = np.maximum(scale, np.linalg.norm(jacobian, axis=0))
            scale[scale < 1e-9] = 1.0
            jacobian /= scale
            full, downhill = np.linalg.lstsq(jacobian, -value, 1e-10)[0], -jacobian.T @ value
            cauchy = downhill * (downhill @ downhill) / np.sum((jacobian @ downhill) ** 2)
        radius = radius or min(max(math.hypot(*scale * x), 1.0), math.hypot(*full))
        if not radius > 1e-13 * np.linalg.norm(scale * x):
            break
        step = _bend(cauchy, full, radius)
        trial = f((x + step / scale)[:, None])[:, 0]
        gain = (error**2 - trial @ trial) / (error**2 - np.sum((value + jacobian @ step) ** 2))
        if moved := trial @ trial < error**2 and gain > _TAKEN:
            x, value = x + step / scale, trial
        if not (moved and gain > _KEPT):
            radius /= 2
        elif gain > _WIDENED:
            radius = max(radius * (abs(gain - 1) > 0.1), 2**0.5 * math.hypot(*step))
    return x


def _bend(cauchy: np.ndarray, full: np.ndarray, radius: float) -> np.ndarray:
    """The point of the path from 0 through `cauchy` to `full` that goes furthest in `radius`."""
    if np.linalg.norm(full) <= radius:
        return full
    if np.linalg.norm(cauchy) >= radius:
        return cauchy * radius / np.linalg.norm(cauchy)
    leg = full - cauchy
    a, b, c = leg @ leg, cauchy @ leg, cauchy @ cauchy - radius**2
    return cauchy + leg * (np.sqrt(b * b - a * c) - b) / a
