"""A checked call of ``segment_batch``."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._equation.models import Model
from .loop import Schedule


class Task(NamedTuple):
    """Its tensors are on the host, where each sample is prepared with many small decisions."""

    device: torch.device  # on which the batch evolves
    images: Tensor  # (B, C, *S)
    valid: Tensor | None  # (B, 1, *S), true where to work; None is everywhere
    starts: list[Tensor] | None  # (*S) each: a mask, φ, or with phases, labels
    model: Model | None
    maps: dict[str, Tensor]  # (B, C, *S or ones): edge, velocity, and the model's tensors
    spacing: tuple[float, ...]  # the finest is 1
    phases: int | None
    keep_topology: bool
    as_is: bool  # whether nothing in the image is taken for an artefact
    numerics: dict[str, Any]  # dt1, dt2, scheme, regularizer and backend
    schedule: Schedule

    def start_of(self, sample: int) -> Tensor | None:
        return None if self.starts is None else self.starts[sample]

    def maps_of(self, sample: int) -> dict[str, Tensor]:
        return {name: x[sample, None] for name, x in self.maps.items()}

    @property
    def may_skip(self) -> bool:
        """Whether only the contour at rest matters. Whoever sets ``dt1`` wants its way there."""
        to_rest = self.schedule.tolerance is not None and self.numerics["dt1"] is None
        return to_rest and not self.keep_topology
