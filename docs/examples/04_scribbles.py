"""
Cut out an object from a few strokes
====================================

``segment_scribbles`` spreads painted labels by colour, and stops them at edges. Draw across each
of an object's colours, and give the background a label too.
"""

import matplotlib.pyplot as plt
import numpy as np
import skimage.data

import torch_rdlse as rd

image = skimage.data.coffee()
strokes = np.zeros(image.shape[:2], int)
strokes[20:380, 30:35] = strokes[20:380, 530:535] = strokes[392:397, 30:535] = 1  # the table
strokes[8:13, 30:200] = strokes[8:13, 380:535] = strokes[60:65, 30:150] = 1
strokes[340:385, 110:115] = strokes[380:385, 400:535] = strokes[60:65, 430:535] = 1
strokes[25:375, 285:290] = strokes[218:223, 85:470] = strokes[110:115, 180:420] = 2  # the cup

mask = rd.segment_scribbles(image, strokes, channel_axis=-1).mask

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
left.imshow(image)
left.imshow(np.ma.masked_equal(strokes, 0), cmap="winter", interpolation="nearest")
right.imshow(np.where(mask[..., None] == 2, image, 255))
left.set(title="Strokes", xticks=[], yticks=[])
right.set(title="Label 2", xticks=[], yticks=[])
