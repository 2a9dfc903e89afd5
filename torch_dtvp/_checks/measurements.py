"""Say when a given sigma does not fit an operator's measurements."""

import torch

from .._problem.general import LEAST_NOISE, GeneralOperator
from .._problem.observation import Observation
from .findings import wrong_sigma

WRONG_SIGMA = 1.35  # the factor from which it draws a warning


@torch.no_grad()
def sigma_flaws(observation: Observation, operator: GeneralOperator) -> list[str]:
    if observation.sigma is None or observation.strength.mu is not None:
        return []
    y, sigma = observation.y, observation.sigma
    levels = operator.residuals(y, sigma)  # of the pilot that believes it
    too_low = levels.noise > WRONG_SIGMA * torch.maximum(sigma, LEAST_NOISE * operator.contrast_of(y))
    wrong = (too_low | (sigma > WRONG_SIGMA * levels.sigma)).flatten().nonzero()[:, 0].tolist()
    found = operator.residuals(y).sigma if wrong else sigma
    sigma, found, remark = sigma * observation.scale, found * observation.scale, ", with the model's own error"
    return [wrong_sigma(float(sigma[item]), float(found[item]), bool(too_low[item]), remark) for item in wrong]
