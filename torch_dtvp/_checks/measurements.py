"""Say when an operator, or a given sigma, does not fit the measurements."""

from functools import partial

import torch

from .._problem.general import GeneralOperator
from .._problem.observation import Observation
from .findings import Diagnostic, check_sigma

WRONG_SIGMA = 1.35  # the factor from which it draws a warning
CAREFUL_STEPS = 30
WRONG_OPERATOR = (
    "the residual keeps a structure that no noise explains, so the operator does not fit the measurements. Look for an "
    "axis that is off centre, an object that reaches beyond the image, or weights that only the data were given."
)


@torch.no_grad()
def sigma_flaws(observation: Observation) -> list[list[Diagnostic]]:
    """For each item."""
    y, sigma, operator = observation.y, observation.sigma, observation.operator
    if sigma is None or observation.strength.mu is not None or not isinstance(operator, GeneralOperator):
        return [[] for _ in y]
    levels = operator.residuals(y, sigma)  # of the pilot that believes it
    if (WRONG_SIGMA * sigma < levels.noise).any():  # a pilot that has not converged looks like that too
        levels = operator.residuals(y, sigma, CAREFUL_STEPS)
    least = levels.noise / WRONG_SIGMA
    least, most = least * (least > operator.noise_floor(y)), WRONG_SIGMA * levels.sigma
    found = operator.residuals(y, None, CAREFUL_STEPS).sigma if ((sigma < least) | (sigma > most)).any() else sigma
    limits = torch.cat([found, least, most], 1).flatten(1).tolist()
    check = partial(check_sigma, remark=", with the model's own error")
    hint = operator.hint_of_dtype(observation)
    flaws = (check(observation.items(index), *own) for index, own in enumerate(limits))
    return [[each._replace(message=each.message + hint) for each in own] for own in flaws]
