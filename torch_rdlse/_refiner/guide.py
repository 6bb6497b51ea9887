"""The image as a refiner compares it, and the pixels that it may work on."""

import torch
from torch import Tensor

from .. import _checks
from .._imaging.outliers import clip_outliers
from .._imaging.scaling import standardize
from .grids import Grid


def read_valid(image: Tensor, roi: Tensor | None, grid: Grid) -> tuple[Tensor, Tensor | None]:
    """The image without NaN, and where it counts; None is everywhere."""
    grid.check("image", image)
    valid = None
    if roi is not None:
        _checks.batch("roi", roi)
        valid = _checks.field("roi", roi.to(grid.like.dtype), grid.like, channels=1) > 0
        valid = valid.expand_as(grid.like)
    if image.is_floating_point() and not (_checks.readable(image) and image.sum().isfinite()):
        known = ~image.isnan().any(1, keepdim=True)
        valid = known if valid is None else valid & known
        image = torch.where(valid, image, 0.0)
    return image, valid


def read_guide(
    image: Tensor, features: Tensor | None, roi: Tensor | None, grid: Grid
) -> tuple[Tensor, Tensor | None]:
    """The standardised image or features, and where they count."""
    image, valid = read_valid(image, roi, grid)
    guide = grid.field("image", image) if features is None else grid.field("features", features)
    return standardize(clip_outliers(guide.contiguous(), valid), valid), valid
