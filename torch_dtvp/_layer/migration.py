"""What earlier releases stored of a layer, brought to today's form as it is loaded.

``_common/legacy.py`` finds the classes that their pickles name, and ``_maps/earlier_networks.py`` has their networks.
"""

import warnings
from typing import Any

from torch import nn

from .._admm.layer import ADMMLayer
from .._maps.earlier_networks import ColourNetwork, MapNetwork
from .._maps.network import CompactNetwork
from .._maps.weights import new_network
from .._problem.settings import Settings


def migrate_pickle(layer: Any) -> None:
    """Fill in what the pickle lacks."""
    if "noise" in layer._modules:
        return
    options = {name: value for name, value in vars(layer.settings).items() if name != "format_version"}
    options["iterations"] = len(layer.log_betas)
    layer.settings = Settings.of(**options)
    layer.noise, layer.estimator, layer.operator = layer.settings.noise, None, getattr(layer, "operator", None)
    layer._buffers.pop("format_version", None)
    if not hasattr(layer, "lower_bound"):
        layer._hold_bounds(None)
    if not hasattr(layer, "layers"):
        layer.layers = nn.ModuleList(ADMMLayer() for _ in layer.log_betas)
        layer._first_values = {"log_betas": layer.settings.initial_log_betas()}
        layer._hold_level("strength", None, learn=False)
        layer._hold_level("mu", None, learn=False)


def migrate_state_dict(layer: Any, state_dict: dict[str, Any], prefix: str, version: int) -> None:
    """Fit the state dict to the layer, and the layer's network to the state dict."""
    # Versions 1 to 3 hold their number as a tensor, which an EMA may have lowered. Their names tell as much.
    held = round(float(state_dict.pop(prefix + "format_version", 0)))
    if held > 3 or version > layer._version:
        raise ValueError(f"the state dict has the unknown format version {max(held, version)}: upgrade torch_dtvp")
    if hasattr(layer, "given_sigma") and prefix + "log_sigma" in state_dict:  # those copied such a sigma
        state_dict[prefix + "given_sigma"] = state_dict.pop(prefix + "log_sigma").exp()

    # Weights cannot be converted from one network to another, so a state dict brings its own.
    names = {name.removeprefix(prefix + "network.") for name in state_dict if name.startswith(prefix + "network.")}
    kind: Any = CompactNetwork
    if "trunk.enter.weight" in names:
        kind = ColourNetwork if "survey.weight" in names else MapNetwork
    if layer.network is None or type(layer.network) is kind or names <= layer.network.state_dict().keys():
        return
    if is_trainable := any(each.requires_grad for each in layer.network.parameters()):
        warnings.warn(
            "these weights belong to another release's network, which replaces layer.network. An optimiser, an "
            "EMA or a DistributedDataParallel that exists already no longer reaches it: make them after loading.",
            stacklevel=2,
        )
    network = new_network(kind, layer.settings.detach_maps)
    layer.network = network.to(layer.log_betas).requires_grad_(is_trainable).train(layer.training)
