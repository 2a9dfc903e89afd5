"""All that the method decides from the image as a whole."""

from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class GlobalStatistics:
    """A record that one run fills and others replay. Tiles that share it are parts of one restoration.

    It holds "pilot_weights", and a section for each round with "curvature", "mus" and any uniform "maps".
    """

    def __init__(self, **known: Any) -> None:
        self._known = known

    def once(self, name: str, decide: Callable[[], Value]) -> Value:
        if name not in self._known:
            self._known[name] = decide()
        return self._known[name]

    def get(self, name: str) -> Any:
        return self._known.get(name)

    def section(self, name: str) -> "GlobalStatistics":
        return self.once(name, GlobalStatistics)
