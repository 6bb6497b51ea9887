"""What takes a staircase off with no image. Each takes hard logits, and is told their blocks."""

import numpy as np
import SimpleITK as sitk
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from training.module import labels_of

Block = tuple[int, ...]


def hard_logits(labels: Tensor, classes: int) -> Tensor:
    """``(1, K, *S)`` for ``(*S)`` labels. K = 1 is binary."""
    planes = F.one_hot(labels.long(), max(classes, 2)).movedim(-1, 0)[None].float()
    return 3 * (planes.diff(dim=1) if classes == 1 else planes)


def _coarse(logits: Tensor, block: Block) -> np.ndarray:
    return labels_of(logits)[0][tuple(slice(None, None, size) for size in block)].byte().numpy()


def blur(logits: Tensor, image: Tensor, block: Block, along: float, across: float) -> Tensor:
    """A Gaussian of ``along`` blocks; on an axis with no blocks, of ``across`` pixels."""
    sigmas = [0, 0, *(along * size if size > 1 else across for size in block)]
    return torch.from_numpy(ndimage.gaussian_filter(logits.numpy(), sigmas, mode="nearest"))


def distances(logits: Tensor, image: Tensor, block: Block, order: int, thickness: float) -> Tensor:
    """Each label's signed distance on the blocks, interpolated by a spline.

    Slices count as ``thickness`` times as thick as they are, so a large one keeps them apart.
    """
    coarse, planes = _coarse(logits, block), []
    steps = [size * thickness if size > min(block) else size for size in block]
    for label in range(logits.shape[1] == 1, max(logits.shape[1], 2)):
        mask = coarse == label
        inside, outside = (ndimage.distance_transform_edt(x, steps) for x in (mask, ~mask))
        depth = np.where(mask, inside - min(block) / 2, min(block) / 2 - outside)
        depth = depth if mask.any() else np.full(mask.shape, -1e3)
        fine = ndimage.zoom(depth, block, order=order, mode="nearest", grid_mode=True)
        planes.append(fine[tuple(map(slice, logits.shape[2:]))])
    return torch.from_numpy(np.stack(planes)[None]).float()


def resample_labels(coarse: np.ndarray, factors: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """SimpleITK's label-Gaussian resampling, onto a grid that is finer by these factors."""
    source = sitk.GetImageFromArray(coarse, isVector=False)
    source.SetSpacing(factors[::-1].tolist())
    source.SetOrigin(((factors[::-1] - 1) / 2).tolist())
    grid = sitk.Image(shape[::-1], source.GetPixelID())
    return sitk.GetArrayFromImage(
        sitk.Resample(source, grid, sitk.Transform(), sitk.sitkLabelGaussian)
    )


def label_gaussian(logits: Tensor, image: Tensor, block: Block, split: int) -> Tensor:
    """Its width is fixed in voxels, so it is narrowed by a ``split`` of each block."""
    coarse, splits = _coarse(logits, block), np.minimum(block, split)
    for axis, count in enumerate(splits):
        coarse = coarse.repeat(count, axis)
    found = resample_labels(coarse, np.divide(block, splits), tuple(logits.shape[2:]))
    return hard_logits(torch.from_numpy(found), logits.shape[1])
