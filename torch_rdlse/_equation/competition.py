"""Several level sets on one grid: each is measured against the strongest of the others."""

import torch
from torch import Tensor


def best_rival(scores: Tensor) -> Tensor:
    """For each channel, the highest score among the other channels."""
    if scores.shape[1] == 2:
        return scores.flip(1)
    best, winner = scores.max(1, keepdim=True)
    classes = torch.arange(scores.shape[1], device=scores.device)
    wins = winner == classes.view(-1, *[1] * (scores.ndim - 2))
    return torch.where(wins, scores.masked_fill(wins, -torch.inf).amax(1, keepdim=True), best)
