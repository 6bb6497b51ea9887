"""
Label the slices between two
============================

A tube bends out and back between the two slices that were drawn. Their shapes alone give a straight
one; with the image, the labels follow it.
"""

import matplotlib.pyplot as plt
import torch

import torch_rdlse as rd
from torch_rdlse import viz

torch.manual_seed(0)
truth = torch.stack([rd.disk((64, 64), (32, 20 + z * (32 - z) / 12), 9) > 0 for z in range(33)])
image = truth + 0.1 * torch.randn(truth.shape)
labels = truth.clone()
labels[1:32] = False

results = {"shapes alone": rd.fill_slices(labels), "with the image": rd.fill_slices(labels, image)}
for axes, (title, result) in zip(plt.subplots(1, 2)[1], results.items(), strict=True):
    viz.plot_contours(image[:, 32], result.phi[:, 32], ax=axes)
    axes.set_title(title)
