"""The energy of a geodesic contour, on class probabilities."""

import itertools

import torch
from torch import Tensor

from .constants import SCRIBBLE_LOSS


def geodesic_length(probabilities: Tensor, guide: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """The boundaries' length where the image has no edge: the share of short chords that they cut.

    It is measured as in the Cauchy-Crofton formula.
    """
    fixed, around = probabilities.detach(), torch.zeros_like(probabilities)
    total, falloff = probabilities.new_zeros(()), -0.5 / SCRIBBLE_LOSS.edge_contrast**2
    chords = list(itertools.product(enumerate(spacing, 2), SCRIBBLE_LOSS.chords))
    for (dim, h), length in chords:
        shift = round(length / h)
        size = probabilities.shape[dim] - shift
        if shift and size > 0:
            change = (guide.narrow(dim, 0, size) - guide.narrow(dim, shift, size)).square()
            weight = (change.mean(1, keepdim=True) * falloff).clamp(min=-20.0).exp()
            around.narrow(dim, 0, size).addcmul_(weight, fixed.narrow(dim, shift, size))
            around.narrow(dim, shift, size).addcmul_(weight, fixed.narrow(dim, 0, size))
            total = total + weight.sum()
    # Each chord counts from both ends, so this has the gradient of the sum over chords.
    uncut = (probabilities * around).sum()
    return (total - uncut + uncut.detach() / 2) / max(len(chords) * guide[:, 0].numel(), 1)
