"""
Follow thin vessels from a seed
===============================

``Threshold`` grows through a range of intensities; here, of a ridge filter on a retina. Its
curvature decides how thin a vessel the front enters.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from skimage.filters import sato

import torch_rdlse as rd
from torch_rdlse import viz

retina = skimage.data.retina()[250:1150:2, 150:1050:2, 1] / 255
ridges = sato(retina, sigmas=(1, 2))
lower, seed = np.quantile(ridges, 0.88), np.unravel_index(ridges.argmax(), ridges.shape)

for axes, curvature in zip(plt.subplots(1, 2, figsize=(10, 5))[1], (0.5, 0), strict=True):
    model = rd.Threshold(lower, np.inf, curvature, softness=lower)
    viz.plot_contours(retina, rd.segment(ridges, model, init=[seed]).phi, ax=axes)
    axes.set_title(f"curvature={curvature}")
