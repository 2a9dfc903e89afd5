"""The modules that pickles of earlier releases name, and where their classes are now."""

import sys
from collections.abc import Callable
from importlib import import_module
from types import ModuleType
from typing import Any

PACKAGE = __name__.partition(".")[0]
MOVED = {
    "_front.pipeline": "_layer.restoration",
    "_front.restoration": "_layer.restoration",
    "_front.restorer": "_layer.restorer",
    "_front.settings": "_problem.settings",
    "_ground.bggd": "_maps.bggd",
    "_ground.maps": "_maps.maps",
    "_maps.colour_network": "_maps.earlier_networks _maps.network",
    "_maps.network": "_maps.earlier_networks",
    "_restoration": "_layer.restoration",
    "_restorer": "_layer.restorer",
    "_settings": "_problem.settings",
    "_solver.colour_network": "_maps.earlier_networks _maps.network",
    "_solver.network": "_maps.earlier_networks",
    "_solver.settings": "_problem.settings",
}
STILL_THERE = {"_maps.network"}  # it sets its own __getattr__


def classes_moved_from(module: str) -> Callable[[str], Any]:
    """A ``__getattr__`` for the module of that name. It imports nothing until a class is asked for."""

    def find(name: str) -> Any:
        for new in MOVED.get(module.partition(".")[2], "").split() if name.lstrip("_")[:1].isupper() else ():
            if found := vars(import_module(f".{new}", PACKAGE)).get(name):
                return found
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def install() -> None:
    for old in {"_front", "_ground", "_solver", *MOVED} - STILL_THERE:
        alias = sys.modules.setdefault(f"{PACKAGE}.{old}", ModuleType(f"{PACKAGE}.{old}"))
        vars(alias)["__getattr__"] = classes_moved_from(alias.__name__)


def allow_old_name(kind: type) -> None:
    """``torch.load(weights_only=True)`` allows a class by its path, which for a stored one is the old path.

    This is for classes that hold nothing but tensors and numbers.
    """
    import torch

    olds = [old for old, new in MOVED.items() if kind.__module__ == f"{PACKAGE}.{new}"]
    torch.serialization.add_safe_globals([(kind, f"{PACKAGE}.{old}.{kind.__name__}") for old in olds])
