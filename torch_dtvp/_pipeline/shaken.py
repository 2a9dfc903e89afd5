"""Restore a picture whose blur is not known: find it, undo it where it applies, and give up if that rings."""

from .._blind.search import ALREADY_SHARP, Estimate
from .._blind.sharp import sharp_areas
from .._noise.flat_blocks import white_level
from .._observation import Observation
from .blind import find_kernel
from .cells import Deblur, with_a_grid, with_one_kernel
from .diagnostics import Cause, Diagnostic, undershot_share
from .item import Item
from .progress import Meter

RUINED, DOUBTFUL = 0.02, 0.003  # shares of the pixels under black, at which a confirmed or other kernel is given up
MOSTLY = 0.5


def restore_blindly(deblur: Deblur, picture: Observation, shape: str, meter: Meter) -> Item:
    estimate = find_kernel(picture, shape, may_vary=True)
    if estimate.declined is None:
        kernel = estimate.kernel.to(picture.image)
        sharp = sharp_areas(picture, kernel)
        if sharp is not None and sharp.mean() > MOSTLY:
            return _declined(picture, Estimate.none(ALREADY_SHARP, kernel))
        restore = with_a_grid if kernel.dim() == 4 else with_one_kernel
        item = restore(deblur, picture._replace(estimated_kernel=True), kernel, sharp, meter)
        too_large = any(found.cause is Cause.SHARPER_THAN_KERNEL for found in item.diagnostics)
        if not too_large and undershot_share(picture.image, item.image) < (RUINED if estimate.confirmed else DOUBTFUL):
            return item._replace(estimate=estimate)
        estimate = Estimate.none("the best kernel that was found makes it ring", kernel)
    return _declined(picture, estimate)


def _declined(picture: Observation, estimate: Estimate) -> Item:
    sigma = float(white_level(picture.image.detach(), picture.weights()).mean())
    declined = Diagnostic(Cause.NO_KERNEL, f"the image was left as it is: {estimate.declined}.")
    return Item(picture.image[0].clone(), sigma, None, [declined], estimate)
