"""The rule for mu, the weight of the data: a given value, the estimator's own, or the discrepancy principle."""

from typing import NamedTuple

from torch import Tensor


class Strength(NamedTuple):
    """How strongly the caller wants to smooth. Tensors hold one value for each item."""

    factor: Tensor | float = 1.0
    mu: Tensor | None = None
    tau: float | None = None
    default_tau: float | None = None  # the method's. With None the discrepancy is measured from the pilot's
    shares: Tensor | None = None  # of each channel, if they differ: its mu over their mean

    @property
    def has_explicit_mu_or_tau(self) -> bool:
        """Then the objective is stated in terms of the image's own channels and the given sigma."""
        return self.mu is not None or self.tau is not None

    @property
    def are_alike(self) -> bool:
        """Whether the channels have one strength."""
        return all(not isinstance(each, Tensor) or each.shape[1] == 1 for each in (self.factor, self.mu, self.shares))

    def tau_for(self, sigma: Tensor) -> Tensor | float | None:
        """In units of the solver's level. A given tau refers to the given sigma, even if the level lies above it."""
        return self.default_tau if self.tau is None else self.tau * sigma

    def of_each_channel(self) -> "Strength":
        """For channels that are solved apart."""
        if self.shares is None:
            return self
        changes = {"factor": self.factor / self.shares} if self.mu is None else {"mu": self.mu * self.shares}
        return self._replace(shares=None, **changes)  # type: ignore[arg-type]
