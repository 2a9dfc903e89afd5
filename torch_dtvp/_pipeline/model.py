"""What ``restore`` takes from a layer that it is given as ``model``."""

import copy
import os
from dataclasses import replace
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._layer.restorer import DTVpRestorer
from .._problem.call import Call
from .._problem.settings import Settings, Trained

Model = DTVpRestorer | str | os.PathLike[str]
_DEFAULTS = {"method": "auto", "dims": 2, "noise": "auto", "boundary": None, "strength": 1.0, "gain": 1.0}
_FREE = "boundary", "channels", "strength", "mu", "tau", "compile", "checkpoint", "detach_maps"


def layer_of(model: Model) -> DTVpRestorer:
    if not isinstance(model, DTVpRestorer | str | os.PathLike):
        raise TypeError(
            f"model is a {type(model).__name__}: pass a DTVpRestorer, or the file that its save has written"
        )
    return model if isinstance(model, DTVpRestorer) else DTVpRestorer.load(model)


def _differs(value: Any, other: Any) -> bool:
    return value is not None and value is not other and not (isinstance(value, str | int | float) and value == other)


def settings_of(layer: DTVpRestorer, options: dict[str, Any]) -> Settings:
    """With the options that are not at their defaults. Those that the weights depend on cannot change."""
    own = layer.settings
    changes = {name: value for name, value in options.items() if _differs(value, _DEFAULTS.get(name))}
    for name in changes.keys() - _FREE:
        if _differs(changes[name], getattr(own, name, None)):
            raise ValueError(f"{name}={changes[name]!r}, but the model brings its own: leave it out")
    if changes.keys() & {"strength", "mu", "tau"}:
        changes = {"strength": 1.0, "mu": None, "tau": None} | changes
    network = None if layer.network is None else copy.deepcopy(layer.network).requires_grad_(False)
    trained = Trained(layer.log_betas.detach().cpu().clone(), network)
    return replace(
        own,
        noise=layer.noise,
        estimator=layer.estimator,
        trained=trained,
        **{name: changes[name] for name in changes.keys() & _FREE},
    )


def defaults_of(layer: DTVpRestorer, options: dict[str, Any]) -> Call:
    """The layer's own values, for a call that leaves them out."""
    held = layer._completed(Call(()))
    if any(_differs(options.get(name), _DEFAULTS.get(name)) for name in ("strength", "mu", "tau")):
        held = held._replace(strength=None, mu=None)
    return tree_map_only(Tensor, lambda each: each.detach().cpu().clone(), held)
