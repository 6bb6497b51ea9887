"""
Tune the refiner on your own masks
==================================

Whoever labelled these cells left out their bright walls, and neither the network nor the pretrained
refiner knows that. ``evaluate`` shows it, and ``fit`` learns it from five masks.
"""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from torch_rdlse import viz


def example():
    centres = 14 + 36 * torch.rand(2, 2)
    depth = torch.stack([rd.disk((64, 64), x.tolist(), 13) for x in centres]).amax(0)[None, None]
    image = 1.0 * (depth > 0) - 0.3 * (depth > 3) + 0.1 * torch.randn(depth.shape)
    return F.avg_pool2d(depth.clamp(-4, 4), 8), image, depth[0] > 3


torch.manual_seed(0)
labelled, others = [example() for _ in range(5)], [example() for _ in range(5)]
layers = {"As shipped": rd.Refine.pretrained()}
layers["Tuned"] = rd.fit(layers["As shipped"], labelled, progress=False)

logits, image, labels = others[0]
_, axes = plt.subplots(1, 2, figsize=(8, 4), layout="constrained")
for ax, (name, layer) in zip(axes, layers.items(), strict=True):
    result = rd.evaluate(layer, others)
    print(name, result.verdict, sep="\n")
    viz.plot_contours(image, layer(logits, image).detach(), color="red", ax=ax)
    ax.contour(labels[0], [0.5], colors="lime", linestyles="dotted")
    ax.set_title(f"{name}: IoU {result.after['iou'].mean():.1f}")
