"""What ``Refine`` asks of the windowed and of the learned refiner."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .. import _checks
from .._equation.models import Weight
from .call import Call
from .constants import REFINER

# Classes that compete, as the (B, 1, *S) scores of each. With multilabel, each is alone in its own.
Contest = list[Tensor]


class Footprint(NamedTuple):
    """What a chunk needs in order to give the whole image's result, in pixels along each axis."""

    reach: list[int]  # the margin around it
    period: list[int]  # the margin begins at a multiple of this, so that coarse grids line up


class Refiner(Protocol):
    """One way to refine, with the layer's current settings.

    Each refiner measures a *scale* of the whole prediction. For an image that comes in chunks, it
    does so from sums over each chunk's ``own`` valid pixels, in two passes.
    """

    def settings(self) -> tuple[str, ...]:
        """The layer's attributes that it reads."""

    def default_maps(self) -> dict[str, Weight]:
        """The maps that a call gets unless it gives its own."""

    def refine(self, scores: Contest, call: Call) -> None:
        """Replace the scores in the list by refined ones."""

    def save(self, path: str | os.PathLike[str]) -> None: ...

    def reset_parameters(self) -> None:
        """Forget the weights that it holds itself."""

    def first_sums(
        self, contests: Iterable[Contest], valid: Tensor, own: Tensor, spacing: tuple[float, ...]
    ) -> Tensor: ...

    def second_sums(
        self,
        contests: Iterable[Contest],
        first: Tensor,
        valid: Tensor,
        own: Tensor,
        spacing: tuple[float, ...],
    ) -> Tensor:
        """``first`` holds the first sums of all chunks."""

    def scales(self, first: Tensor, second: Tensor) -> list[Any]:
        """``Call.scale`` for each contest, from the sums of all chunks."""

    def footprint(
        self, scales: list[Any], shape: Sequence[int], spacing: tuple[float, ...]
    ) -> Footprint: ...


def class_groups(
    classes: list[int], plane: Tensor, pixels: int = REFINER.group_pixels
) -> list[list[int]]:
    """Classes that are refined together: as many planes like this one as suit the cache."""
    size = max(pixels // max(plane.numel(), 1), 1)
    if not _checks.may_branch(plane):
        size = max(len(classes), 1)  # a trace is the shorter for having one group
    return [classes[first : first + size] for first in range(0, len(classes), size)]
