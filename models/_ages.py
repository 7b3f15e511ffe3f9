"""Parametric age profiles for the life-cycle models, with a period of one year from age 21.

Heer and Maussner (2009) use tables of US survival and earnings that they do not print. These
stand in for them. They are only the defaults of parameters: pass your own in `params=`.
"""

import numpy as np

FIRST_AGE = 21


def survival(ages: int) -> np.ndarray:
    """The chance of living from each age to the next, (ages - 1,).

    The Gompertz-Makeham hazard 0.0006 + exp((age - 85) / 10) / 10: deaths are most frequent at
    85, and life expectancy at 21 is about 78.
    """
    age = FIRST_AGE + np.arange(ages - 1) + 0.5
    return np.exp(-0.0006 - np.exp((age - 85) / 10) / 10)


def efficiency(working: int) -> np.ndarray:
    """The efficiency of an hour at each working age, (working,), with mean one.

    Its log is a parabola that peaks at age 50, half as high again as at 21.
    """
    age = FIRST_AGE + np.arange(working)
    profile = 1.5 ** -(((age - 50) / (FIRST_AGE - 50)) ** 2)
    return profile / profile.mean()
