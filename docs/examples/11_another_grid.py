"""
Lay a prediction from another tool on its image
===============================================

This prediction is a crop, at a quarter of the resolution and stored upside down, with a header
that says so. ``io.read`` lays it on the image's grid, where it can be refined.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import skimage.data

import torch_rdlse as rd
from torch_rdlse import io

coins = skimage.data.coins()
image = io.Picture(coins[None], spacing=(0.5, 0.5), origin=(10, 20), system="LPS")
found = rd.segment(coins, rd.GAC(balloon=-0.3)).mask[90:231:4, 82:300:4][::-1]
place = {"spacing": (2, 2), "origin": (51, 135), "direction": (1, 0, 0, -1)}

with tempfile.TemporaryDirectory() as folder:
    io.write_mask(Path(folder, "other.nrrd"), found, like=io.Picture(found[None], **place))
    laid = io.read(Path(folder, "other.nrrd"), labels=True, like=image).pixels[0]

_, axes = plt.subplots(1, 3, figsize=(11, 3.1), layout="constrained")
axes[0].imshow(found, cmap="gray")
for ax, mask in zip(axes[1:], (laid, rd.refine_mask(laid, coins).mask), strict=True):
    ax.imshow(coins, cmap="gray")
    ax.contour(mask, [0.5], colors="lime", linewidths=1)
for ax, title in zip(axes, ("As it is stored", "On the image", "Refined"), strict=True):
    ax.set_title(title)
    ax.set_axis_off()
