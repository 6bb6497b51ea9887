"""The interface that each device implements."""

from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._runtime.mode import uses_triton
from .language import Spec


class Engine(Protocol):
    """Runs the launches of one call, in order. Results are ready after :meth:`flush`."""

    def __init__(
        self, spec: Spec, like: Tensor, fields: dict[str, Tensor], constants: list[float]
    ) -> None: ...

    def launch(self, program: str, **moving: Tensor) -> None: ...

    def flush(self) -> None: ...

    @staticmethod
    def empty(shape: Sequence[int], like: Tensor) -> Tensor: ...

    def window_sum(self, field: Tensor, radii: Sequence[int]) -> None:
        """A launch that replaces a contiguous field by its sums over a box."""


def engine_for(device: torch.device) -> type[Engine]:
    if uses_triton(device):
        from .gpu.engine import TritonEngine

        return TritonEngine
    from .cpu.engine import NumbaEngine

    return NumbaEngine
