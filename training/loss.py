"""The loss of the recipes: cross-entropy, and a surrogate of each image's IoU."""

import torch.nn.functional as F
from torch import Tensor

from torch_rdlse._fields import best_rival

_SLACK = 10  # pixels added to intersection and union, so that an empty crop has a mild loss


def lovasz_hinge(margins: Tensor, truth: Tensor) -> Tensor:
    """The Lovász extension of 1 − IoU (Berman et al., 2018) along the last axis, with an ELU."""
    errors, order = (1 - margins * (2 * truth - 1)).sort(descending=True)
    truth = truth.gather(-1, order)
    size = truth.sum(-1, keepdim=True) + _SLACK
    lost = 1 - (size - truth.cumsum(-1)) / (size + (1 - truth).cumsum(-1))
    return ((F.elu(errors) + 1) * F.pad(lost, (1, 0)).diff()).sum(-1)


def segmentation_loss(logits: Tensor, mask: Tensor) -> Tensor:
    """For ``(B, K, *S)`` logits and ``(B, *S)`` labels."""
    logits, classes = logits.float().flatten(2), logits.shape[1]
    truth = F.one_hot(mask.flatten(1), max(classes, 2)).transpose(1, 2)[:, 1:].float()
    if classes == 1:
        entropy, margins = F.binary_cross_entropy_with_logits(logits, truth), logits
    else:
        entropy = F.cross_entropy(logits, mask.flatten(1))
        margins = (logits - best_rival(logits))[:, 1:]
    return entropy + lovasz_hinge(margins, truth).mean()
