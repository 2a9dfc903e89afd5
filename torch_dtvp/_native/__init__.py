"""The hot loops again, compiled by Numba, for float32 on a CPU. The tensor code defines what each must give."""

from .admm import update_t
from .colour import rotate
from .convolution import convolve
from .differences import weighted_laplacian
from .features import features
from .fit import fit, fit_means, fit_scatter
from .pointwise import fill_step, solve_spectrum, update_r, update_v
from .threads import try_out
from .volume import update_volume_t

__all__ = [
    "convolve",
    "features",
    "fill_step",
    "fit",
    "fit_means",
    "fit_scatter",
    "rotate",
    "solve_spectrum",
    "try_out",
    "update_r",
    "update_t",
    "update_v",
    "update_volume_t",
    "weighted_laplacian",
]
