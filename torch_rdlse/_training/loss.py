"""The loss of the pretrained refiner, in its pretraining and in ``fit``."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._evaluation.examples import UNLABELLED
from .._margins import labels_of, one_hot

_HARM = 1.05  # spoiling a pixel costs this many times what mending one gains
_THIN = 2.0  # a thin part counts up to this much more among many classes, as in their mean IoU
_WORST = 1.5  # a sample counts once more for each point of IoU that it loses, up to so many
_RIGHT = 3.0  # and one that was wholly right so many times as much


def _margins(scores: Tensor, truth: Tensor) -> Tensor:
    """The true class's margin. ``truth`` is one-hot."""
    if scores.shape[1] == 1:
        return torch.where(truth[:, 1], scores[:, 0], -scores[:, 0])
    return (scores * truth).sum(1) - scores.masked_fill(truth, -torch.inf).amax(1)


def _thinness(truth: Tensor) -> Tensor:
    """From 0, where half of the surroundings have the pixel's class, to 1, where none do."""
    shares = truth.float()
    for dim in range(2, truth.ndim):
        lines = F.avg_pool1d(
            shares.movedim(dim, -1).flatten(1, -2), 13, 1, 6, count_include_pad=False
        )
        shares = lines.view_as(shares.movedim(dim, -1)).movedim(-1, dim)
    return (1 - 2 * (shares * truth).sum(1)).clamp(min=0)


def _overlap(scores: Tensor, truth: Tensor, known: Tensor) -> Tensor:
    """The mean IoU of the classes but 0, in points."""
    found = one_hot(labels_of(scores), torch.arange(1, truth.shape[1], device=truth.device))
    found, truth = found & known[:, None], truth[:, 1:] & known[:, None]
    both, either = (x.flatten(2).sum(2) + 10 for x in (found & truth, found | truth))
    return 100 * (both / either).mean(1)


def refinement_loss(refined: Tensor, logits: Tensor, labels: Tensor) -> Tensor:
    """A smooth count of wrong pixels, against that before, so that harm to a good mask counts.

    The scores should have margins of about 4. The samples that it has made worse count the most.
    """
    known = labels != UNLABELLED
    labels = torch.where(known, labels, labels_of(logits)[:, 0])
    truth = one_hot(labels[:, None], torch.arange(max(logits.shape[1], 2), device=labels.device))
    axes, margins = tuple(range(1, labels.ndim)), _margins(refined, truth)
    was_right = (_margins(logits, truth) > 0) | ~known
    wrong = torch.sigmoid(-1.5 * margins) + 0.15 * F.softplus(-1.5 * margins)
    thin = _thinness(truth) * (_THIN if logits.shape[1] > 3 else was_right)
    wrong = wrong * torch.where(was_right, _HARM, 1.0) * (1 + thin) * known
    ends = [known.narrow(dim, 1, known.shape[dim] - 1) for dim in axes]
    outline = sum(((labels.diff(dim=dim) != 0) & ends[dim - 1]).sum(axes) for dim in axes)
    lost = _overlap(logits, truth, known) - _overlap(refined, truth, known)
    weight = (1 + lost.clamp(0, _WORST)) * torch.where(was_right.all(axes), _RIGHT, 1.0)
    return (weight * wrong.sum(axes) / ((~was_right).sum(axes) + 0.7 * outline + 30)).mean()
