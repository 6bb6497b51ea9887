"""
Sharpen a network's mask
========================

A network gives its scores on a coarse grid, so its outline misses the fine parts.
``Refine.pretrained()`` moves that outline onto the image's. This image is one photograph cut out
over another, so the true mask is known. Averaged over blocks of 16 pixels, it stands in for the
network.
"""

import matplotlib.pyplot as plt
import skimage.data
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from torch_rdlse import viz

horse = torch.tensor(~skimage.data.horse())[None, None, :320]
fur, ground = (
    torch.tensor(photograph[:320, :400]).movedim(2, 0)
    for photograph in (skimage.data.astronaut()[190:, :], skimage.data.rocket())
)
image = torch.where(horse, fur, ground)
logits = 8 * F.avg_pool2d(horse.float(), 16) - 4

with torch.no_grad():
    refined = rd.Refine.pretrained()(logits, image)

results = {"Interpolated": F.interpolate(logits, (320, 400), mode="bilinear"), "Refined": refined}
_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, (name, result) in zip(axes, results.items(), strict=True):
    iou = ((result > 0) & horse).sum() / ((result > 0) | horse).sum()
    viz.plot_contours(image, result, color="lime", ax=ax).set_title(f"{name}: IoU {iou:.3f}")
