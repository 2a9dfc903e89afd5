"""The updates of ``splits.py``, by the native loops where those serve and else by that tensor code."""

from torch import Tensor

from .._common.execution import compiled_if_asked, native_loops
from .._noise.data_terms import DataTerm, Poisson
from . import splits
from .picture_update import update_picture_t
from .regulariser import Form, Shrinkage
from .splits import Split


def update_t(
    u: Tensor,
    t: Split,
    interior: Tensor | None,
    guess: Tensor | None,
    shrinkage: Shrinkage,
    beta: Tensor,
    relaxation: float,
    overwrite: bool = False,
) -> tuple[Tensor, Tensor, Split]:
    if u.dim() == 4:
        return update_picture_t(u, t, interior, guess, shrinkage, beta, relaxation)
    p, anisotropy, log_slope, form, _ = shrinkage
    is_quadratic = interior is None and form is Form.QUADRATIC and u.shape[1] == 1
    if is_quadratic and (native := native_loops(u, beta, *t, *anisotropy, log_slope)):
        from_t, shrunk, dual = native.update_volume_t(u, t, beta, (*anisotropy, log_slope), relaxation, overwrite)
        return from_t, p, Split(shrunk, dual, beta)  # the root is not needed again, so p stands in for it
    return compiled_if_asked(splits.update_t, u)(u, t, interior, guess, shrinkage, beta, relaxation)


def update_r(
    data: DataTerm,
    radius: Tensor,
    residual: Tensor,
    r: Split,
    beta: Tensor,
    mu: Tensor | None,
    last_mu: Tensor,
    relaxation: float,
) -> tuple[Tensor, Tensor, Split]:
    if isinstance(data, Poisson) and mu is not None and (native := native_loops(residual, *r, data.counts, beta, mu)):
        pull = mu / beta * data.level
        target, shrunk, dual = native.update_counts_r(residual, r, beta, relaxation, data.mask, data.counts, pull)
        return target, mu, Split(shrunk, dual, beta)
    return compiled_if_asked(splits.update_r, residual)(data, radius, residual, r, beta, mu, last_mu, relaxation)
