"""The network's two maps, their loss through the solver, and the contour at rest."""

import warnings
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor, nn

import torch_rdlse as rd

from ..backbones import CONV, Backbone
from ..fields import foreground_margins, resize
from ..loss import segmentation_loss
from ..models import PHI_TO_LOGITS
from .constants import CLICKS
from .objects import outlines, random_clicks, seeds, split


def speed_of(margins: Tensor) -> Tensor:
    return (margins / CLICKS.softness).tanh()


def edge_of(outline_logits: Tensor) -> Tensor:
    return CLICKS.min_edge + (1 - CLICKS.min_edge) * torch.sigmoid(-outline_logits)


def _planes(field: Tensor) -> Tensor:
    return field.flatten(0, 1)[:, None]


class FromClicks(nn.Module):
    """A small head turns a network's features into the maps. Each class has a contour of its own.

    ``instances`` share one, which is then split along the edges.
    """

    depth: Tensor

    def __init__(
        self, network: Backbone, channels: int, classes: int, ndim: int, *, instances: bool = False
    ) -> None:
        super().__init__()
        self.network, self.classes, self.instances = network, classes, instances
        self.contours, width, conv = max(classes - 1, 1), CLICKS.head_width, CONV[ndim]
        last = conv(width, 2 * self.contours, 1)
        nn.init.zeros_(last.weight)
        self.head = nn.Sequential(
            conv(network.width + channels, width, 3, padding=1),
            nn.ReLU(inplace=True),
            conv(width, width, 3, padding=1),
            nn.ReLU(inplace=True),
            last,
        )
        self.register_buffer("depth", torch.zeros(()))  # of the objects in training, in pixels

    def both(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """The logits of each contour's speed and then of its outline; and the network's own.

        No gradient passes from the head to the network: with few masks, that costs as often as it
        gains.
        """
        features = self.network.features(image)
        own = resize(self.network.classifier(features), image).float()
        outputs = self.head(torch.cat([resize(features.detach(), image), image], 1))
        change, outline_logits = outputs.float().chunk(2, 1)
        return torch.cat([foreground_margins(own.detach()) + change, outline_logits], 1), own

    def maps(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """The edge indicator and the signed speed."""
        margins, outline_logits = outputs.chunk(2, 1)
        return edge_of(outline_logits), speed_of(margins)

    def by_class(self, labels: np.ndarray) -> list[np.ndarray]:
        """A label image for each class but the background."""
        if self.classes == 1:
            return [labels]
        return [labels * (labels == k) for k in range(1, self.classes)]

    def loss(self, image: Tensor, labels: Tensor, *, detach: bool = False) -> Tensor:
        """Each map has a loss of its own, since a contour that has vanished gives no gradient."""
        outputs, own = self.both(image)
        random = np.random.default_rng(int(torch.randint(2**31, ())))
        margins, outline_logits = map(_planes, outputs.chunk(2, 1))
        planes = [plane for sample in labels.cpu().numpy() for plane in self.by_class(sample)]
        clicks, depths = zip(
            *(random_clicks(x, random, instances=self.instances) for x in planes), strict=True
        )
        if found := [depth for some in depths for depth in some]:
            self.depth += (np.mean(found) - self.depth) * (0.05 if self.depth > 0 else 1)

        def stacked(masks: Any) -> Tensor:
            return torch.from_numpy(np.stack(list(masks))).to(labels)

        masks = stacked(x > 0 for x in planes)
        loss = segmentation_loss(own, labels.clamp(max=1) if self.classes == 1 else labels)
        loss = loss + CLICKS.speed_weight * segmentation_loss(margins, masks)
        borders = stacked(map(outlines, planes))
        loss = loss + CLICKS.outline_weight * segmentation_loss(outline_logits, borders)
        if detach:
            return loss
        phi = _evolved(list(clicks), margins, edge_of(outline_logits), random)
        return loss + segmentation_loss(PHI_TO_LOGITS * phi, masks)

    def trusting(self, margin: Tensor, clicks: np.ndarray) -> Tensor:
        """A class's ``(*S)`` margin, raised around the clicks that it contradicts."""
        lack = (CLICKS.trusted_logit - margin).cpu().numpy()
        disputed = clicks & (lack > 1)
        if not disputed.any():
            return margin
        distance, nearest = ndimage.distance_transform_edt(~disputed, return_indices=True)
        sigma = max(CLICKS.reach * float(self.depth), CLICKS.seed_radius)
        rise = lack[tuple(nearest)] * np.exp(-0.5 * (distance / sigma) ** 2)
        return margin + torch.from_numpy(rise.astype(np.float32)).to(margin.device)

    def segment(self, outputs: Tensor, clicks: np.ndarray, **options: Any) -> np.ndarray:
        """Labels at rest, from one image's outputs and its ``(*S)`` labelled clicks."""
        margins, outline_logits = (x[0] for x in outputs.chunk(2, 1))
        edges, phis = edge_of(outline_logits), np.full((1 + len(margins), *clicks.shape), -1.0)
        phis[0] = 0
        for k, own in enumerate(self.by_class(clicks)):
            if own.any():
                model = rd.GAC(speed_of(self.trusting(margins[k], own > 0)))
                given: Any = {"init": own > 0, "edge": edges[k], "channel_axis": "none"}
                given |= {"scheme": CLICKS.scheme} | options
                phis[k + 1] = rd.segment(edges[k], model, **given).phi.cpu().numpy()
        labels = phis.argmax(0)
        if not self.instances:
            return labels
        return split(labels > 0, clicks, (outline_logits[0] / 4 - margins[0] / 8).cpu().numpy())


def _evolved(
    clicks: list[np.ndarray], margins: Tensor, edge: Tensor, random: np.random.Generator
) -> Tensor:
    """φ after a random number of steps, so that the maps suit no one number of them.

    The gradient passes through the last few alone: at rest, the way there no longer matters.
    """
    shape = margins.shape[2:]
    noise = torch.randn(len(margins), 1, *[CLICKS.noise_cells] * len(shape), device=edge.device)
    speed = speed_of(margins + CLICKS.noise * resize(noise, margins))
    most, phi = int(CLICKS.steps_per_pixel * max(shape)), torch.full_like(edge, -1)
    layer = rd.RDLSE(rd.GAC(1.0), CLICKS.steps, scheme=CLICKS.scheme)
    dt1 = float(layer.weights(ndim=len(shape))["dt1"])  # given that, a front does not jump ahead
    if some := [k for k, own in enumerate(clicks) if own.any()]:
        steps, starts = int(random.integers(most // 3, most)), [seeds(clicks[k] > 0) for k in some]
        model, own = rd.GAC(speed[some]), edge[some]
        options: Any = {"max_steps": steps, "dt1": dt1, "scheme": CLICKS.scheme}
        with warnings.catch_warnings():  # early in training, most contours flood or vanish
            warnings.filterwarnings("ignore", r"(Sample \d+: )?The contour ")
            found = rd.segment_batch(own, model, init=starts, edge=own, **options)
        phi[some, 0] = found.phi
    return layer(phi, edge=edge, balloon=speed)
