"""Released pickles look for ``Restoration`` here."""

from .restoration import Restoration

__all__ = ["Restoration"]
