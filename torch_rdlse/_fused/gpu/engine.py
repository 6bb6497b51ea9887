"""Launches the stages on the tensors' device and its current stream, and never reads back."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import forward
from ..language import Spec, scratch_channels
from ..programs import stages
from . import kernels
from .site import BLOCK, WARPS, record


def run(kernel: Any, programs: int, like: Tensor, *arguments: Any) -> None:
    """Every launch goes through here."""
    with torch.cuda.device_of(like):
        kernel[(programs,)](*arguments, num_warps=WARPS)


class TritonEngine:
    """The GPU's :class:`~torch_rdlse._fused.engines.Engine`."""

    def __init__(
        self, spec: Spec, like: Tensor, fields: dict[str, Tensor], constants: list[float]
    ) -> None:
        self.spec, self.like, self.fields = spec, like, dict(fields)
        self.size = math.prod(like.shape[2:])
        self.blocks = math.ceil(self.size / BLOCK)
        self.scalars = (self.size, self.blocks, *(*like.shape[2:], 1)[:3], *constants)

    @staticmethod
    def empty(shape: Sequence[int], like: Tensor) -> Tensor:
        return like.new_empty(shape)

    def window_sum(self, field: Tensor, radii: Sequence[int]) -> None:
        source, target = field, torch.empty_like(field)
        for dim, radius in enumerate(radii, 2):
            length, stride = field.shape[dim], math.prod(field.shape[dim + 1 :])
            arguments = source, target, field.numel(), length, stride, min(radius, length), BLOCK
            run(kernels.sum_along, math.ceil(field.numel() / BLOCK), field, *arguments)
            source, target = target, source
        if source is not field:
            field.copy_(source)

    def launch(self, program: str, **moving: Tensor) -> None:
        like, summed = self.like, False
        for stage, _ in stages(program, self.spec):
            if stage in (forward.normals, forward.normals_and_gates):
                continue  # the stages that read the normals compute them
            source = record(stage, self.spec, self.size + BLOCK >= 2**31)
            fields = [
                moving[name] if name in moving else self._field(name) for name in source.fields
            ]
            arguments = [item for field in fields for item in (field, field.stride(0))]
            kernel = kernels.from_source(source.text)
            run(kernel, len(like) * self.blocks, like, *arguments, *self.scalars)
            summed = summed or "partials" in source.fields
        if summed:
            arguments = [self.fields["partials"], moving["sums"], self.blocks, BLOCK]
            run(kernels.add_partials, moving["sums"].numel(), like, *arguments)

    def flush(self) -> None:
        """The stream keeps the launches in order."""

    def _field(self, name: str) -> Tensor:
        """A field of the call, or scratch memory made on first use."""
        if name not in self.fields:
            if name == "partials":
                shape = (len(self.spec.totals), self.blocks)
            else:
                shape = (scratch_channels(self.spec)[name], self.size)
            self.fields[name] = self.like.new_empty(len(self.like), *shape)
        return self.fields[name]
