"""The edge indicator g: near 0 on an edge and near 1 away from it."""

import torch
from torch import Tensor

from .stencils import derivative, gaussian_blur, spatial_axes

_TYPICAL = 1.5  # slopes up to this many times the image's mean are taken for noise or texture
_VALLEY = 0.9  # raising it narrows the valley of g around an edge


def _steepness(field: Tensor, spacing: list[float]) -> Tensor:
    """|∇|², summed over channels. One axis at a time keeps few fields alive in a large volume."""
    total = torch.zeros_like(field[:, :1])
    for axis, h in enumerate(spacing):
        for slope in derivative(field, axis, h).split(1, 1):
            total = torch.addcmul(total, slope, slope)
        del slope
    return total


def edge_indicator(
    image: Tensor,
    spacing: tuple[float, ...],
    *,
    sigma: float,
    threshold: float,
    stable: bool,
    valid: Tensor | None = None,
) -> Tensor:
    """g of a ``(B, C, *S)`` image, after a blur of ``sigma`` times the finest spacing.

    With m = |∇(G∗I)|, the paper's is 1 / (1 + m²). The stable one is u / (1 + u), where

        u = (1.5 · threshold · mean(m) / m)⁴ + (0.9 σ |∇m| / m)⁴.

    The first term makes it independent of contrast. The second vanishes only on the ridge of m, so
    it narrows a valley that is otherwise so wide and flat that the contour stalls short of it.
    Pixels that are not ``valid`` have no edges, and do not count toward mean(m).
    """
    sigmas = [sigma * min(spacing) / h for h in spacing]
    if not stable:
        edge = 1 / (1 + _steepness(gaussian_blur(image, sigmas), list(spacing)))
        return edge if valid is None else edge.where(valid, 1.0)
    steps, axes = [h / min(spacing) for h in spacing], (1, *spatial_axes(image))
    # Rounding leaves a constant image a trace of texture, which must not count as edges.
    rounding = 1e-14 * image.square().mean(axes, keepdim=True) + 1e-18
    slope = (_steepness(gaussian_blur(image, sigmas), steps) + rounding).sqrt()
    if valid is None:
        typical = slope.mean(axes, keepdim=True)
    else:
        typical = (slope * valid).sum(axes, True) / valid.sum(axes, True).clamp(min=1)
    floor = (_TYPICAL * threshold * typical).square() + 100 * rounding
    u = (_steepness(slope, steps) * (_VALLEY * max(sigma, 1) / slope).square()).square()
    u = u + (floor / slope / slope).square()
    edge = 1 - (1 + u).reciprocal()
    return edge if valid is None else edge.where(valid, 1.0)
