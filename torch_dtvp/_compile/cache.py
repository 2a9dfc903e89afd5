"""Build functions of tensors ahead of time, keep them on disk, and load them without importing the compiler."""

import functools
import hashlib
import json
import logging
import os
import platform
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

Flat = Callable[[list[Tensor]], Sequence[Tensor]]
Shapes = list[list[int | str | None]]  # for each size: its value, a name that equal sizes share, or nothing

_OPTIONS: dict[str, Any] = {
    "cpp.dynamic_threads": True,  # or the first size seen decides whether loops are parallel
    "cpp.enable_floating_point_contract_flag": "fast",
    "aot_inductor.compile_wrapper_opt_level": "O0",  # it only calls the loops
}


@functools.cache
def _fingerprint() -> str:
    """Of all that built code depends on: our formulas, torch, and the processor."""
    package, processor = Path(__file__).parent.parent, Path("/proc/cpuinfo")
    sources = [path.read_bytes() for path in sorted(package.rglob("*.py"))]
    lines = processor.read_text().splitlines() if processor.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), platform.processor())
    return hashlib.sha256(b"".join(sources) + f"{torch.__version__} {features}".encode()).hexdigest()[:16]


def folder() -> Path:
    """Within the compiler's cache if the user has chosen one. Torch sets that variable too, once it is imported."""
    chosen = os.environ.get("TORCHINDUCTOR_CACHE_DIR", "")
    if not chosen or chosen.startswith(os.path.join(tempfile.gettempdir(), "torchinductor_")):
        chosen = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(chosen, "torch_dtvp", _fingerprint())


def _traced(function: Flat, tensors: list[Tensor]) -> Any:
    from torch.fx.experimental import _config
    from torch.fx.experimental.proxy_tensor import make_fx

    # Duck sizing would tie together sizes that happen to be equal in this call.
    with _config.patch(use_duck_shape=False):  # type: ignore[attr-defined]
        return make_fx(lambda *each: tuple(function(list(each))), tracing_mode="symbolic")(*tensors)


def _shapes(program: Any) -> Shapes:
    def described(size: Any) -> int | str | None:
        if _is_fixed(size):
            return int(size)
        return str(size.node.expr) if size.node.expr.is_symbol else None

    inputs = (node for node in program.graph.nodes if node.name in program.graph_signature.user_inputs)
    return [[described(size) for size in node.meta["val"].shape] for node in inputs]


def _serves(shapes: Shapes, tensors: list[Tensor]) -> bool:
    """Built code checks nothing itself. A free size was assumed to be more than one."""
    named: dict[str, int] = {}
    for wanted, tensor in zip(shapes, tensors, strict=True):
        for rule, size in zip(wanted, tensor.shape, strict=True):
            expected = named.setdefault(rule, size) if isinstance(rule, str) else size if rule is None else rule
            if size != expected or (size < 2 and not isinstance(rule, int)):
                return False
    return True


@functools.cache
def _announce() -> None:
    logging.getLogger("torch_dtvp").info("compiling, which takes a minute or two the first time")
    if not torch.cuda.is_available():  # then its remarks on CUDA are beside the point
        logging.getLogger("torch.utils.cpp_extension").setLevel(logging.ERROR)


def _build(function: Flat, tensors: list[Tensor], name: str) -> None:
    from torch._inductor import aoti_compile_and_package

    _announce()
    folder().mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder()) as scratch, warnings.catch_warnings(action="ignore"):
        examples = [tensor.clone() for tensor in tensors]  # or one that is passed twice would count as one input
        graph = _traced(function, examples)
        # Sizes that the formulas branch on, such as three channels, were fixed by the tracing.
        inputs = [node.meta["val"].shape for node in graph.graph.nodes if node.op == "placeholder"]
        free = [
            {axis: torch.export.Dim.AUTO for axis, size in enumerate(shape) if not _is_fixed(size)} for shape in inputs
        ]
        program = torch.export.export(_Module(graph), (examples,), dynamic_shapes=(free,))
        built = aoti_compile_and_package(program, package_path=f"{scratch}/built.pt2", inductor_configs=dict(_OPTIONS))
        shapes = json.dumps(_shapes(program))
        target = folder() / f"{name}-{hashlib.sha256(shapes.encode()).hexdigest()[:8]}.json"
        Path(scratch, "shapes").write_text(shapes)
        os.replace(built, target.with_suffix(".pt2"))
        os.replace(Path(scratch, "shapes"), target)  # last, since it announces the code to other processes


def _is_fixed(size: Any) -> bool:
    return isinstance(size, int) or size.node.expr.is_number


class _Module(torch.nn.Module):
    def __init__(self, graph: Any) -> None:
        super().__init__()
        self.graph = graph

    def forward(self, tensors: list[Tensor]) -> Any:
        return self.graph(*tensors)


class Compiled:
    """A function of dense tensors. One build serves all sizes, but for those of one and those that it fixes."""

    def __init__(self, function: Flat, description: str) -> None:
        self._function, self._name = function, hashlib.sha256(description.encode()).hexdigest()[:16]
        self._loaded: list[tuple[Shapes, Any]] = []

    def _load(self, tensors: list[Tensor]) -> Any:
        for path in folder().glob(f"{self._name}-*.json"):
            if _serves(shapes := json.loads(path.read_text()), tensors):
                device = tensors[0].device.index if tensors[0].is_cuda else -1  # -1 would be the current GPU
                try:  # torch's public loader imports the compiler, which takes seconds
                    loader = torch._C._aoti.AOTIModelPackageLoader(
                        str(path.with_suffix(".pt2")), "model", False, 1, device
                    )
                except RuntimeError:  # damaged, and so built again
                    continue
                self._loaded.append((shapes, loader))
                return loader
        return None

    def for_sizes_of(self, tensors: list[Tensor], may_build: bool) -> Flat | None:
        loader = next((loader for shapes, loader in self._loaded if _serves(shapes, tensors)), None) or self._load(
            tensors
        )
        if loader is None and may_build:
            _build(self._function, tensors, self._name)
            loader = self._load(tensors)
            if loader is None:
                raise RuntimeError(f"what was built in {folder()} does not load")
        return None if loader is None else loader.run
