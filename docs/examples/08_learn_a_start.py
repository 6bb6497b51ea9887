"""
Train a network through the evolution
=====================================

``RDLSE`` is a layer, so a loss on its result reaches the network before it. Here a small network
learns a coarse start, from which a ``GAC`` finds the large disk and leaves the small ones alone.
"""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from torch import nn

import torch_rdlse as rd
from torch_rdlse import viz

torch.manual_seed(0)


def disk(radius):
    return rd.disk((64, 64), (12 + 40 * torch.rand(2)).tolist(), radius) > 0


def batch(size):
    masks = torch.stack([disk(11) for _ in range(size)])[:, None]
    others = torch.stack([disk(3) | disk(3) | disk(3) for _ in range(size)])[:, None]
    return (masks | others) + 0.1 * torch.randn(masks.shape), masks.float()


network = nn.Sequential(
    nn.Conv2d(1, 8, 16, stride=8, padding=4),
    nn.ReLU(),
    nn.Conv2d(8, 1, 3, padding=1),
    nn.Upsample(scale_factor=8, mode="bilinear"),
    nn.Tanh(),
)
layer = rd.RDLSE(rd.GAC(balloon=0.0), steps=20)
optimizer, losses = torch.optim.Adam(network.parameters(), 3e-3), []
for _ in range(200):
    images, masks = batch(8)
    loss = F.binary_cross_entropy_with_logits(4 * layer(network(images), images), masks)
    optimizer.zero_grad()
    loss.backward()
    optimizer.step()
    losses.append(loss.item())

image, _ = batch(1)
start = network(image)
_, (left, right) = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
left.semilogy(losses)
left.set(xlabel="update", ylabel="loss after the evolution")
viz.plot_contours(image, layer(start, image), start=start, ax=right)
right.set_title("The start in cyan, and the result")
