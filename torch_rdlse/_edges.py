"""The edge indicator g: near 0 on an edge and near 1 away from it."""

import torch
from torch import Tensor

from ._stencils import derivative, gaussian_blur, second_difference, spatial_axes


def edge_indicator(
    image: Tensor, spacing: tuple[float, ...], *, sigma: float, threshold: float, stable: bool
) -> Tensor:
    """g of a ``(B, C, *S)`` image, after a blur of ``sigma`` times the finest spacing.

    With q = |∇(G∗I)|², the paper's is 1 / (1 + q). The stable one is 1 / (1 + r²), where
    r = q / (threshold² · mean(q) + σ² (Δ(G∗I))² / 2). The mean makes it independent of contrast.
    The Laplacian vanishes only on the edge itself, so it narrows a valley that is otherwise so
    wide and flat that the contour stalls a pixel or two short.
    """
    steps = [h / min(spacing) for h in spacing] if stable else list(spacing)
    smooth = gaussian_blur(image, [sigma * min(spacing) / h for h in spacing])
    # Sums grow one axis at a time, which keeps few fields alive in a large volume.
    steepness = torch.zeros_like(smooth[:, :1])
    for axis, h in enumerate(steps):
        steepness = steepness + _channel_energy(derivative(smooth, axis, h))
    if not stable:
        return 1 / (1 + steepness)
    bend = second_difference(smooth, 0, 1 / steps[0] ** 2)
    for axis in range(1, len(steps)):
        bend.add_(second_difference(smooth, axis, 1 / steps[axis] ** 2))
    # Rounding leaves a constant image a trace of texture, which must not count as edges.
    axes = (1, *spatial_axes(image))
    rounding = 1e-11 * smooth.square().mean(axes, keepdim=True) + 1e-18
    del smooth
    floor = threshold**2 * steepness.mean(axes, keepdim=True) + rounding
    bend = torch.add(floor, _channel_energy(bend), alpha=sigma**2 / 2)
    steepness = steepness / bend
    return (1 + steepness.square()).reciprocal()


def _channel_energy(field: Tensor) -> Tensor:
    return field.square() if field.shape[1] == 1 else field.square().sum(1, keepdim=True)
