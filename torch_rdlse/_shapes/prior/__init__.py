"""``ShapePrior``: the labels of a declared shape that overrule the least confidence."""
