"""One iteration of ADMM as a module, so that hooks can see it."""

from collections.abc import Sequence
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
        return self.problem.result(self.state.u)


class ADMMLayer(nn.Module):
    """It has no parameters of its own: its betas are a row of the restorer's ``log_betas``."""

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
        """With a warm prox, and with larger betas."""
        beta_t, beta_r = growth * self.penalties.beta_t, growth * self.penalties.beta_r
        return self._replace(penalties=self.penalties._replace(beta_t=beta_t, beta_r=beta_r, warm=True))


def run_layers(
    problem: Problem, shrinkage: Shrinkage, state: State, layers: Sequence[Layer], keep_iterates: bool
) -> tuple[State, list[Tensor], list[Tensor]]:
    """The last state, each layer's mu, and if asked for, each one's u."""
    mus, iterates = [], []
    for layer in layers:
        state = layer.run(problem, shrinkage, state)
        mus.append(state.mu)
        iterates += [state.u] * keep_iterates
    return state, mus, iterates
