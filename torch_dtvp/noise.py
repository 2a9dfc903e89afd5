"""Models of the noise, for the argument ``noise``. Subclass ``NoiseModel`` for a law of your own."""

from ._noise.models import Gaussian, Impulse, NoiseModel, Poisson

__all__ = ["Gaussian", "Impulse", "NoiseModel", "Poisson"]
