"""``Refine.pretrained()`` and its rivals, behind real networks."""
