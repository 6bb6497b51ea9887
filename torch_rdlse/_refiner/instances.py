"""``Refine.instances``: separate objects, as a label image or a stack of masks."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .._equation.stencils import gaussian_blur
from . import stacks
from .constants import REFINER
from .sharing import Box, owners_of, restore_lost, share_classes, widened

RefineLogits = Callable[[Tensor], Tensor]  # from (1, K, *S) logits to refined ones


class Options(NamedTuple):
    spacing: tuple[float, ...]
    align_corners: bool
    local: bool  # whether the layer's result for an object is the same in a window around it
    boxes: Tensor | None
    as_labels: bool


def refine_instances(
    layer: Callable[..., Tensor],
    objects: Tensor,
    image: Tensor,
    roi: Tensor | None,
    options: Options,
) -> Tensor:
    shape, spacing = tuple(image.shape[2:]), options.spacing
    form = tuple(objects.shape) if isinstance(objects, Tensor) else ()
    if len(form) == image.ndim and form[1] == len(image) == 1 and 0 not in form[2:]:
        return _refine_stack(layer, objects, image, roi, options)
    if form != (len(image), *shape) or objects.is_floating_point():
        raise ValueError(
            f"objects must be a tensor of integer labels, {(len(image), *shape)}; or for one "
            f"image a stack (N, 1, ...) of masks or logits with {len(shape)} axes each."
        )
    if options.boxes is not None:
        raise ValueError("boxes goes with a stack of masks; drop it for labels.")
    found = []
    for k, labels in enumerate(objects):
        region = roi if roi is None or len(roi) == 1 else roi[k, None]
        found.append(_refine_labels(labels.long(), _on(layer, image[k, None], region), spacing))
    return torch.stack(found).to(objects.dtype)


def _on(layer: Callable[..., Tensor], image: Tensor, roi: Tensor | None) -> RefineLogits:
    return lambda logits: layer(logits, image, roi=roi)


def _in_windows(
    layer: Callable[..., Tensor],
    image: Tensor,
    roi: Tensor | None,
    logits: Tensor,
    boxes: list[Box],
) -> Tensor:
    def cut(field: Tensor) -> Tensor:
        return torch.cat([field[:, :, *box] for box in boxes])

    return layer(logits, cut(image), roi=None if roi is None else cut(roi))


def _refine_stack(
    layer: Callable[..., Tensor],
    objects: Tensor,
    image: Tensor,
    roi: Tensor | None,
    options: Options,
) -> Tensor:
    stack = stacks.Stack.of(objects, options.boxes, tuple(image.shape[2:]), options.align_corners)
    plain = objects.shape[2:] == stack.shape and not stack.are_logits and options.boxes is None
    if plain and not options.local and not options.as_labels:
        return _refine_together(objects[:, 0], _on(layer, image, roi), options.spacing)[:, None]
    if roi is not None:
        _checks.batch("roi", roi)
        like = stack.values.new_zeros(()).expand(1, 1, *stack.shape)
        roi = _checks.field("roi", roi.to(like.dtype), like, channels=1).expand_as(like)
    found = stacks.refined_objects(stack, partial(_in_windows, layer, image, roi), options.spacing)
    if options.as_labels:
        return stacks.as_labels(stack, found)
    return stacks.as_stack(stack, found, objects.dtype)


def _margins(spacing: tuple[float, ...]) -> list[int]:
    return [max(round(REFINER.object_margin / h), 1) for h in spacing]


def _refine_labels(labels: Tensor, refine: RefineLogits, spacing: tuple[float, ...]) -> Tensor:
    """A ``(*S)`` label image with better outlines. No object is lost, and none is added."""
    values = to_numpy(labels)
    names = np.union1d(0, values)
    if names[0] < 0:
        raise ValueError("Labels must be 0 for background, and positive for objects.")
    ranks = np.searchsorted(names, values)
    if len(names) == 1:
        return labels.clone()
    owners = np.stack([np.zeros_like(ranks, np.int32), *share_classes(ranks, _margins(spacing))])
    members = torch.tensor(owners == ranks, device=labels.device)[None].float()
    members[0, 1:] *= labels > 0
    # A label image has lost its network's uncertainty about the outline, which a blur puts back.
    soft = gaussian_blur(members, [1.5 / h for h in spacing])
    scores = refine(REFINER.object_logit * torch.lerp(soft, members, 0.1))[0]
    scores[1:].masked_fill_(torch.tensor(owners[1:] == 0, device=labels.device), -torch.inf)
    found = np.take_along_axis(owners, to_numpy(scores.max(0, keepdim=True).indices), 0)[0]
    found = restore_lost(found, ranks, np.arange(1, len(names)))
    return torch.from_numpy(names[found]).to(labels)


def _refine_together(masks: Tensor, refine: RefineLogits, spacing: tuple[float, ...]) -> Tensor:
    """``(N, *S)`` masks or probabilities, which may overlap, with better outlines.

    Those that lie apart share a plane of the whole image, which a global scale needs.
    """
    from scipy.ndimage import find_objects

    found = {k: find_objects(to_numpy(mask > 0.5).view("u1")) for k, mask in enumerate(masks, 1)}
    shape = tuple(masks.shape[1:])
    boxes = {k: widened(box[0], _margins(spacing), shape) for k, box in found.items() if box}
    result = masks.clone()
    for owner in owners_of(boxes, shape):
        members = [int(k) for k in np.unique(owner) if k]
        probabilities = masks.new_zeros(masks.shape[1:], dtype=torch.float32)
        for k in members:
            probabilities[boxes[k]] = masks[k - 1][boxes[k]].float()
        logits = probabilities.logit(1e-3).clamp(-REFINER.object_logit, REFINER.object_logit)[
            None, None
        ]
        refined = refine(logits)[0, 0].sigmoid()
        for k in members:
            if (part := refined[boxes[k]]).max() > 0.5:
                result[k - 1][boxes[k]] = part if masks.is_floating_point() else part > 0.5
    return result
