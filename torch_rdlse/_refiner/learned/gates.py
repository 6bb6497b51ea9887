"""The small network that weighs the forces. It sees no colours, classes or directions."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from .band import Band
from .constants import LEARNED


class Outputs(NamedTuple):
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
        # The attributes' names are keys of the stored weights. ``heard`` weighs the messages.
        width = LEARNED.hidden
        self.read = nn.Linear(LEARNED.forces + LEARNED.features + LEARNED.context_features, width)
        self.own, self.heard, self.update = (
            nn.ModuleList(nn.Linear(width, width, bias=bias) for _ in LEARNED.hops)
            for bias in (True, False, False)
        )
        self.summarize = nn.Linear(width, LEARNED.summary)
        self.recall = nn.Linear(LEARNED.summary, width, bias=False)
        self.write = nn.Linear(width, LEARNED.forces + 3)
        for parameter in self.write.parameters():
            nn.init.zeros_(parameter)

    def forward(self, forces: Tensor, features: Tensor, affinity: Tensor, band: Band) -> Outputs:
        links = band.links(affinity)
        state = F.silu(_apply(self.read, torch.cat([forces, features]).T))
        scales = [1 / (weights.sum(1, keepdim=True) + 0.25) for _, weights in links]
        layers = zip(LEARNED.hops, self.own, self.heard, self.update, strict=True)
        for depth, (ring, of_own, of_messages, update) in enumerate(layers):
            if depth == 2:  # whether an outline shows is told better from a long stretch of it
                summary = band.average(F.silu(_apply(self.summarize, state)))
                state = _apply(self.recall, summary, state)
            messages = _exchange(state, *links[ring]) * scales[ring]
            hidden = _apply(of_messages, messages, _apply(of_own, state))
            state = _apply(update, F.silu(hidden, inplace=_spare(hidden)), state)
        outputs = _apply(self.write, state).T.contiguous()
        push, edge, smoothing = outputs[LEARNED.forces :]
        force = (outputs[: LEARNED.forces] * forces).sum(0) + 2 * push
        edge = LEARNED.min_edge + (1 - LEARNED.min_edge) * torch.sigmoid(2 * edge + 1)
        return Outputs(3 * force, edge, torch.sigmoid(2 * smoothing))


def _spare(values: Tensor) -> bool:
    """Whether their memory may be reused."""
    return not torch.is_grad_enabled() and _checks.may_branch(values)


def _apply(layer: Any, inputs: Tensor, base: Tensor | None = None) -> Tensor:
    """``layer(inputs) + base``, which may replace ``base``, in the dtype of the inputs."""
    weight = layer.weight.to(inputs.dtype).T
    if base is not None and _spare(base):
        return base.addmm_(inputs, weight)
    return torch.addmm(layer.bias.to(inputs.dtype) if base is None else base, inputs, weight)
