"""The command line. Nothing heavy is imported until the arguments have been parsed."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from .._common.version import __version__

METHODS = "ml", "learned", "tv", "paper", "tvp", "tvp-sv"
MICROSCOPES = "widefield", "confocal"
OPTICS = "na", "index", "wavelength", "excitation", "pinhole", "voxel", "sample_index", "depth"
KERNEL_HELP = "gaussian:STD, motion:LENGTH,ANGLE, disk:RADIUS, an image, a .npy or a text table"
AUTO_HELP = "auto to estimate it, or gaussian:auto, disk:auto or motion:auto to estimate it within that shape"


def numbers(text: str) -> tuple[float, ...]:
    return tuple(float(part) for part in text.split(","))


def _add_switch(parser: argparse.ArgumentParser, flag: str, text: str) -> None:
    parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=True, help=f"{text} (default: on)")


def _add_problem_arguments(parser: argparse.ArgumentParser, methods: tuple[str, ...]) -> None:
    parser.add_argument("--kernel", help=f"the blur: {AUTO_HELP}; or {KERNEL_HELP} (default: none, only denoise)")
    _add_switch(parser, "--prepare-kernel", "take the background off a kernel file, and centre and crop it")
    parser.add_argument("--sigma", type=float, help="noise level in the file's own units (default: estimated)")
    parser.add_argument(
        "--method", choices=methods, default=methods[0], help="the estimator of the maps (default: %(default)s)"
    )
    parser.add_argument("--strength", type=float, default=1.0, help="above 1 is smoother, below 1 sharper (default: 1)")
    parser.add_argument("--boundary", choices=("unknown", "periodic"), help="(default: unknown)")
    parser.add_argument(
        "--noise",
        choices=("auto", "gaussian", "poisson", "impulse"),
        default="auto",
        help="auto is gaussian for a picture, and is measured in a volume (default: auto)",
    )
    parser.add_argument("--gain", type=float, default=1.0, help="for poisson: file units for each photon")
    parser.add_argument(
        "--offset",
        type=numbers,
        metavar="VALUE[,VALUE]",
        help="the value of no light, or in a volume one for each channel (default: 0; in a volume, measured)",
    )
    parser.add_argument("--read-noise", type=float, help="for poisson: in file units (default: measured if need be)")
    parser.add_argument("--mask", type=Path, help="an image or .npy that is not zero where a pixel was observed")
    volumes = parser.add_argument_group(
        "volumes", "A 3-D PSF, --kernel widefield or --kernel confocal implies --dims 3."
    )
    volumes.add_argument("--dims", type=int, choices=(2, 3), help="3 takes a stack for a volume")
    volumes.add_argument("--na", type=float, help="numerical aperture (default, as for the next three: the file's)")
    volumes.add_argument("--index", type=float, help="refractive index of the immersion")
    volumes.add_argument(
        "--wavelength", type=numbers, metavar="NM[,NM]", help="of the emission, or one for each channel"
    )
    volumes.add_argument("--voxel", type=numbers, metavar="Z,Y,X", help="its size in micrometres")
    volumes.add_argument("--sample-index", type=float, help="refractive index of the sample (default: the immersion's)")
    volumes.add_argument("--depth", type=float, help="of the specimen beyond the cover glass, in micrometres")
    volumes.add_argument(
        "--excitation", type=numbers, metavar="NM[,NM]", help="for confocal; longer than the emission for two photons"
    )
    volumes.add_argument("--pinhole", type=float, help="for confocal: in Airy units (default: 1; none for two photons)")
    parser.add_argument("--device", default="auto", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    parser.add_argument(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="torch.compile on a GPU (default: off); native loops on a CPU (default: on)",
    )
    parser.add_argument(
        "--max-pixels", type=float, default=1e9, metavar="N", help="refuse a file that declares more (default: 1e9)"
    )


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="dtvp", description="Deblur and denoise images with directional TV.")
    parser.add_argument("--version", action="version", version=f"dtvp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    restore = commands.add_parser("restore", help="restore files or folders")
    restore.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="an image file, an OME-Zarr or a folder")
    restore.add_argument("-o", "--output", required=True, help="a file for one input, else a folder")
    _add_problem_arguments(restore, ("auto", *METHODS))
    restore.add_argument("--model", type=Path, metavar="FILE", help="a layer from dtvp fit, with its kernel and sigma")
    restore.add_argument("--maps", type=Path, help="use these saved maps instead of estimating them")
    _add_switch(restore, "--find-defects", "set aside painted areas, hot pixels, clipped lights and stars")
    restore.add_argument("--linear-light", action="store_true", help="undo the sRGB curve while restoring")
    restore.add_argument(
        "--float",
        action=argparse.BooleanOptionalAction,
        help="write floats, so that nothing is rounded or clipped (default: if the result outgrows the integers)",
    )
    restore.add_argument("--save-kernel", type=Path, metavar="FILE", help="write the kernel, for --kernel to read")
    restore.add_argument("--save-std", type=Path, metavar="FILE", help="write the error bars, as floats")
    restore.add_argument("--compare", type=Path, metavar="FIGURE", help="draw before, after and the kernel")
    _add_switch(restore, "--progress", "show the time left in a long job")
    restore.add_argument("--scheduler", metavar="ADDRESS", help="of a Dask cluster that restores OME-Zarr inputs")
    restore.add_argument("--json", action="store_true", help="print one JSON object for each file")
    existing = restore.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    existing.add_argument("--skip-existing", action="store_true", help="resume an interrupted batch")

    fit = commands.add_parser("fit", help="train a layer on your own images, for restore --model")
    fit.add_argument("folder", type=Path, help="of clean images, which --kernel and --sigma degrade")
    fit.add_argument("-o", "--output", type=Path, required=True, metavar="FILE", help="such as mine.safetensors")
    _add_problem_arguments(fit, ("auto", *METHODS))
    fit.add_argument("--observed", type=Path, metavar="FOLDER", help="of degraded images with the clean ones' names")
    _add_switch(fit, "--reference", "the images are clean; turn it off to learn from degraded ones alone")
    fit.add_argument("--iterations", type=int, help="the layer's depth, for other methods than learned")
    fit.add_argument("--steps", type=int, default=1000, help="(default: %(default)s)")
    fit.add_argument("--seed", type=int, default=0)
    _add_switch(fit, "--progress", "show the time left")

    maps = commands.add_parser("maps", help="draw how a method smooths each pixel of an image")
    maps.add_argument("image", type=Path)
    maps.add_argument("-o", "--output", type=Path, required=True, metavar="FIGURE", help="PNG, PDF or SVG")
    maps.add_argument("--save", type=Path, metavar="MAPS.npz", help="also save the maps themselves")
    _add_problem_arguments(maps, METHODS)

    demo = commands.add_parser("demo", help="degrade an image, restore it and draw the result")
    demo.add_argument("image", type=Path, nargs="?", help="default: a generated scene")
    demo.add_argument("-o", "--output", type=Path, metavar="FIGURE", help="default: dtvp-demo.png, or a free name")
    demo.add_argument("--kernel", help=f"{KERNEL_HELP} (default: gaussian:1.5, or motion:11,30 with --blind)")
    demo.add_argument("--bsnr", type=float, default=25.0, help="blurred signal-to-noise ratio in dB")
    demo.add_argument("--blind", action="store_true", help="restore without being told the kernel or the noise")
    demo.add_argument("--method", choices=METHODS, default="learned")
    for command in (fit, maps, demo):
        command.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 1 if a file failed, 2 for a mistake in the arguments and 130 if interrupted."""
    for stream in (sys.stdout, sys.stderr):  # a pipe's code page may lack the letters of a file's name
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    args = build_parser().parse_args(arguments)
    # Torch then asks for huge pages, which is a quarter faster on large images.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    log, handler = logging.getLogger("torch_dtvp"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("dtvp: %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return import_module(f".{args.command}_command", __package__).run(args)
    except (ValueError, OSError) as error:
        print(f"dtvp: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("dtvp: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
