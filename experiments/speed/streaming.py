"""Peak memory for a volume on disk and for one of ten times its size, with the identity in place of the solver."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any
from unittest.mock import patch

import dask.array as da
import torch
import zarr

from torch_dtvp import restore
from torch_dtvp._cli.main import main as command
from torch_dtvp._pipeline.item import Item
from torch_dtvp._pipeline.job import Job

from ..support.common import write_table
from .timing import in_new_process, peak_megabytes, speed_parser, timed

STORES = {  # the chunks, and the two shapes
    "blocks": ((64, 128, 128), (64, 1024, 1024), (160, 2048, 2048)),
    "planes": ((1, -1, -1), (128, 512, 512), (1280, 512, 512)),
}


def identity(job: Job, surveyed: None, frame: Any, tile: Any, load: Any) -> Item:
    return Item(torch.tensor(load()[0][tile.inner]), 1.0, "ml", [])


def write_store(path: Path, shape: tuple[int, ...], chunks: tuple[int, ...]) -> None:
    zarr.create_group(path, attributes={"multiscales": [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]})
    da.random.default_rng(0).integers(100, size=shape, chunks=chunks).astype("f4").to_zarr(path / "0")


def measure(route: str, folder: Path) -> list[float]:
    """The seconds, and the megabytes beyond those of the libraries."""

    def work() -> None:
        if route == "Dask":
            result = restore(da.from_zarr(folder / "in.zarr/0"), dims=3)
            result.to_zarr(folder / "lazy.zarr", compute=False).compute(scheduler="synchronous")
        elif command(["restore", str(folder / "in.zarr"), "-o", str(folder / "out.zarr"), "--dims", "3"]):
            raise SystemExit(1)

    before = peak_megabytes()
    with patch.object(Job, "_survey", lambda *_: None), patch.object(Job, "_solve", identity):
        return [timed(work)[0], round(peak_megabytes() - before)]


def main(arguments: list[str]) -> None:
    args, rows = speed_parser(__doc__).parse_args(arguments), []
    if args.worker:
        route, _, folder = args.worker.partition(":")
        print(json.dumps(measure(route, Path(folder))))
        return
    for name, (chunks, *shapes) in list(STORES.items())[: 1 if args.quick else None]:
        for shape in [(4, 16, 16)] if args.quick else shapes:
            with tempfile.TemporaryDirectory() as folder:
                write_store(Path(folder, "in.zarr"), shape, chunks)
                for route in ("command", "Dask")[: 1 if args.quick else None]:
                    found = in_new_process(__spec__.name, arguments, f"{route}:{folder}", args.threads)
                    rows.append([route, name, " x ".join(map(str, shape)), *found])
                    print(*rows[-1], flush=True)
    write_table(args.output / "streaming.md", ["route", "chunks", "shape", "s", "peak MB"], rows)


if __name__ == "__main__":
    main(sys.argv[1:])
