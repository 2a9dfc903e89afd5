"""The hot loops again, compiled by Numba, for float32 on a CPU. The tensor code defines what each must give."""

from . import admm, colour, convolution, differences, features, fit, pointwise, threads, volume


class Loops:
    """The entry points of this package, as one typed value that callers can hold without importing Numba."""

    convolve = staticmethod(convolution.convolve)
    features = staticmethod(features.features)
    fit_means = staticmethod(fit.fit_means)
    fit_scatter = staticmethod(fit.fit_scatter)
    fit_windows = staticmethod(fit.fit)
    rotate = staticmethod(colour.rotate)
    solve_spectrum = staticmethod(pointwise.solve_spectrum)
    try_out = staticmethod(threads.try_out)
    update_r = staticmethod(pointwise.update_r)
    update_t = staticmethod(admm.update_t)
    update_t_backward = staticmethod(admm.update_t_backward)
    update_v = staticmethod(pointwise.update_v)
    update_volume_t = staticmethod(volume.update_volume_t)
    weighted_laplacian = staticmethod(differences.weighted_laplacian)
