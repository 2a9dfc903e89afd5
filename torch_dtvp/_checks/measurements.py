"""Say when a given sigma does not fit an operator's measurements."""

import torch

from .._problem.general import LEAST_NOISE, GeneralOperator
from .._problem.observation import Observation
from .findings import check_sigma

WRONG_SIGMA = 1.35  # the factor from which it draws a warning


@torch.no_grad()
def sigma_flaws(observation: Observation, operator: GeneralOperator) -> list[str]:
    if observation.sigma is None or observation.strength.mu is not None:
        return []
    y, sigma = observation.y, observation.sigma
    levels = operator.residuals(y, sigma)  # of the pilot that believes it
    least = levels.noise / WRONG_SIGMA
    least, most = least * (least > LEAST_NOISE * operator.contrast_of(y)), WRONG_SIGMA * levels.sigma
    found = operator.residuals(y).sigma if ((sigma < least) | (sigma > most)).any() else sigma
    limits, remark = torch.cat([found, least, most], 1).flatten(1).tolist(), ", with the model's own error"
    flaws = (check_sigma(observation.items(index), *own, remark) for index, own in enumerate(limits))
    return [each.message for own in flaws for each in own]
