"""One iteration of ADMM as a module, so that hooks can see it."""

from typing import NamedTuple

from torch import Tensor, nn

from .problem import Problem
from .regulariser import Shrinkage
from .step import Penalties, State, step


class Iterate(NamedTuple):
    """What a layer takes and gives. Only ``image`` is public."""

    problem: Problem
    state: State

    @property
    def image(self) -> Tensor:
        """(B, C, H, W), in the user's units."""
        return self.problem.result(self.state.u) * self.problem.scale


class ADMMLayer(nn.Module):
    """One iteration of ADMM. It has no parameters of its own: its betas are a row of the restorer's ``log_betas``."""

    def forward(self, iterate: Iterate, shrinkage: Shrinkage, penalties: Penalties) -> Iterate:
        return Iterate(iterate.problem, step(iterate.problem, shrinkage, iterate.state, penalties))


class Layer(NamedTuple):
    penalties: Penalties
    module: nn.Module | None  # None: nobody is watching

    def run(self, problem: Problem, shrinkage: Shrinkage, state: State) -> State:
        if self.module is None:
            return step(problem, shrinkage, state, self.penalties)
        return self.module(Iterate(problem, state), shrinkage, self.penalties).state

    def repeated(self, growth: Tensor | float = 1.0) -> "Layer":
        """This layer once more, with a warm prox and with betas that are ``growth`` times larger."""
        beta_t, beta_r = growth * self.penalties.beta_t, growth * self.penalties.beta_r
        return self._replace(
            penalties=self.penalties._replace(beta_t=beta_t, beta_r=beta_r, warm=True, half_step=False)
        )
