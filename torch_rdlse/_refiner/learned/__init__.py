"""``Refine.pretrained()``: RD-LSE under gated densities, from coarse grids to the image's own."""
