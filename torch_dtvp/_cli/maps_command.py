"""dtvp maps"""

import argparse
import warnings
from typing import Any

import torch
from torch import Tensor

from .._layer.restoration import Restoration
from .._layer.restorer import DTVpRestorer
from .._pipeline.blind import AUTOMATIC, estimate_kernel
from ..io import _formats
from ..io._stacks import stacks_in
from ..plot import plot_maps
from . import volumes
from .figures import check_figure_path, check_free, save_figure
from .request import Request, printed_warnings, read_named

MAPS_PIXEL_LIMIT = 16_000_000  # maps are found in one piece


def solve_for_maps(restorer: DTVpRestorer, *arguments: Any, **options: Any) -> Restoration:
    """The last round's maps are fixed before its first iteration, so the image need not converge."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "solve did not converge")
        return restorer.solve(*arguments, **options, max_iterations=1)


def _solve_picture(request: Request, args: argparse.Namespace) -> Restoration:
    page = read_named("IMAGE", args.image, args.max_pixels)
    image, mask = request.image(page)
    restorer = DTVpRestorer(**request.options_for(page)).to(image.device)
    _check_size(image, args)
    kernel = request.kernel_for(page, [page])
    if isinstance(kernel, str):
        kernel = estimate_kernel(page.image(), shape=AUTOMATIC[kernel]).numpy()
    return solve_for_maps(restorer, image, kernel, request.sigma, operator=request.grid, mask=mask)


def _solve_volume(request: Request, args: argparse.Namespace) -> Restoration:
    """Solve the first volume in the file."""
    pages = _formats.read(args.image, args.max_pixels)
    stacks = stacks_in(pages, args.image)
    psfs, _ = volumes.psfs_of_scene(args.image, stacks[0].scene, stacks, pages, request)
    call, options = volumes.call_for(stacks[0], pages, psfs, request)
    _check_size(torch.as_tensor(call.image), args)
    return solve_for_maps(DTVpRestorer(**options), *call[:3], mask=call.mask)


def _check_size(image: Tensor, args: argparse.Namespace) -> None:
    if image[0].numel() > MAPS_PIXEL_LIMIT:
        raise ValueError(f"{args.image} has over {MAPS_PIXEL_LIMIT:,} pixels, too many to draw: pass a crop")


def run(args: argparse.Namespace) -> int:
    check_figure_path(args.output, args.overwrite)
    if args.save is not None:
        check_free(args.save, args.overwrite)
        if args.save.resolve() == args.output.resolve():
            raise ValueError(f"-o and --save both name {args.save}: give them different names")
    with printed_warnings():
        request = Request(args)
        request.announce()
        result = (_solve_volume if request.dims == 3 else _solve_picture)(request, args)
    save_figure(plot_maps(result.maps, result.image), args.output, args.overwrite)
    print(f"wrote {args.output}")
    if args.save is not None:
        result.maps.save(args.save, overwrite=args.overwrite)
        print(f"wrote {args.save}")
    return 0
