"""dtvp fit"""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

from .._layer.restorer import DTVpRestorer
from .._training.fit import fit
from ..io import _formats
from ..io._stacks import stacks_in
from .batch import images_in
from .request import Request, choose_device, printed_warnings


def _read(path: Path, args: argparse.Namespace, dims: int) -> tuple[list[np.ndarray], bool]:
    """The file's pictures or volumes in its own units, and whether they are RGB."""
    try:
        pages = [page for page in _formats.read(path, args.max_pixels) if not page.is_empty]
        images = (
            [each.volume(pages) for each in stacks_in(pages, path)] if dims == 3 else [each.image() for each in pages]
        )
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return [np.ma.getdata(each) for each in images], all(page.model == "rgb" or page.shape[0] == 1 for page in pages)


def run(args: argparse.Namespace) -> int:
    if args.output.is_dir() or (args.output.exists() and not args.overwrite):
        raise ValueError(f"-o {args.output} exists: choose another name, or add --overwrite to replace a file")
    if args.observed is not None and not args.reference:
        raise ValueError("--observed gives pairs, and --no-reference says that there are none: leave one out")
    with printed_warnings():
        request = Request(args)
    if isinstance(request.kernel, str) or request.grid is not None or request.mask is not None:
        raise ValueError(
            "dtvp fit takes one kernel, as a formula or a file, and no --mask: dtvp restore --save-kernel writes one"
        )
    if args.sigma is None and args.noise != "poisson" and args.reference and args.observed is None:
        raise ValueError("clean images are degraded first: add --sigma, or else --observed or --no-reference")
    request.announce()

    read, paths = functools.partial(_read, args=args, dims=request.dims), images_in(args.folder)
    if args.output.resolve() in {path.resolve() for path in paths}:
        raise ValueError(f"-o {args.output} is one of the images: choose another name")
    files = [read(path) for path in paths]
    data: list[Any] = [image for images, _ in files for image in images]
    if args.observed is not None:
        if missing := [path.name for path in paths if not (args.observed / path.name).exists()]:
            raise ValueError(
                f"--observed {args.observed} lacks {missing[0]}: give each clean file one of the same name"
            )
        observed = [image for path in paths for image in read(args.observed / path.name)[0]]
        data = list(zip(observed, data, strict=True))

    method = args.method if args.method != "auto" else "learned" if request.dims == 2 and not args.iterations else "ml"
    options: Any = request.options | {"method": method, "channels": "auto" if all(rgb for _, rgb in files) else "joint"}
    kernel = (
        request.kernel if request.kernel is None or np.ndim(request.kernel) == 2 else np.asarray(request.kernel)[None]
    )
    layer = DTVpRestorer(
        args.iterations, kernel=kernel, sigma=args.sigma, learn_strength=method != "learned", **options
    )
    layer.to(choose_device(args.device))
    history = fit(layer, data, args.steps, reference=args.reference, seed=args.seed, progress=args.progress)
    layer.save(args.output, overwrite=args.overwrite)
    return 130 if history.interrupted else 0
