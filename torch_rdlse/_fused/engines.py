"""The interface that each device implements."""

import os
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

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


def uses_triton(device: torch.device) -> bool:
    # Triton's interpreter runs the GPU kernels on CPU tensors, which is how they are tested.
    return device.type == "cuda" or os.environ.get("TORCH_RDLSE_ENGINE") == "triton"


def engine_for(device: torch.device) -> type[Engine]:
    if uses_triton(device):
        from .gpu.engine import TritonEngine

        return TritonEngine
    from .cpu.engine import NumbaEngine

    return NumbaEngine
