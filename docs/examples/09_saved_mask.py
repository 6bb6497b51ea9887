"""
Take the staircase off a saved mask
===================================

A mask that was predicted at a low resolution and enlarged has stairs. ``refine_mask`` finds their
size and removes them. Given the image, it also moves the outline onto the image's. Its polygons
are sub-pixel, and a tolerance simplifies them.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import torch_rdlse as rd

horse = ~skimage.data.horse()[:320]
fur, ground = skimage.data.astronaut()[190:510, :400], skimage.data.rocket()[:320, :400]
image = np.where(horse[..., None], fur, ground)
saved = horse[5::10, 5::10].repeat(10, 0).repeat(10, 1)

smooth, sharp = rd.refine_mask(saved), rd.refine_mask(saved, image, channel_axis=-1)

masks = {"Saved": saved, "With no image": smooth.mask, "With the image": sharp.mask}
_, axes = plt.subplots(1, 4, figsize=(12, 2.9), layout="constrained")
for ax, (name, mask) in zip(axes, masks.items(), strict=False):
    ax.imshow(mask, cmap="gray")
    ax.set_title(f"{name}: IoU {(mask & horse).sum() / (mask | horse).sum():.3f}")

lines = sharp.contours(tolerance=1)[True]
axes[3].imshow(image)
for line in lines:
    axes[3].plot(line[:, 1], line[:, 0], ".-", color="lime", linewidth=1, markersize=3)
axes[3].set_title(f"{sum(map(len, lines))} corners")
for ax in axes:
    ax.set_axis_off()
