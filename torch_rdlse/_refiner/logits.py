"""A network's logits as one plane for each class, and back."""

import math
import warnings

import torch
from torch import Tensor

from .. import _checks
from .._margins import labels_of
from .._runtime.mode import on_host
from .._shapes.topology import hold_topology
from .constants import REFINER
from .grids import Grid


class Logits:
    """Checks ``(B, K, *S')`` logits. Those of −inf, or the lowest float, forbid their class."""

    def __init__(
        self, logits: Tensor, grid: Grid, *, multilabel: bool = False, forbids: bool = True
    ) -> None:
        """``forbids`` is false if it is known that none does."""
        grid.check("logits", logits)
        if not logits.is_floating_point():
            raise TypeError(f"logits is {logits.dtype}; for a mask, pass mask * 6.0 - 3.0.")
        if grid.mode.eager and not grid.places:
            _warn_of_letterbox(logits, grid.like)
        self.given, self.grid, self.values = logits, grid, logits
        self.multilabel, self.softmax = multilabel, logits.shape[1] > 1 and not multilabel
        self.forbidden: Tensor | None = None
        lowest = torch.finfo(logits.dtype).min
        if forbids and (not grid.mode.readable or (logits.numel() and logits.min() <= lowest)):
            self.forbidden = logits <= lowest
            allowed = torch.where(self.forbidden, 0.0, logits.to(grid.like.dtype))
            floor = allowed.amin(tuple(range(1, logits.ndim)), keepdim=True) - REFINER.forbidden_gap
            self.values = torch.where(self.forbidden, floor.detach(), allowed)
        _checks.finite("logits", self.values)

    def planes(self) -> list[Tensor]:
        """``(B, 1, *S)`` each, in memory of its own, so that one can be freed before the next."""
        return [self.grid.resize(plane.contiguous()) for plane in self.values.split(1, 1)]

    def scores(self) -> Tensor:
        """``(B, K, *S)``, in memory of its own."""
        scores = self.grid.resize(self.values.contiguous())
        return scores.clone() if scores is self.values else scores

    def join(self, scores: Tensor, valid: Tensor | None) -> Tensor:
        """Refined scores as logits, with the network's word where they are not ``valid``."""
        if valid is not None and self.grid.mode.plain(scores):  # a plane at a time, to spare memory
            for plane, own in zip(scores.split(1, 1), self.values.split(1, 1), strict=True):
                plane.copy_(torch.where(valid, plane, self.grid.resize(own)))
        elif valid is not None:
            scores = torch.where(valid, scores, self.grid.resize(self.values))
        joined = scores.to(self.given.dtype)
        if self.forbidden is None or len(joined) == 0:
            return joined
        shares = self.grid.resize(self.forbidden)
        # Between logits that forbid different classes, the least forbidden one stays open.
        limit = shares.amin(1, keepdim=True).clamp(min=0.5) if self.softmax else 0.5
        lowest = self.given.detach().amin(tuple(range(1, joined.ndim)), keepdim=True)
        return torch.where(shares > limit, lowest, joined)

    def with_own_topology(self, refined: Tensor) -> Tensor:
        """Refined logits, held to the topology of the network's masks."""
        refusal = "keep_topology runs on the host, and cannot be captured; turn it off."
        hold = on_host(self.grid.mode, hold_topology, refusal)
        own = self.join(self.scores(), None)
        if not self.softmax:
            refined, own = (x.flatten(0, 1)[:, None] for x in (refined, own))
        return hold(refined, labels_of(own)).view(*self.given.shape[:2], *own.shape[2:])


def _warn_of_letterbox(logits: Tensor, like: Tensor) -> None:
    """A stride that differs from axis to axis, by more than rounding, hints at padding."""
    sizes = list(zip(logits.shape[2:], like.shape[2:], strict=True))
    if logits.ndim != 4:
        return  # networks for volumes do have such strides
    if logits.shape[2:] == REFINER.sam_grid:
        return
    least = max(full / (size + 1) for size, full in sizes)
    most = min(full / (size - 1) if size > 1 else math.inf for size, full in sizes)
    if least > 1.15 * most:
        warnings.warn(
            f"The logits {tuple(logits.shape[2:])} and the image {tuple(like.shape[2:])} differ in "
            "aspect ratio, and the logits are stretched to fit. If the network saw a padded "
            "(letterboxed) image, crop the padding off the logits first.",
            stacklevel=6,
        )
