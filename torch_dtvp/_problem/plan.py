"""What the method, the options and the forward model mean for one call, decided once."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._admm.problem import Layout
from .._maps.estimators import MapEstimator
from .._prox.function import CONVEX_STEPS
from .settings import Settings

FILL_STEPS, PILOT_STEPS, SAMPLE_STEPS = 12, 10, 12


class Effort(NamedTuple):
    """How far the inner searches go. The defaults give true gradients, and never wait for the device."""

    cold_layers: int = 5  # of each round, whose prox starts from scratch; then one Newton step follows its root
    newton_steps: int = CONVEX_STEPS
    fit_rounds: int | None = None  # of the maps' estimator; None is the method's own
    fill_steps: int | None = FILL_STEPS  # of conjugate gradients for missing pixels; None follows the noise
    grid_multiple: int = 8  # the network pools three times
    overwrite: bool = False  # a layer may write over the last one's state
    extra_steps: int = 0  # of conjugate gradients in the linear step of a general operator, for as long as they gain
    pilot_steps: int = PILOT_STEPS  # of conjugate gradients for its pilot, between two updates of the pilot's weight
    sample_steps: int = SAMPLE_STEPS  # the same in each round, for the sample of the error that its maps allow for


class Plan(NamedTuple):
    settings: Settings
    layout: Layout
    effort: Effort

    # The data term
    law: str  # "gaussian", "poisson" or "impulse". The network takes photon noise for Gaussian noise that varies
    one_level: bool  # all channels get the noise level of the worst
    noise_multiplier: Tensor  # the strength takes the noise for so many times its level

    # The maps
    estimator: MapEstimator
    has_network: bool
    sets_strength: bool  # their weights do, so that nothing depends on the discrepancy
    rounds: int
    tv_pilot: int  # layers of TV whose result the first maps are fitted to
    plug_and_play: bool  # the whole method serves as a denoiser between data steps


class Shortcuts(NamedTuple):
    """How ``restore`` departs from the layer's defaults."""

    inference: bool = False  # searches end as early as the result allows, which spoils their gradients
    betas: Sequence[tuple[float, float]] = ()  # of each layer, in place of the method's own
    extra_layers: int = 0  # the last layer is repeated so often


class Tiling(NamedTuple):
    """How an image may be cut. Sequences have one entry for each axis of space."""

    counts: Sequence[int]  # of tiles, unless the caller gives their size
    halos: Sequence[int]
    alignment: int  # each halo starts at a multiple of this
    patch: Sequence[int]  # the largest sides of the patches from which the tiles get their statistics
    patch_overlap: int
    patches: int  # the most that are taken
    margin: int = 0  # of real data, over which an inner tile is made to wrap around. With none it is not
