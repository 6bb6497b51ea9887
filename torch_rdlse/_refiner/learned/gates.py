"""The small network that weighs the forces. It sees no colours, classes or directions."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks
from .band import Band
from .constants import LEARNED, Design
from .links import Links


class Outputs(NamedTuple):
    """One value for each pixel of the band."""

    force: Tensor
    edge: Tensor  # g
    smoothing: Tensor  # from 0 to 1
    carried: Tensor  # several values, for the next finer level


class Gates(nn.Module):
    """A graph network on the band's pixels, so that one set of weights serves 2D and 3D."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        # The attributes' names are keys of the stored weights. ``heard`` weighs the messages.
        width, carried = design.hidden, design.carried
        self.read = nn.Linear(design.inputs, width)
        self.own, self.heard, self.update = (
            nn.ModuleList(nn.Linear(width, width, bias=bias) for _ in LEARNED.hops)
            for bias in (True, False, False)
        )
        self.summarize = nn.Linear(width, LEARNED.summary)
        self.recall = nn.Linear(LEARNED.summary, width, bias=False)
        self.write = nn.Linear(width, LEARNED.forces + 3 + carried)
        for parameter in self.write.parameters():
            nn.init.zeros_(parameter[: LEARNED.forces + 3])

    def resize(self, design: Design) -> None:
        """Take another design's shapes. The parameters stay those that an optimiser may hold."""
        with torch.device("meta"):
            other = Gates(design)
        for layer, model in zip(self.modules(), other.modules(), strict=True):
            if isinstance(layer, nn.Linear) and isinstance(model, nn.Linear):
                layer.in_features, layer.out_features = model.in_features, model.out_features
        for parameter, like in zip(self.parameters(), other.parameters(), strict=True):
            parameter.grad, parameter.data = None, parameter.new_zeros(like.shape)

    def forward(self, forces: Tensor, features: Tensor, links: list[Links], band: Band) -> Outputs:
        state = F.silu(_apply(self.read, torch.cat([forces, features]).T))
        layers = zip(LEARNED.hops, self.own, self.heard, self.update, strict=True)
        for depth, (ring, of_own, of_messages, update) in enumerate(layers):
            if depth == 2:  # whether an outline shows is told better from a long stretch of it
                summary = band.average(F.silu(_apply(self.summarize, state)))
                state = _apply(self.recall, summary, state)
            messages = links[ring].messages(state)
            hidden = _apply(of_messages, messages, _apply(of_own, state))
            state = _apply(update, F.silu(hidden, inplace=_spare(hidden)), state)
        outputs = _apply(self.write, state).T.contiguous()
        push, edge, smoothing = outputs[LEARNED.forces : LEARNED.forces + 3]
        force = (outputs[: LEARNED.forces] * forces).sum(0) + 2 * push
        edge = LEARNED.min_edge + (1 - LEARNED.min_edge) * torch.sigmoid(2 * edge + 1)
        return Outputs(3 * force, edge, torch.sigmoid(2 * smoothing), outputs[LEARNED.forces + 3 :])


def _spare(values: Tensor) -> bool:
    """Whether their memory may be reused."""
    return not torch.is_grad_enabled() and _checks.may_branch(values)


def _apply(layer: Any, inputs: Tensor, base: Tensor | None = None) -> Tensor:
    """``layer(inputs) + base``, which may replace ``base``, in the dtype of the inputs."""
    weight = layer.weight.to(inputs.dtype).T
    if base is not None and _spare(base):
        return base.addmm_(inputs, weight)
    return torch.addmm(layer.bias.to(inputs.dtype) if base is None else base, inputs, weight)
