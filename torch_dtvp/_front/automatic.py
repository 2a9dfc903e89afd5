"""What ``restore`` decides for its caller: the method behind "auto", and how long it runs."""

from typing import Any

from torch import Tensor

from .._solver.loops import Stop
from .._solver.method import Solver
from .._solver.observation import Observation
from .._solver.presets import PRESETS
from . import checks
from .restorer import MAX_ITERATIONS, TOLERANCE, DTVpRestorer, prepare, solver_of
from .weights import beyond_training

_PACE = "iterations", "rounds", "beta_t", "beta_r"
_NOT_FOR_THE_NETWORK = *_PACE, "mu", "tau", "window", "penalty_growth"
INPAINTING_LAYERS = 20  # in the network's last round: with no blur, missing pixels move slowly
SMALLEST_HURRIED = 10_000  # pixels: under it, the full effort takes no time to speak of


class Choice:
    """The arguments of ``DTVpRestorer``, whose method may also be "auto". They are checked at once."""

    def __init__(self, options: dict[str, Any]) -> None:
        self._options, method = options, options.get("method", "auto")
        checks.check_choice("method", method, ("auto", *PRESETS))
        self._is_automatic = method == "auto"
        if self._is_automatic:
            method = "ml" if self._states(_NOT_FOR_THE_NETWORK) else "learned"
        self._restorer = self._restorer_for(method)

    def _states(self, names: tuple[str, ...]) -> bool:
        return any(self._options.get(name) is not None for name in names)

    def _restorer_for(self, method: str) -> DTVpRestorer:
        options: dict[str, Any] = self._options | {"method": method}
        return DTVpRestorer(**options).requires_grad_(False)

    def checked(self, image: Tensor, *others: Any) -> Observation:
        return prepare(self._restorer, image, *others)[1]

    def solver_for(self, observation: Observation) -> Solver:
        restorer, image = self._restorer, observation.image
        if self._is_automatic and (
            observation.maps is not None or observation.inpainting or beyond_training(observation)
        ):
            restorer = self._restorer_for("ml")
        solver = solver_of(restorer.to(image.dtype).to(image.device), restorer.settings, image)
        settings, preset = solver.settings, solver.settings.preset
        if preset.converge and len(solver.betas):
            return solver._replace(stop=Stop(TOLERANCE, MAX_ITERATIONS, record=False))
        if observation.inpainting and solver.network is not None and observation.maps is None:
            return solver._replace(stop=Stop(TOLERANCE, INPAINTING_LAYERS, record=False))
        if image[0, 0].numel() < SMALLEST_HURRIED or observation.maps is not None or self._states(_PACE):
            return solver
        if not preset.schedule:
            return solver._replace(brisk=True)
        was_learned_for = settings.noise == "gaussian" and not (settings.states_objective or observation.inpainting)
        return solver._replace(betas=image.new_tensor(preset.schedule), brisk=True) if was_learned_for else solver
