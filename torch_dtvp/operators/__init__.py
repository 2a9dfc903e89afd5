"""Linear forward models, for ``operator=`` in ``restore`` and ``DTVpRestorer``."""

from ._blur import Blur, SpaceVaryingBlur
from ._operator import Linear, Operator

__all__ = ["Blur", "Linear", "Operator", "SpaceVaryingBlur"]
