"""Image processing that the solvers, the refiners and the losses share."""
