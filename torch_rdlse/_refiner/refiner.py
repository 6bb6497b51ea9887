"""What ``Refine`` asks of the windowed and of the learned refiner."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from .._equation.models import Weight
from .call import Call
from .logits import Logits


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

    def maps(self, given: dict[str, Weight]) -> dict[str, Weight]:
        """Those of a call, and its own where the call gives none."""

    def kernel_group(self, logits: Tensor) -> str:
        """The CPU's kernels that this call needs, as ``rdlse compile`` names them."""

    def refine(self, prediction: Logits, call: Call) -> Tensor:
        """The ``(B, K, *S)`` refined scores."""

    def save(self, path: str | os.PathLike[str]) -> None: ...

    def reset_parameters(self) -> None:
        """Forget the weights that it holds itself."""

    def first_sums(
        self, prediction: Logits, valid: Tensor, own: Tensor, spacing: tuple[float, ...]
    ) -> Tensor: ...

    def second_sums(
        self,
        prediction: Logits,
        first: Tensor,
        valid: Tensor,
        own: Tensor,
        spacing: tuple[float, ...],
    ) -> Tensor:
        """``first`` holds the first sums of all chunks."""

    def scale(self, first: Tensor, second: Tensor) -> Any:
        """``Call.scale``, from the sums of all chunks."""

    def footprint(
        self, scale: Any, shape: Sequence[int], spacing: tuple[float, ...]
    ) -> Footprint: ...
