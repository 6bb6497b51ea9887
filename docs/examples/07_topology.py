"""
Keep two objects from merging
=============================

Level sets split and merge freely. With ``keep_topology``, ``segment`` ends with as many parts and
holes as it started with. The refiners have the same option.
"""

import matplotlib.pyplot as plt
import torch

import torch_rdlse as rd
from torch_rdlse import viz

torch.manual_seed(0)
shape, seeds = (70, 110), [(35, 33), (35, 77)]
disks = torch.stack([rd.disk(shape, seed, 25) for seed in seeds]).amax(0)
image = (disks > 0) + 0.1 * torch.randn(shape)

_, axes = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained")
for ax, keep in zip(axes, (False, True), strict=True):
    result = rd.segment(image, rd.GAC(balloon=0.5), init=seeds, keep_topology=keep)
    viz.plot_contours(image, result.mask, ax=ax).set_title(f"keep_topology={keep}")
