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


class Leaders:
    """The two highest of several ``(B, 1, *S)`` scores. One score alone competes with zero.

    Unlike :func:`best_rival`, it needs no field with a channel for each class.
    """

    def __init__(self, scores: list[Tensor]) -> None:
        self.alone = len(scores) == 1
        self.first = self.second = scores[0]
        for index, plane in enumerate(scores[1:]):
            lower = torch.minimum(self.first, plane)
            self.second = torch.maximum(self.second, lower) if index else lower
            self.first = torch.maximum(self.first, plane)

    def margin(self, plane: Tensor) -> Tensor:
        """One of the scores, less its best rival."""
        if self.alone:
            return plane
        # The rival is the second where this is the first, and else the first.
        return plane - (self.first - torch.maximum(plane, self.second) + self.second)

    def lead(self) -> Tensor:
        """The winner's margin."""
        return self.first.abs() if self.alone else self.first - self.second

    def leads_somewhere(self, plane: Tensor) -> bool:
        return bool((plane if self.alone else plane - self.second).max() > 0)

    def winner(self, scores: list[Tensor]) -> Tensor:
        """A label for each pixel, which differs wherever the winner does."""
        if self.alone:
            return scores[0] > 0
        labels, second = torch.zeros_like(self.first.detach()), self.second.detach()
        for label, plane in enumerate(scores[1:], 1):
            labels = labels.add((plane.detach() - second).sign().relu(), alpha=label)
        return labels
