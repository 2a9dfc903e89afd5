"""The rule for mu, the weight of the data: a given value, the estimator's own, or the discrepancy principle."""

from typing import NamedTuple

from torch import Tensor


class Strength(NamedTuple):
    """How strongly the caller wants to smooth. Tensors hold one value for each item."""

    factor: Tensor | float = 1.0
    mu: Tensor | None = None
    tau: float | None = None
    default_tau: float | None = None  # the method's. With None the discrepancy is measured from the pilot's

    @property
    def has_explicit_mu_or_tau(self) -> bool:
        """Then the objective is stated in terms of the image's own channels and the given sigma."""
        return self.mu is not None or self.tau is not None

    def tau_for(self, sigma: Tensor) -> Tensor | float | None:
        """In units of the solver's level. A given tau refers to the given sigma, even if the level lies above it."""
        return self.default_tau if self.tau is None else self.tau * sigma
