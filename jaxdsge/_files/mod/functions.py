"""Dynare's scalar functions, and those of MATLAB that calibrations use, in terms of operations."""

import math
from collections.abc import Callable

from .expressions import ONE, TWO, ZERO, Expr, apply, constant
from .operations import OPERATIONS


def _normcdf(x: Expr, mean: Expr = ZERO, sd: Expr = ONE) -> Expr:
    return constant(0.5) * apply("erfc", (mean - x) / sd * constant(math.sqrt(0.5)))


def _normpdf(x: Expr, mean: Expr = ZERO, sd: Expr = ONE) -> Expr:
    square = apply("^", (x - mean) / sd, TWO)
    return apply("exp", constant(-0.5) * square) / (sd * constant(math.sqrt(2 * math.pi)))


def _gamma(x: Expr) -> Expr:
    """The gamma function, with the sign that it has left of zero."""
    sine = apply("sign", apply("sin", constant(math.pi) * x))
    sign = apply(">", x, ZERO) + apply("<=", x, ZERO) * sine
    return sign * apply("exp", apply("gammaln", x))


# Each name has the numbers of arguments that it takes, and its definition.
_DEFINED: dict[str, tuple[tuple[int, ...], Callable[..., Expr]]] = {
    "ln": ((1,), lambda x: apply("log", x)),
    "normcdf": ((1, 3), _normcdf),
    "normpdf": ((1, 3), _normpdf),
    "norminv": ((1, 3), lambda x, mean=ZERO, sd=ONE: mean + sd * apply("norminv", x)),
    "logncdf": ((1, 3), lambda x, *rest: _normcdf(apply("log", x), *rest)),
    "lognpdf": ((1, 3), lambda x, *rest: _normpdf(apply("log", x), *rest) / x),
    "gamma": ((1,), _gamma),
    "power": ((2,), lambda a, b: apply("^", a, b)),
    "fix": ((1,), lambda x: apply("trunc", x)),
    "round": ((1,), lambda x: apply("trunc", x + constant(0.5) * apply("sign", x))),
    "mod": ((2,), lambda a, b: a - b * apply("floor", a / b)),
    "rem": ((2,), lambda a, b: a - b * apply("trunc", a / b)),
    "real": ((1,), lambda x: x),
    "double": ((1,), lambda x: x),
}

CONSTANTS = {
    "pi": math.pi,
    "eps": 2.0**-52,
    "true": 1.0,
    "false": 0.0,
    **dict.fromkeys(("inf", "Inf", "INF"), math.inf),
    **dict.fromkeys(("nan", "NaN", "NAN"), math.nan),
}


def arities(name: str) -> tuple[int, ...]:
    """How many arguments a function may take; empty if there is no such function."""
    name = name.lower()
    if name in _DEFINED:
        return _DEFINED[name][0]
    return (OPERATIONS[name].arity,) if name in OPERATIONS and name != "negative" else ()


def call(name: str, *args: Expr) -> Expr:
    name = name.lower()
    return _DEFINED[name][1](*args) if name in _DEFINED else apply(name, *args)
