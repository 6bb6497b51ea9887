"""The small network that weighs the evidence. It sees no colours, classes or directions."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks
from .._evidence.band import Band
from .._evidence.densities import CUES, FORCES

CONTEXT = 5  # φ, the prediction's coarseness and grain, whether the level is the finest, and ndim
_WIDTH = 40
_SUMMARY = 12  # channels that are averaged along the contour, after the second layer
_HOPS = (0, 1, 2, 1, 0)  # the ring over which each layer listens
_LOWEST_EDGE = 0.05


class Verdict(NamedTuple):
    """One value for each pixel of the band."""

    force: Tensor
    edge: Tensor  # g
    smoothing: Tensor  # from 0 to 1


class _Exchange(torch.autograd.Function):
    """Each pixel's weighted sum of its neighbours. Links are mutual, so it is its own transpose."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
        ctx.save_for_backward(neighbours, weights)
        return F.embedding_bag(neighbours, state.detach(), per_sample_weights=weights, mode="sum")

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Exchange.apply(grad.contiguous(), *ctx.saved_tensors), None, None


def _exchange(state: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    if _checks.may_branch(state) and not weights.requires_grad:
        return _Exchange.apply(state, neighbours, weights.contiguous())
    total = torch.zeros_like(state)
    for k in range(neighbours.shape[1]):
        total = torch.addcmul(total, state.index_select(0, neighbours[:, k]), weights[:, k, None])
    return total


class Gates(nn.Module):
    """A graph network on the band's pixels, so that one set of weights serves 2D and 3D."""

    def __init__(self) -> None:
        super().__init__()
        self.read = nn.Linear(FORCES + CUES + CONTEXT, _WIDTH)
        self.own, self.heard, self.update = (
            nn.ModuleList(nn.Linear(_WIDTH, _WIDTH, bias=bias) for _ in _HOPS)
            for bias in (True, False, False)
        )
        self.summarize, self.recall = (
            nn.Linear(_WIDTH, _SUMMARY),
            nn.Linear(_SUMMARY, _WIDTH, bias=False),
        )
        self.write = nn.Linear(_WIDTH, FORCES + 3)
        for parameter in self.write.parameters():
            nn.init.zeros_(parameter)

    def forward(self, forces: Tensor, cues: Tensor, likeness: Tensor, band: Band) -> Verdict:
        links = band.links(likeness)
        state = F.silu(_apply(self.read, torch.cat([forces, cues]).T))
        scales = [1 / (weights.sum(1, keepdim=True) + 0.25) for _, weights in links]
        layers = zip(_HOPS, self.own, self.heard, self.update, strict=True)
        for depth, (ring, own, heard, update) in enumerate(layers):
            if depth == 2:  # whether an outline shows is told better from a long stretch of it
                summary = band.average(F.silu(_apply(self.summarize, state)))
                state = _apply(self.recall, summary, state)
            message = _exchange(state, *links[ring]) * scales[ring]
            hidden = _apply(heard, message, _apply(own, state))
            state = _apply(update, F.silu(hidden, inplace=_spare(hidden)), state)
        outputs = _apply(self.write, state).T.contiguous()
        push, edge, smoothing = outputs[FORCES:]
        force = (outputs[:FORCES] * forces).sum(0) + 2 * push
        edge = _LOWEST_EDGE + (1 - _LOWEST_EDGE) * torch.sigmoid(2 * edge + 1)
        return Verdict(3 * force, edge, torch.sigmoid(2 * smoothing))


def _spare(values: Tensor) -> bool:
    """Whether their memory may be reused."""
    return not torch.is_grad_enabled() and _checks.may_branch(values)


def _apply(layer: Any, inputs: Tensor, base: Tensor | None = None) -> Tensor:
    """``layer(inputs) + base``, which may replace ``base``, in the dtype of the inputs."""
    weight = layer.weight.to(inputs.dtype).T
    if base is not None and _spare(base):
        return base.addmm_(inputs, weight)
    return torch.addmm(layer.bias.to(inputs.dtype) if base is None else base, inputs, weight)
