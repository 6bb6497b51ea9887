"""Logistic regression from a patch's features to the classes of its cells."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._few_shot.constants import MODEL
from .constants import PROBE


def class_shares(labels: Tensor, classes: int, grid: torch.Size) -> Tensor:
    """``(slices, 1, H, W)`` labels as ``(slices, classes * cells², h, w)`` shares of each cell."""
    cells = MODEL.cells * grid[0], MODEL.cells * grid[1]
    shares = [F.adaptive_avg_pool2d((labels == k).float(), cells) for k in range(classes)]
    return F.pixel_unshuffle(torch.cat(shares, 1), MODEL.cells)


def probe_weights(features: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Of a 1×1 convolution, from ``(N, D)`` features and ``(N, classes * cells²)`` shares.

    Two classes get one logit.
    """
    shares = shares.unflatten(1, (-1, MODEL.cells**2))
    mean, deviation = features.mean(0), features.std(0, correction=0).clamp(min=1e-3)
    inputs, classes = (features - mean) / deviation, shares.shape[1]
    outputs = (1 if classes == 2 else classes) * MODEL.cells**2
    weight, bias = (
        inputs.new_zeros(x, requires_grad=True) for x in ((outputs, len(mean)), outputs)
    )
    optimizer = torch.optim.LBFGS(
        [weight, bias], max_iter=PROBE.iterations, history_size=10, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        optimizer.zero_grad()
        logits = F.linear(inputs, weight, bias).unflatten(1, (-1, MODEL.cells**2))
        logits = F.pad(logits, (0, 0, classes - logits.shape[1], 0))
        loss = F.cross_entropy(logits, shares, reduction="sum") / shares.sum()
        loss = loss + PROBE.penalty * weight.square().sum() / MODEL.cells**2
        loss.backward()
        return loss

    with torch.enable_grad():
        optimizer.step(closure)
    scaled = weight.detach() / deviation
    return scaled[..., None, None], bias.detach() - scaled @ mean
