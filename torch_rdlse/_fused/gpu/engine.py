"""Launches the stages on the tensors' device and its current stream, and never reads back."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime import gpu
from ..._runtime.gpu import THREADS
from ..language import MOVING, Spec, Stage, scratch_channels
from ..programs import stages
from . import kernels
from .stencil_point import is_recomputed, record


class _Launch(NamedTuple):
    """What stays the same from step to step, so that the host has little to do for one."""

    kernel: Any
    programs: int
    arguments: list[Any]
    moving: list[tuple[int, str]]  # the places in the arguments that are still to be filled


class TritonEngine:
    """The GPU's :class:`~torch_rdlse._fused.engines.Engine`."""

    def __init__(
        self, spec: Spec, like: Tensor, fields: dict[str, Tensor], constants: list[float]
    ) -> None:
        self.spec, self.like, self.fields = spec, like, dict(fields)
        self.size, self.constants = math.prod(like.shape[2:]), constants
        self.plans: dict[str, list[_Launch]] = {}

    @staticmethod
    def empty(shape: Sequence[int], like: Tensor) -> Tensor:
        return like.new_empty(shape)

    def window_sum(self, field: Tensor, radii: Sequence[int]) -> None:
        source, target = field, torch.empty_like(field)
        for dim, radius in enumerate(radii, 2):
            length, stride = field.shape[dim], math.prod(field.shape[dim + 1 :])
            arguments = source, target, field.numel(), length, stride, min(radius, length), THREADS
            gpu.launch(kernels.sum_along, math.ceil(field.numel() / THREADS), field, *arguments)
            source, target = target, source
        if source is not field:
            field.copy_(source)

    def _plan(self, stage: Stage) -> _Launch:
        source, shape = record(stage, self.spec, self.size >= 2**30), self.like.shape[2:]
        arguments: list[Any] = []
        for name in source.fields:
            field = None if name in MOVING else self._field(name)
            arguments += [field, None if field is None else field.stride(0)]
        blocks = source.blocks(tuple(shape))
        return _Launch(
            kernels.from_source(source.text),
            len(self.like) * blocks,
            [*arguments, *(*shape, 1)[:3], blocks, *self.constants],
            [(2 * place, name) for place, name in enumerate(source.fields) if name in MOVING],
        )

    def launch(self, program: str, **moving: Tensor) -> None:
        if program not in self.plans:
            own = [
                stage
                for stage, _ in stages(program, self.spec)
                if not is_recomputed(stage, self.spec)
            ]
            self.plans[program] = [self._plan(stage) for stage in own]
        for kernel, programs, arguments, places in self.plans[program]:
            for place, name in places:
                arguments[place : place + 2] = moving[name], moving[name].stride(0)
            gpu.launch(kernel, programs, self.like, *arguments)

    def flush(self) -> None:
        """The stream keeps the launches in order."""

    def _field(self, name: str) -> Tensor:
        """A field of the call, or scratch memory made on first use."""
        if name in self.fields:
            return self.fields[name]
        like = self.like
        if name == "tickets":  # how many blocks of each sample have finished
            field = like.new_zeros(len(like), dtype=torch.int32)
        elif name == "partials":
            field = like.new_empty(len(like), len(self.spec.totals), math.ceil(self.size / THREADS))
        else:
            field = like.new_empty(len(like), scratch_channels(self.spec)[name], self.size)
        return self.fields.setdefault(name, field)
