"""The image as a refiner compares it, and the pixels that it may work on."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks
from .._imaging.outliers import clip_outliers, suspicions
from .._imaging.scaling import Scaling, standardize
from .._runtime.mode import mode_of
from .grids import Grid


class Findings(NamedTuple):
    """What the inputs may hold. Each of these takes more work, so ruling it out pays."""

    nan: bool = True  # in the image
    outliers: bool = True
    forbidden: bool = True  # logits


def screen(logits: Tensor, image: Tensor, grid: Grid) -> Findings:
    """It waits for a device once."""
    grid.check("logits", logits)
    grid.check("image", image)
    if not (grid.mode.eager and logits.is_floating_point() and len(logits)):
        return Findings()
    allowed = logits.detach().min() > torch.finfo(logits.dtype).min  # false with NaN too
    values = image.detach() if image.dtype == torch.float64 else image.detach().to(grid.like.dtype)
    *found, are_allowed = torch.stack([*suspicions(values, grid.mode), allowed]).tolist()
    return Findings(found[0], found[1], not are_allowed)


def read_valid(
    image: Tensor, roi: Tensor | None, grid: Grid, *, nan: bool = True
) -> tuple[Tensor, Tensor | None]:
    """The image without NaN, and where it counts; None is everywhere."""
    grid.check("image", image)
    valid = None
    if roi is not None:
        _checks.batch("roi", roi)
        valid = _checks.field("roi", roi.to(grid.like.dtype), grid.like, channels=1) > 0
        valid = valid.expand_as(grid.like)
    finite = not image.is_floating_point() or (grid.mode.readable and image.sum().isfinite())
    if not finite and (nan or valid is not None):
        known = ~image.isnan().any(1, keepdim=True)
        valid = known if valid is None else valid & known
        image = torch.where(valid, image, 0.0)
    return image, valid


class Guide(NamedTuple):
    """The standardised image or features, and where they count."""

    pixels: Tensor
    valid: Tensor | None = None  # (B, 1, *S); None is everywhere
    scaling: Scaling | None = None  # what is still to be applied, so that no copy need be held

    def scaled(self) -> "Guide":
        """With nothing left to apply."""
        if self.scaling is None:
            return self
        return Guide(self.scaling.applied(self.pixels), self.valid)


def read_guide(
    image: Tensor,
    features: Tensor | None,
    roi: Tensor | None,
    grid: Grid,
    findings: Findings | None = None,
    *,
    as_is: bool = False,
) -> Guide:
    findings = findings or Findings()
    image, valid = read_valid(image, roi, grid, nan=findings.nan)
    pixels = grid.field("image", image) if features is None else grid.field("features", features)
    if not as_is and (findings.outliers or valid is not None or features is not None):
        pixels = clip_outliers(pixels.contiguous(), valid, grid.mode)
    if valid is None and grid.mode.plain(pixels) and len(pixels):
        return Guide(pixels, None, Scaling.of(pixels))
    return Guide(standardize(pixels.contiguous(), valid), valid)


def standardized(image: Tensor) -> Tensor:
    """With zero mean and unit variance, which hot pixels do not sway. NaN becomes the mean."""
    grid = Grid(image[:, :1].to(_checks.working_dtype(image)), mode_of(image))
    return read_guide(image, None, None, grid).scaled().pixels
