"""A network with nothing behind it, with the fixed solver, or with a level-set head."""

import torch
from torch import Tensor, nn

import torch_rdlse as rd

from .fields import foreground_margins, resize

PHI_TO_LOGITS = 4  # a GAC keeps φ within about ±1
_SURE = 6  # a logit


class Alone(nn.Module):
    """The network with nothing behind it."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        logits = resize(self.network(image), image)
        return logits, logits


class LearnedEdges(Alone):
    """A contour that shrinks from the image's frame onto the edges that the network predicts."""

    def __init__(self, network: nn.Module, steps: int) -> None:
        super().__init__(network)
        self.layer = rd.RDLSE(rd.GAC(balloon=-0.7), steps)

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        """The result as logits, and the logits of "the contour stops here"."""
        stop = super().both(image)[0].float()
        shape = image.shape[2:]
        start = rd.box(shape, [1] * len(shape), [size - 1 for size in shape]).sign().to(stop)
        edge = torch.sigmoid(-(stop.detach() if detach else stop))
        return PHI_TO_LOGITS * self.layer(start.expand_as(stop), edge=edge), stop


class LearnedStart(Alone):
    """The network predicts φ₀ of each class, for Chan-Vese or a GAC with nothing to learn."""

    def __init__(self, network: nn.Module, solver: str, steps: int, window: int) -> None:
        super().__init__(network)
        model = rd.GAC(balloon=0.0) if solver == "gac" else rd.ChanVese(window=window)
        self.layer = rd.RDLSE(model, steps)

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        """The result as logits, and the network's own."""
        own = super().both(image)[0].float()
        margins = foreground_margins(own.detach() if detach else own)
        # Chan-Vese's gate all but shuts where |φ| is large, so it moves only what is uncertain.
        gated = isinstance(self.layer.model, rd.ChanVese)
        start = margins.clamp(-_SURE, _SURE) if gated else (margins / 2).tanh()
        # Two phases of a standardised image differ by at least 2, and Chan-Vese's weights suit 1.
        images = (image.float() / 2).repeat_interleave(start.shape[1], 0)
        phi = self.layer(start.flatten(0, 1)[:, None], images).view(start.shape)
        if own.shape[1] > 1:
            phi = torch.cat([torch.zeros_like(phi[:, :1]), phi], 1)
        return phi if gated else PHI_TO_LOGITS * phi, own


class WithHead(Alone):
    """The network's coarse logits go to a level-set head."""

    def __init__(self, network: nn.Module, channels: int, classes: int, ndim: int) -> None:
        super().__init__(network)
        self.head = rd.LevelSetHead(channels, classes, ndim=ndim, standardize=False)

    def both(self, image: Tensor, *, detach: bool = False) -> tuple[Tensor, Tensor]:
        """The head's logits, and the network's own."""
        own = self.network(image).float()
        return self.head(own.detach() if detach else own, image), resize(own, image)
