"""
Declare a shape
===============

These logits have stray islands, holes, and a ring with a gap. ``ShapePrior`` is told that each
class is one part with no hole, and that class 1 encloses class 2.
"""

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torch_rdlse as rd

torch.manual_seed(3)
core, outer = (rd.disk((96, 96), (48, x), radius) for x, radius in ((53, 20), (48, 29)))
clean = torch.stack([-outer, torch.minimum(outer, -core), core]).clamp(-2, 2)[None]
noise = F.interpolate(torch.randn(1, 3, 24, 24), size=96, mode="bicubic")
logits = clean + 1.2 * noise

shaped = rd.ShapePrior(parts=1, holes=0, encloses={1: 2})(logits)

before, after = logits[0].argmax(0), shaped[0].argmax(0)
pictures = {"The network": before, "With the shape": after, "Overruled": before != after}
_, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
    ax.imshow(picture, interpolation="nearest")
    ax.set_title(title)
    ax.set_axis_off()
