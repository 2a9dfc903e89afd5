"""The regulariser on its own: its value and its prox."""

import torch
from torch import Tensor

from .._common import checks
from .._common.checks import ArrayLike
from .._common.execution import compiled_if_asked, compiling, full_precision
from .._common.ops import differences, interior_masks, within
from .._maps.maps import Maps, check_maps
from .._prox.function import GLOBAL_SEARCH, remainder
from .._prox.trivariate import trivariate_remainder


def dtvp(image: ArrayLike, maps: Maps, *, boundary: str = "periodic") -> Tensor:
    """Evaluate the regulariser, ``sum_i weight_i (g_i' inverse(Sigma_i) g_i)^(p_i / 2)``, differentiably.

    The gradients g are forward differences. Channels that share maps share the bracket.

    Args:
        image: (H, W), (C, H, W) or (B, C, H, W). With a volume's maps it has (D, H, W) for (H, W).
        maps: each pixel's p, Sigma and weight. They broadcast to the image.
        boundary: "periodic" also counts the step from each border to the opposite one. "unknown" does not, and is
            the one for a loss on pictures.

    Returns:
        (B,) for a batch, and else a scalar.

    Raises:
        ValueError: if the maps do not fit the image, or a value is not valid.

    Example:
        >>> import torch
        >>> from torch_dtvp import Maps, dtvp
        >>> dtvp(torch.tensor([[0.0, 1.0]]), Maps.from_ellipse(p=1, e1=1, theta=0))
        tensor(2.)
        >>> dtvp(torch.tensor([[0.0, 1.0]]), Maps.from_ellipse(p=1, e1=1, theta=0), boundary="unknown")
        tensor(1.)
    """
    checks.check_boundary(boundary)
    image = checks.as_tensor("image", image)
    batch = checks.as_batch(image, guess_layout=False, dims=3 if isinstance(maps, Maps) and maps.p.dim() == 5 else 2)
    readable = checks.is_eager_cpu(batch)
    if readable:
        checks.check_finite(batch)
    gradient = within(differences(batch), None if boundary == "periodic" else interior_masks(batch)).movedim(0, 2)
    value = check_maps(maps, batch, readable).penalty(gradient).flatten(1).sum(1)
    return value if image.dim() == batch.dim() else value[0]


def prox_dtvp(q: Tensor, maps: Maps, beta: Tensor | float, *, compile: bool | None = None) -> Tensor:
    """Apply the regulariser's proximal operator to a field of gradients.

    At each pixel it finds the global minimiser of ``weight (t' inverse(Sigma) t)^(p/2) + beta/2 |t - q|^2``.
    It is differentiable twice, for q, beta and the maps.

    Args:
        q: (B, C, 2, H, W) or (B, C, 3, D, H, W), d/dx first. Channels that share maps share the bracket.
        maps: each pixel's p, Sigma and weight, with any p > 0.
        beta: a positive number, one for each item, or a tensor that broadcasts to (B, 1, H, W).
        compile: on a GPU, True passes the search to ``torch.compile``.

    Returns:
        The minimisers t, shaped like q.

    Raises:
        ValueError: if the shapes do not fit, or a value is not valid.

    Example:
        >>> import torch
        >>> from torch_dtvp import Maps, prox_dtvp
        >>> q = torch.tensor([3.0, 4.0]).view(1, 1, 2, 1, 1)
        >>> prox_dtvp(q, Maps.from_ellipse(p=1, e1=1, theta=0), beta=1).flatten()
        tensor([2.4000, 3.2000])
    """
    checks.refuse_tracing("prox_dtvp")
    q = checks.as_tensor("q", q)
    if q.dim() not in (5, 6) or q.shape[2] != q.dim() - 3 or q.numel() == 0:
        raise ValueError(f"q has shape {tuple(q.shape)}: pass (B, C, 2, H, W) or (B, C, 3, D, H, W), d/dx first")
    field, readable = q.to(checks.working_dtype(q)), checks.is_eager_cpu(q)
    fields = check_maps(maps, field[:, :, 0], readable)
    beta = field.new_full((), beta) if isinstance(beta, int | float) else checks.as_tensor("beta", beta, field)
    beta = beta.view(-1, *[1] * (q.dim() - 2)) if beta.dim() < 2 else beta[(None,) * (q.dim() - 1 - beta.dim())]
    if not checks.broadcasts(beta.shape, field[:, :1, 0].shape):
        raise ValueError(f"beta has shape {tuple(beta.shape)}: pass a number, or one for each of the {len(q)} items")
    if readable:
        checks.require(field.isfinite(), "q", field, "pass finite values")
        checks.require(beta.isfinite() & (beta > 0), "beta", beta, "pass a positive, finite penalty")

    shape = len(q), fields.p.shape[1], *q.shape[3:]
    log_k = fields.log_weight + fields.p.log() - beta.log()
    p, *anisotropy, log_k = (part.expand(shape) for part in (*fields[:-1], log_k))
    if q.dim() == 6:
        v, z = trivariate_remainder(field.movedim(2, 0), p, anisotropy, log_k, convex=False, quadratic=False)
    else:
        with compiling(compile), full_precision(q.device):
            v, z = compiled_if_asked(remainder, q)(field.movedim(2, 0), p, *anisotropy, log_k, None, GLOBAL_SEARCH)
    return torch.where(z[:, :, None] > 0, field - v.movedim(0, 2), 0).to(checks.result_dtype(q))
