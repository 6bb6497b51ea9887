"""
Separate objects that touch
===========================

``segment`` gives one mask for all objects. ``segment_instances`` finds a seed in each, and gives it
a label of its own.
"""

import matplotlib.pyplot as plt
import numpy as np
from skimage.color import label2rgb

import torch_rdlse as rd
from torch_rdlse import viz

random, shape = np.random.default_rng(0), (130, 190)
image = np.zeros(shape)
for row, column in np.ndindex(4, 6):
    centre = 25 + 27 * np.array([row, column]) + random.uniform(-3, 3, 2)
    cell = rd.disk(shape, centre.tolist(), random.uniform(10, 14)).sigmoid().numpy()
    image = np.maximum(image, random.uniform(0.6, 1) * cell)
image += random.normal(0, 0.06, shape)

labels = rd.segment_instances(image).mask

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
viz.plot_contours(image, rd.segment(image).phi, ax=left).set_title("segment")
right.imshow(label2rgb(labels, colors=plt.get_cmap("tab20").colors))
right.set(title=f"segment_instances: {labels.max()} of 24 objects", xticks=[], yticks=[])
