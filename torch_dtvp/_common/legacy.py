"""The modules that pickles of earlier releases name, and where their classes are now."""

import sys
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
    "_restoration": "_layer.restoration",
    "_restorer": "_layer.restorer",
    "_settings": "_problem.settings",
    "_solver.colour_network": "_maps.colour_network",
    "_solver.network": "_maps.network",
    "_solver.settings": "_problem.settings",
}


class _Alias(ModuleType):
    """A module under its old name. It imports nothing until a class is asked for."""

    def __getattr__(self, name: str) -> Any:
        new = MOVED.get(self.__name__.partition(".")[2])
        if new is None or not name.lstrip("_")[:1].isupper():
            raise AttributeError(name)
        return getattr(import_module(f".{new}", PACKAGE), name)


def install() -> None:
    for old in ("_front", "_ground", "_solver", *MOVED):
        sys.modules.setdefault(f"{PACKAGE}.{old}", _Alias(f"{PACKAGE}.{old}"))


def allow_old_name(kind: type) -> None:
    """``torch.load(weights_only=True)`` allows a class by its path, which for a stored one is the old path.

    This is for classes that hold nothing but tensors and numbers.
    """
    import torch

    olds = [old for old, new in MOVED.items() if kind.__module__ == f"{PACKAGE}.{new}"]
    torch.serialization.add_safe_globals([(kind, f"{PACKAGE}.{old}.{kind.__name__}") for old in olds])
