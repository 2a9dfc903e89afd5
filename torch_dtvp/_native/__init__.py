"""The hot loops again, compiled by Numba, for float32 on a CPU. The tensor code defines what each must give."""

from . import admm, fit, threads, volume


class Loops:
    """The entry points of this package, as one typed value that callers can hold without importing Numba."""

    fit_means = staticmethod(fit.fit_means)
    fit_scatter = staticmethod(fit.fit_scatter)
    fit_windows = staticmethod(fit.fit)
    try_out = staticmethod(threads.try_out)
    update_t = staticmethod(admm.update_t)
    update_t_backward = staticmethod(admm.update_t_backward)
    update_volume_t = staticmethod(volume.update_volume_t)
