"""Scores that compete for each pixel: who wins, and each one's margin over its best rival."""

from typing import NamedTuple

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

    def winning_margin(self) -> Tensor:
        """The winner's margin."""
        return self.first.abs() if self.alone else self.first - self.second


class Ranking(NamedTuple):
    """The top two of ``(M, K, *S)`` scores, in a number of operators that does not grow."""

    first: Tensor  # (M, 1, *S)
    second: Tensor | None  # None if the score is alone
    winner: Tensor | None
    wins: Tensor  # (M, K): whether it wins anywhere

    @staticmethod
    def of(scores: Tensor) -> "Ranking":
        if scores.shape[1] == 1:
            return Ranking(scores, None, None, scores.detach().flatten(2).amax(2) > 0)
        first, winner = scores.max(1, keepdim=True)
        won = one_hot(winner, torch.arange(scores.shape[1], device=scores.device))
        second = scores.masked_fill(won, -torch.inf).amax(1, keepdim=True)
        return Ranking(first, second, winner, (scores > second).flatten(2).any(2))

    def winning_margin(self) -> Tensor:
        """The winner's margin."""
        return self.first.abs() if self.second is None else self.first - self.second

    def labels(self) -> Tensor:
        return self.first > 0 if self.winner is None else self.winner

    def margins(self, planes: Tensor, rows: Tensor) -> Tensor:
        """``(N, 1, *S)`` scores of these ``rows``, each less its best rival."""
        if self.second is None:
            return planes
        first, second = self.first.index_select(0, rows), self.second.index_select(0, rows)
        return planes - torch.where(planes == first, second, first)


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
