"""Small operations on ``(B, C, *S)`` tensors."""

import torch.nn.functional as F
from torch import Tensor


def resize(field: Tensor, like: Tensor) -> Tensor:
    """Interpolate linearly to the grid of ``like``."""
    mode, size = "bilinear" if like.ndim == 4 else "trilinear", like.shape[2:]
    return field if field.shape[2:] == size else F.interpolate(field, size, mode=mode)


def standardize(image: Tensor) -> Tensor:
    """Zero mean and unit variance for each sample and channel. A constant one becomes zero."""
    axes = tuple(range(2, image.ndim))
    centred = image.double() - image.double().mean(axes, keepdim=True)
    return (centred / (centred.square().mean(axes, keepdim=True) + 1e-24).sqrt()).to(image.dtype)


def class_margins(logits: Tensor) -> Tensor:
    """Each class's margin over the best of the others."""
    first, second = logits.topk(2, dim=1).values.split(1, dim=1)
    return logits - second.where(logits == first, first)


def foreground_margins(logits: Tensor) -> Tensor:
    """Those of all classes but the background. One logit alone is its own."""
    return logits if logits.shape[1] == 1 else class_margins(logits)[:, 1:]
