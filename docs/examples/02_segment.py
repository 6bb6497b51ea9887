"""
Segment an image with no network
================================

With no model, ``segment`` separates dark from bright, even where the lighting is uneven. Objects
that are textured but have a closed outline suit a ``GAC``, which shrinks from the frame onto edges.
"""

import matplotlib.pyplot as plt
import skimage.data

import torch_rdlse as rd
from torch_rdlse import viz

page, coins = skimage.data.page(), skimage.data.coins()
letters = rd.segment(page)
outlines = rd.segment(coins, rd.GAC(balloon=-0.3))

figure, axes = plt.subplot_mosaic("ac;bc", figsize=(9, 4), layout="constrained")
axes["a"].imshow(page, cmap="gray")
axes["b"].imshow(letters.mask, cmap="gray_r")
axes["a"].set(title="A page, and segment(page)", xticks=[], yticks=[])
axes["b"].set(xticks=[], yticks=[])
viz.plot_contours(coins, outlines.phi, ax=axes["c"]).set_title("segment(coins, GAC(-0.3))")
