"""``Refine.instances``: separate objects, as a label image or a stack of masks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .. import _checks
from .._arrays import to_numpy
from .._equation.stencils import gaussian_blur
from .constants import REFINER
from .sharing import owners_of, restore_lost, share_classes, widened

RefineLogits = Callable[[Tensor], Tensor]  # from (1, K, *S) logits to refined ones


def _margins(spacing: tuple[float, ...]) -> list[int]:
    return [max(round(REFINER.object_margin / h), 1) for h in spacing]


def refine_labels(labels: Tensor, refine: RefineLogits, spacing: tuple[float, ...]) -> Tensor:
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


def refine_stack(masks: Tensor, refine: RefineLogits, spacing: tuple[float, ...]) -> Tensor:
    """``(N, *S)`` masks or probabilities, which may overlap, with better outlines."""
    from scipy.ndimage import find_objects

    _checks.finite("masks", masks, always=True)
    if masks.numel() and not 0 <= masks.min() <= masks.max() <= 1:
        raise ValueError("A stack of masks must hold booleans or probabilities; apply a sigmoid.")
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
