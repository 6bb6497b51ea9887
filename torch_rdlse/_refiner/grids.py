"""Bringing logits and maps onto the image's grid."""

import torch.nn.functional as F
from torch import Tensor

from .. import _checks
from .._equation.models import Weight


def resize(field: Tensor, like: Tensor) -> Tensor:
    """Interpolate linearly to the grid of ``like``."""
    if field.shape[2:] == like.shape[2:]:
        return field
    return F.interpolate(field, like.shape[2:], mode="bilinear" if like.ndim == 4 else "trilinear")


def on_grid(name: str, field: Tensor, like: Tensor) -> Tensor:
    _checks.batch(name, field)
    if field.ndim != like.ndim or field.shape[0] != like.shape[0]:
        raise ValueError(
            f"{name} has shape {tuple(field.shape)}, which does not go with "
            f"{tuple(like.shape)}: give the same batch size and number of axes throughout."
        )
    if any(size > full for size, full in zip(field.shape[2:], like.shape[2:], strict=True)):
        raise ValueError(
            f"{name} {tuple(field.shape)} is finer than the image's grid {tuple(like.shape[2:])}. "
            "Pass the full-size image, with its channels first."
        )
    return resize(field.to(_checks.working_dtype(field)), like)


def per_class(name: str, value: Weight, scores: Tensor) -> Tensor:
    """A weight for the batch in which each class of each sample is a sample of its own."""
    classes = scores.shape[1]
    if isinstance(value, Tensor) and value.ndim == scores.ndim and value.shape[1] == classes > 1:
        value = _checks.field(name, on_grid(name, value, scores), scores)
        return value.flatten(0, 1)[:, None]
    if isinstance(value, Tensor) and value.ndim == scores.ndim:
        value = on_grid(name, value.expand(scores.shape[0], *value.shape[1:]), scores)
    weight = _checks.weight(name, value, scores[:, :1])
    return weight if classes == 1 or weight.shape[0] == 1 else weight.repeat_interleave(classes, 0)
