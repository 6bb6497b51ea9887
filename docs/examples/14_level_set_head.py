"""
A level-set head from five masks
================================

These rings are too thin for logits at stride 8, and lie among spots that are as bright. The head
learns a start and an image on which the solver finds the rings alone.
"""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from torch_rdlse import viz

torch.manual_seed(0)


def example(centre, radius):
    mask = (rd.disk((64, 64), centre, radius).abs() < 1.5).float()[None, None]
    spots = F.max_pool2d((torch.rand_like(mask) < 0.004).float(), 3, 1, 1)
    image = torch.maximum(mask, spots) + 0.3 * torch.randn_like(mask)
    return 8 * F.avg_pool2d(mask, 8) - 2, image, mask[0].long()


examples = [example((26 + 3 * k, 38 - 2 * k), 12 + 2 * k) for k in range(5)]
head = rd.fit(rd.LevelSetHead(in_channels=1), examples, updates=80, progress=False)

logits, image, _ = example((34, 29), 17)
_, (left, right) = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
viz.plot_contours(image, F.interpolate(logits, scale_factor=8, mode="bilinear"), ax=left)
viz.plot_contours(image, head(logits, image), ax=right)
left.set_title("The coarse logits")
right.set_title("After the head")
