"""
Learn edges and a speed, and use them from a click
==================================================

The objects differ from the background only in their grain, so the image's own edges cannot hold
a contour. A small network learns an edge indicator and a signed speed through ``RDLSE``, and
``segment`` then follows them from one click.
"""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import nn

import torch_rdlse as rd
from torch_rdlse import viz

torch.manual_seed(0)


def scene():
    centres = torch.tensor([[16, 16], [46, 46]]) + torch.randint(-3, 4, (2, 2))
    depth = torch.maximum(*(rd.disk((64, 64), x.tolist(), 11) for x in centres))
    return torch.randn(64, 64) * torch.where(depth > 0, 1.0, 0.3), depth


def maps(images):
    outline, inside = network(images).split(1, 1)
    return 0.05 + 0.95 * torch.sigmoid(-outline), torch.tanh(inside / 2), inside


network = nn.Sequential(
    nn.Conv2d(1, 8, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(8, 8, 6, stride=2, padding=2),
    nn.ReLU(),
    nn.Conv2d(8, 8, 3, padding=1),
    nn.ReLU(),
    nn.Conv2d(8, 2, 3, padding=1),
    nn.Upsample(scale_factor=2, mode="bilinear"),
)
layer, optimizer = (
    rd.RDLSE(rd.GAC(balloon=1), steps=40),
    torch.optim.Adam(network.parameters(), 1e-2),
)
for _ in range(150):
    images, depths = (
        torch.stack(x)[:, None] for x in zip(*(scene() for _ in range(4)), strict=True)
    )
    (edge, speed, inside), masks = maps(images), (depths > 0).float()
    phi = layer((depths - 3).clamp(-1, 1), edge=edge, balloon=speed)
    # The speed needs a loss of its own, since a contour that has vanished gives no gradient.
    loss = sum(F.binary_cross_entropy_with_logits(x, masks) for x in (4 * phi, inside))
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()

image, click = scene()[0], [(16, 16)]
edge, speed, _ = (x[0, 0].detach() for x in maps(image[None, None]))
plain = rd.segment(image, rd.GAC(balloon=0.5), init=click)
learned = rd.segment(image, rd.GAC(speed), init=click, edge=edge)

_, axes = plt.subplots(1, 4, figsize=(11, 3), layout="constrained")
viz.plot_contours(image, plain.phi, ax=axes[0])
axes[1].imshow(edge, cmap="gray", vmin=0, vmax=1)
axes[2].imshow(speed, cmap="RdBu", vmin=-1, vmax=1)
viz.plot_contours(image, learned.phi, ax=axes[3])
titles = "Its own edges hold nothing", "Learned edges", "Learned speed", "From one click, at rest"
for ax, title in zip(axes, titles, strict=True):
    ax.set(title=title, xticks=[], yticks=[])
