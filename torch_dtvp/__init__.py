"""Image restoration under any linear forward model, with space-variant, directional total variation (DTVp)."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from . import _legacy

if TYPE_CHECKING:
    from ._maps.bggd import BGGD
    from ._maps.estimation import estimate_maps, fit_bggd
    from ._maps.maps import Maps
    from ._pipeline.blind import estimate_kernel
    from ._pipeline.restore import restore
    from ._regulariser import dtvp, prox_dtvp
    from ._restoration import Restoration
    from ._restorer import DTVpRestorer

__all__ = [
    "BGGD",
    "DTVpRestorer",
    "Maps",
    "Restoration",
    "dtvp",
    "estimate_kernel",
    "estimate_maps",
    "fit_bggd",
    "prox_dtvp",
    "restore",
]

_MODULES = {
    "BGGD": "_maps.bggd",
    "DTVpRestorer": "_restorer",
    "Maps": "_maps.maps",
    "Restoration": "_restoration",
    "dtvp": "_regulariser",
    "estimate_kernel": "_pipeline.blind",
    "estimate_maps": "_maps.estimation",
    "fit_bggd": "_maps.estimation",
    "prox_dtvp": "_regulariser",
    "restore": "_pipeline.restore",
}

_legacy.install()
if "torch" in sys.modules:  # an exported program that takes Maps names them, so they must be registered
    import_module("._maps.maps", __name__)


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `dtvp --help` does not wait for torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
