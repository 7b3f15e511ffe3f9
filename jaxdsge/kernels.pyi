from typing import Any

from kernels import *  # noqa: F403
from kernels import (
    _covariance as _covariance,
    _devices as _devices,
    _filter as _filter,
    _fixed_point as _fixed_point,
    _gradients as _gradients,
    _implicit as _implicit,
    _interpolate as _interpolate,
    _kalman as _kalman,
    _krylov as _krylov,
    _lagrange as _lagrange,
    _linalg as _linalg,
    _logarithm as _logarithm,
    _lottery as _lottery,
    _markov as _markov,
    _maximize as _maximize,
    _minimize as _minimize,
    _moving_average as _moving_average,
    _newton as _newton,
    _polynomials as _polynomials,
    _powers as _powers,
    _pruned as _pruned,
    _quadratic as _quadratic,
    _quadrature as _quadrature,
    _riccati as _riccati,
    _schur as _schur,
    _search as _search,
    _stacked as _stacked,
    _stein as _stein,
    _taylor as _taylor,
    _tridiagonal as _tridiagonal,
    _unit_roots as _unit_roots,
)

def __getattr__(name: str) -> Any: ...
