"""
Export a refiner once, for images of any size
=============================================

The program is traced on one size and run on two others. It needs nothing of this package, and
``torch.onnx.export`` takes the same ``dynamic_shapes``.
"""

import matplotlib.pyplot as plt
import skimage.data
import torch
import torch.nn.functional as F
from torch.export import Dim

import torch_rdlse as rd

sizes = {2: Dim.DYNAMIC, 3: Dim.DYNAMIC}
example = torch.randn(1, 1, 12, 16), torch.rand(1, 1, 96, 128)
program = torch.export.export(rd.Refine(), example, dynamic_shapes=[sizes, sizes]).module()

_, axes = plt.subplots(1, 2, figsize=(9, 3.1), layout="constrained")
coins = torch.tensor(skimage.data.coins()).float()[None, None]
for ax, image in zip(axes, (coins[..., 88:160, 8:240], coins[..., 88:, 8:128]), strict=True):
    logits = (F.avg_pool2d(image, 8) - 110) / 15  # a network's, at stride 8
    ax.imshow(image[0, 0], cmap="gray")
    ax.contour(program(logits, image)[0, 0], [0], colors="lime", linewidths=1)
    ax.set_title("{} × {}".format(*image.shape[2:]))
    ax.set_axis_off()
