"""dtvp maps"""

import argparse

from .._pipeline.blind import AUTOMATIC, estimate_kernel
from .._restorer import DTVpRestorer
from ..plot import plot_maps
from .figures import check_figure_path, check_free, save_figure
from .request import Request, printed_warnings, read_named

MAPS_PIXEL_LIMIT = 16_000_000  # maps are found in one piece


def run(args: argparse.Namespace) -> int:
    check_figure_path(args.output, args.overwrite)
    if args.save is not None:
        check_free(args.save, args.overwrite)
        if args.save.resolve() == args.output.resolve():
            raise ValueError(f"-o and --save both name {args.save}: give them different names")
    with printed_warnings():
        request = Request(args)
        request.announce()
        page = read_named("IMAGE", args.image, args.max_pixels)
        (image, mask), restorer = request.image(page), DTVpRestorer(**request.options_for(page)).to(request.device)
        if image[0].numel() > MAPS_PIXEL_LIMIT:
            raise ValueError(f"{args.image} has over {MAPS_PIXEL_LIMIT:,} pixels, too many to draw: pass a crop")
        kernel = request.kernel_for(page, [page])
        if isinstance(kernel, str):
            kernel = estimate_kernel(page.image(), shape=AUTOMATIC[kernel]).numpy()
        # The last round's maps are fixed before its first iteration.
        result = restorer.solve(image, kernel, request.sigma, mask=mask, max_iterations=1)
    save_figure(plot_maps(result.maps, result.image), args.output, args.overwrite)
    print(f"wrote {args.output}")
    if args.save is not None:
        args.save.parent.mkdir(parents=True, exist_ok=True)
        result.maps.save(args.save, overwrite=args.overwrite)
        print(f"wrote {args.save}")
    return 0
