"""``update_t`` of ``splits.py``, by the native loops where those serve and else by that tensor code."""

from torch import Tensor

from .._common.execution import compiled_if_asked, native_loops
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
