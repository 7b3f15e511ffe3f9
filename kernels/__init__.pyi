"""The public kernels."""

from ._chebyshev import chebyshev_evaluate as chebyshev_evaluate, chebyshev_fit as chebyshev_fit
from ._filter import hp_cycle as hp_cycle
from ._fixed_point import fixed_point as fixed_point
from ._implicit import implicit as implicit
from ._interpolate import interpolate as interpolate
from ._markov import stationary as stationary
from ._newton import newton as newton
from ._optimize import (
    gauss_newton as gauss_newton,
    genetic_search as genetic_search,
    golden_section as golden_section,
)
from ._quadrature import gauss_hermite as gauss_hermite, monomial as monomial
from ._roots import (
    bisect as bisect,
    broyden as broyden,
    dogleg as dogleg,
    gauss_seidel as gauss_seidel,
)
