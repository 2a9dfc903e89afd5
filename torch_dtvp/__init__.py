"""Deblurring and denoising with space-variant, directional total variation (DTVp)."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._front.blind import estimate_kernel
    from ._front.estimation import estimate_maps, fit_bggd
    from ._front.regulariser import dtvp, prox_dtvp
    from ._front.restoration import Restoration
    from ._front.restore import restore
    from ._front.restorer import DTVpRestorer
    from ._ground.bggd import BGGD
    from ._ground.maps import Maps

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
    "BGGD": "_ground.bggd",
    "DTVpRestorer": "_front.restorer",
    "Maps": "_ground.maps",
    "Restoration": "_front.restoration",
    "dtvp": "_front.regulariser",
    "estimate_kernel": "_front.blind",
    "estimate_maps": "_front.estimation",
    "fit_bggd": "_front.estimation",
    "prox_dtvp": "_front.regulariser",
    "restore": "_front.restore",
}


def __getattr__(name: str) -> Any:
    # Names load on first use, so that `dtvp --help` does not wait for torch.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_MODULES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
