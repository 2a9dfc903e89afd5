"""The hot loops again, compiled by Numba, for float32 on a CPU. The tensor code defines what each must give."""

from .admm import solve_spectrum, update_r, update_t
from .convolution import convolve
from .features import features
from .fit import fit, fit_means, fit_scatter
from .threads import try_out

__all__ = [
    "convolve",
    "features",
    "fit",
    "fit_means",
    "fit_scatter",
    "solve_spectrum",
    "try_out",
    "update_r",
    "update_t",
]
