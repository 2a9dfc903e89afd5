"""Image restoration under any linear forward model, with space-variant, directional total variation (DTVp)."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._common import legacy as _legacy
from ._common.version import __version__ as __version__

if TYPE_CHECKING:
    from ._layer.regulariser import dtvp as dtvp
    from ._layer.regulariser import prox_dtvp as prox_dtvp
    from ._layer.restoration import Restoration as Restoration
    from ._layer.restorer import DTVpRestorer as DTVpRestorer
    from ._maps.bggd import BGGD as BGGD
    from ._maps.estimation import estimate_maps as estimate_maps
    from ._maps.estimation import fit_bggd as fit_bggd
    from ._maps.maps import Maps as Maps
    from ._pipeline.blind import estimate_kernel as estimate_kernel
    from ._pipeline.restore import restore as restore
    from ._training.fit import History as History
    from ._training.fit import fit as fit

_MODULES = {
    "BGGD": "_maps.bggd",
    "DTVpRestorer": "_layer.restorer",
    "History": "_training.fit",
    "Maps": "_maps.maps",
    "Restoration": "_layer.restoration",
    "dtvp": "_layer.regulariser",
    "estimate_kernel": "_pipeline.blind",
    "estimate_maps": "_maps.estimation",
    "fit": "_training.fit",
    "fit_bggd": "_maps.estimation",
    "prox_dtvp": "_layer.regulariser",
    "restore": "_pipeline.restore",
}
__all__ = list(_MODULES)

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
