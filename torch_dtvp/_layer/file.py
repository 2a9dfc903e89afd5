"""A layer as one safetensors file: its state dict, and its options as JSON in the metadata."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from .._common.storage import atomic_output
from .._noise.models import Impulse, MaybePoisson, Poisson

FORMAT, VERSION = "torch_dtvp.DTVpRestorer", 1
LEVELS, BOUNDS = ("sigma", "strength", "mu"), ("lower_bound", "upper_bound")


def _checksum(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def _options_of(layer: Any) -> dict[str, Any]:
    """The keywords that are plain values."""
    options = {each.name: getattr(layer.settings, each.name) for each in fields(layer.settings)}
    options = {name: value for name, value in options.items() if name not in ("noise", "estimator", "trained")}
    options["bounds"] = [None if isinstance(end := getattr(layer, name), Tensor) else end for name in BOUNDS]
    if isinstance(law := layer.noise, Poisson) and law._is_built_in:
        options |= {"gain": law.gain, "offset": None if isinstance(law.offset, Tensor) else law.offset}
        return options | {"noise": "auto" if isinstance(law, MaybePoisson) else "poisson", "read_noise": law.read_noise}
    return options | {"noise": "impulse" if isinstance(law, Impulse) else "gaussian"}


def save_layer(layer: Any, path: str | os.PathLike[str], overwrite: bool) -> None:
    objects = {"operator": layer.operator, "method": layer.estimator}
    objects["noise"] = None if layer.noise._is_built_in else layer.noise
    description = {
        "options": _options_of(layer),
        "objects": {name: type(each).__name__ for name, each in objects.items() if each is not None},
        "parameters": {name: each.requires_grad for name, each in layer.named_parameters(remove_duplicate=False)},
    }
    tensors = {
        name: each.cpu().clone(memory_format=torch.contiguous_format) for name, each in layer.state_dict().items()
    }
    text = json.dumps(description, default=lambda number: number.item())
    metadata = {"format": FORMAT, "version": str(VERSION), "layer": text, "sha256": _checksum(text, tensors)}
    with atomic_output(path, overwrite) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if not path.is_file():
        raise FileNotFoundError(f"{path} is no file: name one that DTVpRestorer.save or dtvp fit has written")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, tensors = (
                file.metadata() or {},
                {name: file.get_tensor(name).clone() for name in list(file.keys())},
            )
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is no safetensors file ({error}): save the layer again") from None
    if metadata.get("format") != FORMAT:
        raise ValueError(
            f"{path} holds no saved layer. If it is a state dict, build the layer and call load_state_dict"
        )
    if metadata.get("version") != str(VERSION):
        raise ValueError(f"{path} has the unknown format version {metadata.get('version')}: upgrade torch_dtvp")
    if metadata.get("sha256") != _checksum(metadata.get("layer", ""), tensors):
        raise ValueError(f"{path} is damaged, since its checksum does not match: save the layer again")
    return json.loads(metadata["layer"]), tensors


def load_layer(build: Callable[..., Any], path: str | os.PathLike[str], objects: dict[str, Any]) -> Any:
    """``objects`` are the user's own, by their keywords."""
    description, tensors = _read(Path(path))
    options, learned = description["options"], description["parameters"]
    for name, kind in description["objects"].items():
        if objects[name] is None:
            raise ValueError(f"{path} was saved with a {kind}, which no file holds: pass DTVpRestorer.load {name}=")
    for name in objects.keys() - description["objects"].keys() - {"operator"}:
        if objects[name] is not None:
            raise ValueError(f"{name}= was given, but the layer in {path} has none of your own: leave it out")

    def held(name: str) -> Tensor:
        return nn.Parameter(tensors[name]) if name in learned else tensors[name]

    for name in LEVELS:
        if f"given_{name}" in tensors and f"given_{name}" not in learned:  # it has left the graph that it was part of
            tensors[f"log_{name}"] = tensors.pop(f"given_{name}").clamp_min(1e-37).log()
        if f"given_{name}" in tensors:
            options[name] = held(f"given_{name}")
        elif f"log_{name}" in tensors:
            options[name] = torch.ones_like(tensors[f"log_{name}"])
            options |= {f"learn_{name}": True} if f"log_{name}" in learned else {}
    if "kernel_logits" in tensors:
        options |= {"kernel": torch.ones_like(tensors["kernel_logits"]), "learn_kernel": "non-negative"}
    options |= {"kernel": held("kernel")} if "kernel" in tensors else {}
    options |= {"offset": held("noise.offset")} if "noise.offset" in tensors and objects["noise"] is None else {}
    ends = zip(BOUNDS, options["bounds"], strict=True)
    options["bounds"] = tuple(held(name) if name in tensors else end for name, end in ends)

    layer = build(**options | {name: each for name, each in objects.items() if each is not None})
    layer = layer if tensors["log_betas"].dtype == torch.float32 else layer.to(tensors["log_betas"].dtype)
    if "operator" not in description["objects"] and layer.operator is not None:
        tensors |= layer.operator.state_dict(prefix="operator.")
    try:
        with warnings.catch_warnings(action="ignore"):  # of an earlier network, which no optimiser can hold yet
            layer.load_state_dict(tensors)
    except RuntimeError as error:
        raise ValueError(f"{path} does not fit the objects that were passed with it: {error}") from None
    for name, each in layer.named_parameters():
        each.requires_grad_(learned.get(name, each.requires_grad))
    layer._remember_first_values()
    return layer
