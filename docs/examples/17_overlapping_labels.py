"""
Refine named labels that overlap
================================

A rough 3D Slicer segmentation has the coins as one segment, and one coin again as another. Each
layer is refined alone, and the result keeps the names and the colours.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import torch_rdlse as rd
from torch_rdlse import io

coins = skimage.data.coins()
every = rd.segment(coins, rd.GAC(balloon=-0.3)).mask
largest = every & (rd.disk(coins.shape, (186, 348), radius=36).numpy() > 0)
names = (
    io.Label(1, name="coins", colour=(0, 255, 0)),
    io.Label(2, name="largest", colour=(255, 0, 0)),
)
rough = np.stack([1 * every, 2 * largest])[:, 3::6, 3::6]

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "rough.seg.nrrd")
    io.write_mask(path, rough, like=io.Picture(rough, table=io.LabelTable(names)))
    found = io.read(path, layers=True, like=io.Picture(coins[None]), match="extent")

refined = [rd.refine_mask(layer, coins).mask for layer in found.pixels]

_, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, layers, title in zip(axes, (found.pixels, refined), ("Read", "Refined"), strict=True):
    ax.imshow(coins, cmap="gray")
    for label in found.labels.values():
        colour = np.divide(label.colour, 255)
        ax.contour(layers[label.layer] == label.value, [0.5], colors=[colour], linewidths=1)
        ax.plot([], color=colour, label=label.name)
    ax.set_title(title)
    ax.set_axis_off()
axes[1].legend(loc="lower left")
