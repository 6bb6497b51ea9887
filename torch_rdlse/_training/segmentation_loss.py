"""The loss of a head and of the recipes: cross-entropy, and a surrogate of each image's IoU."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._equation.stencils import running_sum
from .._evaluation.examples import UNLABELLED
from .._margins import margins, one_hot

_SLACK = 10  # pixels added to intersection and union, so that an empty crop has a mild loss


def _descending(values: Tensor) -> Tensor:
    """The order along the last axis. On the CPU, NumPy's sort is several times as fast."""
    if values.is_cpu:
        return torch.from_numpy(values.detach().neg().numpy().argsort())
    return values.argsort(descending=True)


def lovasz_hinge(scores: Tensor, truth: Tensor, known: Tensor | None = None) -> Tensor:
    """The Lovász extension of 1 − IoU (Berman et al., 2018) along the last axis, with an ELU."""
    errors = 1 - scores * (2 * truth - 1)
    if known is not None:  # the others come last, and cost nothing
        errors = errors.masked_fill(~known, -torch.inf)
    order = _descending(errors)
    truth = truth.gather(-1, order)
    missed = running_sum(truth, -1)
    wrong = torch.arange(1, truth.shape[-1] + 1, dtype=truth.dtype, device=truth.device)
    lost = wrong / (missed[..., -1:] + _SLACK + wrong - missed)
    weights = torch.empty_like(lost).scatter_(-1, order, F.pad(lost, (1, 0)).diff())
    return ((F.elu(errors) + 1) * weights).sum(-1)


def segmentation_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """For ``(B, K, *S)`` logits and ``(B, *S)`` labels, of which some may be unlabelled."""
    logits, labels, classes = logits.float().flatten(2), labels.flatten(1), logits.shape[1]
    foreground = torch.arange(1, max(classes, 2), device=labels.device)
    known = (labels != UNLABELLED) | (classes > UNLABELLED)
    truth = (labels[:, None] == foreground[:, None]).float()
    if classes == 1:
        entropy = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")[:, 0]
    else:
        # F.cross_entropy has no deterministic CUDA kernel for these shapes.
        chosen = one_hot(labels[:, None], torch.arange(classes, device=labels.device))
        entropy = -logits.log_softmax(1).where(chosen, 0).sum(1)
        logits = margins(logits)[:, 1:]
    entropy = (entropy * known).sum() / known.sum().clamp(min=1)
    return entropy + lovasz_hinge(logits, truth, known[:, None]).mean()
