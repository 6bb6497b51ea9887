"""
Grow one object from a click
============================

A ``GAC`` with a positive balloon swells from a seed until edges stop it. A callback shows its way,
and ``contours`` gives the outline as sub-pixel coordinates.
"""

import matplotlib.pyplot as plt
import skimage.data

import torch_rdlse as rd

image, click = skimage.data.cell()[270:480, 320:540], (105, 108)
states = []
result = rd.segment(
    image,
    rd.GAC(balloon=0.5),
    init=[click],
    dt1=0.5,  # given a time step, the front does not jump across open space
    callback=states.append,
    callback_every=50,
)

_, ax = plt.subplots(figsize=(5, 4.5), layout="constrained")
ax.imshow(image, cmap="gray")
for state in states:
    for line in rd.contours(state.phi):
        ax.plot(line[:, 1], line[:, 0], color="red" if state.converged else "royalblue")
ax.plot(click[1], click[0], "+", color="royalblue")
ax.set(title=f"At rest after {result.steps} steps", xticks=[], yticks=[])
