"""Which parameters a matrix of sensitivities cannot tell apart."""

import numpy as np


def flat_directions(information: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Which parameters (n,) are unidentified, and the inverse (n, n) of `information` otherwise.

    A parameter is unidentified if it moves along a direction in which `information`, scaled to a
    unit diagonal, is below `tolerance`. Iskrev (2010), "Local identification in DSGE models".
    """
    diagonal = np.abs(np.diag(information))
    idle = ~(diagonal > 1e-18 * diagonal.max(initial=0.0))
    scale = np.where(idle, 0.0, 1 / np.sqrt(np.where(idle, 1.0, diagonal)))
    sizes, directions = np.linalg.eigh(scale[:, None] * information * scale)
    flat = sizes < tolerance
    sloped = scale[:, None] * directions[:, ~flat]
    return np.linalg.norm(directions[:, flat], axis=1) > 1e-3, sloped / sizes[~flat] @ sloped.T
