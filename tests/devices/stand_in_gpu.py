"""A second device, "gpu", whose values live on the CPU, and which keeps CUDA's rules.

    with Device() as log:  restore(image.to("gpu"))
    log.faults / log.syncs / log.scalars: Counters by source line;  log.ops: by operator.

A call that mixes devices is noted as a fault and then run, so one pass finds them all. Importing this module
registers the device for the whole process, so only ``on_a_second_device.py`` does.
"""

import linecache
import sys
from collections import Counter

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map


class _Module(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        pass

    def device(self, device):
        import contextlib

        return contextlib.nullcontext()

    _initialized = True


backend_registration._setup_privateuseone_for_python_backend("gpu", _Module())
torch.autograd.set_multithreading_enabled(False)
GPU, aten, _active = torch.device("gpu", 0), torch.ops.aten, []
WAITS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "_unique2",
    "unique_dim",
    "unique_consecutive",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "bincount",
    "is_nonzero",
    "item",
    "allclose",
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
FREE = {"empty", "empty_like", "new_empty", "empty_strided", "new_empty_strided", "_unsafe_view", "lift_fresh"}
PRODUCTS = {"convolution", "convolution_backward", "mm", "bmm", "addmm"}


def _where():
    frame, other = sys._getframe(1), None
    while frame:
        name = frame.f_code.co_filename
        if "/torch_dtvp/" in name:
            return f"{name.split('/torch_dtvp/')[-1]}:{frame.f_lineno}" + (f" (in {other})" if other else "")
        if "/deepinv/" in name and not other:
            other = f"{name.split('site-packages/')[-1]}:{frame.f_lineno}"
        frame = frame.f_back
    return other or "caller"


def _line():
    frame = sys._getframe(1)
    while frame and "/torch_dtvp/" not in frame.f_code.co_filename:
        frame = frame.f_back
    return linecache.getline(frame.f_code.co_filename, frame.f_lineno) if frame else ""


def _note(kind, what):
    if _active:
        getattr(_active[-1], kind)[f"{_where()} {what}"] += 1


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=GPU
        )
        torch._C._set_conj(self, values.is_conj())
        torch._C._set_neg(self, values.is_neg())
        self.held = values
        return self

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, spec):
        return format(self.item(), spec) if self.dim() == 0 else repr(self)

    def coalesce(self):  # a sparse tensor is held behind a dense face
        return OnDevice(self.held.coalesce())

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            _note("faults", "numpy()")
        return self.cpu().numpy(force=True)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin._is_param = getattr(self, "_is_param", False)
        return twin

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    here, target = [each for each in tensors if isinstance(each, OnDevice)], kwargs.get("device")
    if function in (aten.to.device, aten.to.dtype_layout, aten.to.other):  # these arrive whole in inference mode
        with _active[-1]:
            return function.decompose(*args, **kwargs)
    to_device = bool(here) if target is None else torch.device(target).type == "gpu"
    if not here and not to_device:
        return function(*args, **kwargs)
    name, host = function.overloadpacket.__name__, [each for each in tensors if not isinstance(each, OnDevice)]
    if name in ("_to_copy", "copy_"):
        if host or not to_device:
            _note(
                "syncs", "upload" if (isinstance(args[0], OnDevice) if name == "copy_" else to_device) else "download"
            )
    elif name in INDEXING:
        indices = [each for each in args[1] if each is not None]
        if not isinstance(args[0], OnDevice) or (len(args) > 2 and args[2].is_cpu and args[2].dim()):
            _note("faults", name)
        is_fill = len(args) > 2 and len(indices) == 1 and args[2].is_cpu and args[2].numel() == 1
        if any(each.is_cpu or (each.dtype == torch.bool and not is_fill) for each in indices):
            _note("syncs", name)
    elif host and here and name != "_has_compatible_shallow_copy_type":
        writes = function._schema.is_mutable and not isinstance(args[0], OnDevice)
        lenient = torch.Tag.pointwise in function.tags or name.rstrip("_") in ("fill", "masked_fill", "floor_divide")
        _note(
            "scalars" if lenient and not writes and all(each.dim() == 0 for each in host) else "faults", str(function)
        )
    if kwargs.get("generator") is not None:
        _note("faults", "CPU generator")
    if name in WAITS or (function is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None):
        _note("syncs", name)
    if name in PRODUCTS and not here[0].is_floating_point() and not here[0].is_complex():
        _note("faults", f"integer {name}")
    if name == "unique_dim":
        _note("faults", "unique(dim=), which MPS lacks")
    if name == "avg_pool2d" and len(args) > 3 and any(args[3]) and not args[0].is_contiguous():
        _note("faults", "padded pooling of channels-last input, whose CUDA gradient was wrong")
    if name == "_has_compatible_shallow_copy_type":
        return False

    inner, options = tree_map(lambda each: each.held if isinstance(each, OnDevice) else each, (args, kwargs))
    result = function(*inner, **(options | {"device": torch.device("cpu")} if target is not None else options))
    if _active and not function.is_view and name not in FREE:
        _active[-1].ops[str(function)] += 1
    mutated = (
        {id(each.held if isinstance(each, OnDevice) else each): each for each in tensors}
        if function._schema.is_mutable
        else {}
    )

    def wrap(each):
        if not isinstance(each, torch.Tensor):
            return each
        if id(each) in mutated:
            outer = mutated[id(each)]
            if (outer.shape, outer.stride()) != (each.shape, each.stride()):  # squeeze_, resize_ and the like
                with torch._C._DisableTorchDispatch(), torch.no_grad():
                    outer.data = OnDevice(each)
            return outer
        if not to_device:
            return each
        # Within a quantile it is torch that chooses the precision, by the kind of device.
        if each.dtype in (torch.float64, torch.complex128) and "quantile(" not in _line():
            _note("faults", f"{name} in double precision, which MPS lacks")
        with torch.inference_mode(args[0].is_inference() if function.is_view else torch.is_inference_mode_enabled()):
            return OnDevice(each)

    return tree_map(wrap, result)


# torch.tensor(..., device=) and new_tensor go round the dispatch mode, straight to these kernels.
_library = torch.library.Library("aten", "IMPL")


def _upload(source, target, non_blocking=False):
    _note("syncs", "upload")
    getattr(target, "held", target).copy_(getattr(source, "held", source))
    return target


_library.impl(
    "empty_strided",
    lambda size, stride, dtype=None, **_: OnDevice(torch.empty_strided(size, stride, dtype=dtype, device="cpu")),
    "PrivateUse1",
)
_library.impl(
    "empty.memory_format",
    lambda size, dtype=None, **_: OnDevice(torch.empty(size, dtype=dtype, device="cpu")),
    "PrivateUse1",
)
_library.impl("_copy_from", _upload, "PrivateUse1")
_sparse = torch.sparse_coo_tensor
torch.sparse_coo_tensor = lambda at, values, *rest, **options: (
    OnDevice(_sparse(at.held, values.held, *rest, **options))
    if isinstance(at, OnDevice)
    else _sparse(at, values, *rest, **options)
)


class Device(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.faults, self.syncs, self.scalars, self.ops = (Counter() for _ in range(4))

    def __enter__(self):
        _active.append(self)
        return super().__enter__()

    def __exit__(self, *error):
        _active.pop()
        return super().__exit__(*error)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})
