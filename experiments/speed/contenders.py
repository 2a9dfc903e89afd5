"""This package and its peers, each as a function of one setting. Peers are imported where used."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..support.protocol import Problem


class Contender(NamedTuple):
    run: Callable[[Problem, Any], Tensor]
    settings: Sequence[Any] = (None,)  # the best is chosen with the truth in hand
    needs: str = "torch_dtvp"


def _arrays(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    assert problem.kernel is not None
    return problem.observed.numpy(force=True), problem.kernel.numpy()


def _bm3d(problem: Problem, _: None) -> Tensor:
    import bm3d

    vars(np).setdefault("trapz", np.trapezoid)  # bm3d 4.0.3 still calls it
    observed, kernel = _arrays(problem)
    # Without the channel axis it takes every column for a channel.
    return torch.from_numpy(bm3d.bm3d_deblurring(observed[..., None], problem.sigma, kernel).squeeze())


def _wiener(problem: Problem, balance: float) -> Tensor:
    from skimage.restoration import wiener

    return torch.from_numpy(wiener(*_arrays(problem), balance, clip=False))


def _richardson_lucy(problem: Problem, iterations: int) -> Tensor:
    from skimage.restoration import richardson_lucy

    observed, kernel = _arrays(problem)
    padded = np.pad(observed.clip(1e-4), 32, mode="wrap")
    return torch.from_numpy(richardson_lucy(padded, kernel, iterations)[32:-32, 32:-32])


def _wiener_then_tv(problem: Problem, setting: tuple[float, float]) -> Tensor:
    """scikit-image's TV only denoises, so a mild Wiener filter deblurs for it."""
    from skimage.restoration import denoise_tv_chambolle

    return torch.from_numpy(denoise_tv_chambolle(_wiener(problem, setting[0]).numpy(), weight=setting[1]))


def deepinv_tv(problem: Problem, weight: float, iterations: int = 40, inner: int = 20) -> Tensor:
    """FISTA on ``weight TV(u) + |K u - g|^2 / 2``. With few inner steps it stalls short of the minimum."""
    import deepinv

    assert problem.kernel is not None
    observed = problem.observed[None, None]
    physics = deepinv.physics.BlurFFT(observed.shape[1:], problem.kernel[None, None].to(observed), observed.device)
    prior = deepinv.optim.TVPrior(n_it_max=inner)
    parameters = {"stepsize": 1.0, "lambda": weight, "a": 3}
    model = deepinv.optim.optim_builder(
        "FISTA", max_iter=iterations, params_algo=parameters, data_fidelity=deepinv.optim.L2(), prior=prior
    )
    with torch.no_grad():
        return model.to(observed.device)(observed, physics)[0, 0]


def _ours(method: str) -> Contender:
    return Contender(lambda problem, _: problem.restore(method=method))


CONTENDERS = {
    "BM3D": Contender(_bm3d, needs="bm3d"),
    "learned": _ours("learned"),
    "ml": _ours("ml"),
    "tv": _ours("tv"),
    "deepinv TV": Contender(deepinv_tv, (0.0005, 0.001, 0.002), "deepinv"),
    "Wiener": Contender(_wiener, (0.003, 0.006, 0.01, 0.02, 0.04, 0.08), "skimage"),
    "Richardson-Lucy": Contender(_richardson_lucy, (4, 7, 11, 16, 24), "skimage"),
    "Wiener, then TV": Contender(
        _wiener_then_tv, [(b, w) for b in (0.002, 0.005, 0.015) for w in (0.02, 0.05)], "skimage"
    ),
}
