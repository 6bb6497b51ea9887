"""``Refine.pretrained()``: a graph network on a narrow band predicts the terms of RD-LSE.

From logits and an image to refined logits, in the order in which to read it:

- ``classes`` and ``scores``: a level set φ for each class, which is its margin in a unit from
  ``local_scale``, or in versions 1 and 2 from ``scale``. ``polarity`` settles the sign of one mask.
- ``levels``: an image pyramid. ``cascade`` goes through it, coarsest first, and on each level:
- ``rings`` and ``densities``: local statistics around each pixel near the contour, and from them
  eight candidate forces. ``features`` adds their context, and ``predictor`` joins these steps.
- ``network`` and ``messages``: message passing along the band, to a force, an edge indicator and a
  curvature weight for each pixel.
- ``evolution``: six steps of RD-LSE under those terms, as a front.

These modules are in torch, and are the definition. ``cpu`` and ``gpu`` hold their kernels.
"""
