"""``refine_mask``: saved label maps, with or without their image."""
