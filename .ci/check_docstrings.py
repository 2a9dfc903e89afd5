"""Lint the docstring of every public function, class and method.

Ruff takes whatever lies in a private module for private, and that is where most public names are defined.
"""

import inspect
import re
import sys
from collections.abc import Iterator
from importlib import import_module
from typing import Any

MODULES = "", ".deepinv", ".io", ".kernels", ".metrics", ".noise", ".operators", ".plot", ".transforms"
HOOKS = ("extra_repr",)  # torch calls these, and users do not
RESULTS = "Picture", "Restoration"  # users get these, and do not construct them


def _own_bases(kind: type) -> list[type]:
    """An override needs no docstring if one of these has the member, since ``help`` then shows that one's."""
    return [base for base in kind.__mro__[1:] if base.__module__.startswith("torch_dtvp")]


def public() -> dict[str, Any]:
    """Each public function and class, and the methods and properties that a class has from this package."""
    modules = [import_module(f"torch_dtvp{name}") for name in MODULES]
    found = {name: getattr(module, name) for module in modules for name in module.__all__}
    for name, value in list(found.items()):
        for base in reversed(getattr(value, "__mro__", ())):
            for member, own in vars(base).items() if base.__module__.startswith("torch_dtvp") else ():
                own = getattr(own, "__func__", own)
                is_override = own.__doc__ is None and any(member in vars(each) for each in _own_bases(base))
                if (
                    member[0] != "_"
                    and member not in HOOKS
                    and not is_override
                    and (inspect.isfunction(own) or isinstance(own, property))
                ):
                    found[f"{name}.{member}"] = own
    return found


def faults(name: str, value: Any) -> Iterator[str]:
    text = inspect.cleandoc(value.__doc__ or "")
    if not text:
        yield "has no docstring"
    if isinstance(value, property):
        return
    sections = dict(re.findall(r"^(\w+):\n((?:    .*\n?)+)", text, re.MULTILINE))
    function = vars(value).get("__init__", vars(value).get("__new__")) if inspect.isclass(value) else value
    parameters = list(inspect.signature(function).parameters) if function and name not in RESULTS else []
    wanted = [each for each in parameters if each not in ("self", "cls", "_cls")]
    listed = re.findall(r"^    \**(\w+):", sections.get("Args", ""), re.MULTILINE)
    if listed != wanted:
        yield f"lists the Args {listed}, but takes {wanted}"
    if inspect.isfunction(value) and value.__annotations__["return"] is not None and "Returns" not in sections:
        yield "has no Returns"
    code = inspect.getsource(value) if inspect.isfunction(value) else ""
    for error in set(re.findall(r"^ +raise (\w+)", code, re.MULTILINE)):
        if error not in sections.get("Raises", ""):
            yield f"does not name {error} under Raises"
    if "from torch_dtvp" not in sections.get("Example", ""):
        yield "has no Example that imports what it uses"


if __name__ == "__main__":
    sys.exit("\n".join(f"{name} {fault}" for name, value in public().items() for fault in faults(name, value)) or None)
