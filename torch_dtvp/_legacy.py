"""The modules that pickles of earlier releases name, and where their classes are now."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

MOVED = {
    "_front.pipeline": "_restoration",
    "_front.restoration": "_restoration",
    "_front.restorer": "_restorer",
    "_front.settings": "_settings",
    "_ground.bggd": "_maps.bggd",
    "_ground.maps": "_maps.maps",
    "_solver.colour_network": "_maps.colour_network",
    "_solver.network": "_maps.network",
    "_solver.settings": "_settings",
}


class _Alias(ModuleType):
    """It imports nothing until a class is asked for."""

    def __getattr__(self, name: str) -> Any:
        new = MOVED.get(self.__name__.partition(".")[2])
        if new is None or not name.lstrip("_")[:1].isupper():
            raise AttributeError(name)
        return getattr(import_module(f".{new}", __package__), name)


def install() -> None:
    for old in ("_front", "_ground", *MOVED):
        sys.modules.setdefault(f"{__package__}.{old}", _Alias(f"{__package__}.{old}"))


def allow_old_name(kind: type) -> None:
    """``torch.load(weights_only=True)`` allows a class by its path, which for a stored one is the old path.

    This is for classes that hold nothing but tensors and numbers.
    """
    import torch

    olds = [old for old, new in MOVED.items() if kind.__module__ == f"{__package__}.{new}"]
    torch.serialization.add_safe_globals([(kind, f"{__package__}.{old}.{kind.__name__}") for old in olds])
