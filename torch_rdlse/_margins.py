"""Scores that compete for each pixel: who wins, and each one's margin over its best rival."""

import torch
from torch import Tensor


class TopTwo:
    """The two highest of several ``(B, 1, *S)`` scores. One score alone competes with zero.

    It takes a list, so that no field with a channel for each class is needed.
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


def margins(scores: Tensor) -> Tensor:
    """Each of ``(B, K, *S)`` scores less its best rival, which is picked with no rounding."""
    top = TopTwo(list(scores.split(1, 1)))
    return scores if top.alone else scores - torch.where(scores == top.first, top.second, top.first)


def labels_of(scores: Tensor) -> Tensor:
    """``(B, 1, *S)``: the sign of one level set, or the highest of several."""
    return scores > 0 if scores.shape[1] == 1 else scores.max(1, keepdim=True).indices


def one_hot(labels: Tensor, values: Tensor) -> Tensor:
    """``(B, 1, *S)`` labels as a mask for each of the ``(K,)`` values."""
    return labels == values.view(-1, *[1] * (labels.ndim - 2))
