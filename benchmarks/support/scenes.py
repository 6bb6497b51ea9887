"""Synthetic scenes with known masks."""

import numpy as np
import skimage.data
import torch
import torch.nn.functional as F
from scipy.cluster.vq import kmeans2
from scipy.ndimage import gaussian_filter


def disk_and_box(
    size: int = 128, *, ndim: int = 2, contrast: float = 0.4, noise: float = 0.03, seed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A blurred, noisy disk and box; their mask; and a start of all but a frame."""
    *depth, y, x = (index * 128 / size for index in np.indices((size,) * ndim, sparse=True))
    z = depth[0] - 64 if depth else np.zeros(())
    disk = (y - 45) ** 2 + (x - 40) ** 2 + z**2 <= 22**2
    mask = disk | ((abs(y - 85) <= 17) & (abs(x - 88) <= 21) & (abs(z) <= 19))
    image = 0.3 + gaussian_filter(contrast * mask, 1)
    image += np.random.default_rng(seed).normal(0, noise, mask.shape)
    start = np.zeros_like(mask)
    start[(slice(size // 16, -(size // 16)),) * ndim] = True
    return image.astype(np.float32), mask, start


def iou(found: np.ndarray, truth: np.ndarray) -> float:
    """Two empty masks score 1."""
    union = np.count_nonzero(found | truth)
    return np.count_nonzero(found & truth) / union if union else 1.0


def packed_cells(blocks: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A cube of blocks that 100 labels fill, and a noisy image whose cells lie a voxel off."""
    from scipy.spatial import KDTree

    random, places = np.random.default_rng(0), np.indices((blocks,) * 3).reshape(3, -1).T
    nearest = KDTree(random.random((100, 3)) * blocks).query(places)[1].astype(np.uint8)
    labels = nearest.reshape((blocks,) * 3).repeat(size, 0).repeat(size, 1).repeat(size, 2)
    tones = random.integers(200, size=100, dtype=np.uint8)[np.roll(labels, 1, (0, 1, 2))]
    return labels, tones + random.integers(40, size=labels.shape, dtype=np.uint8)


def photograph(classes: int, size: int = 512) -> tuple[torch.Tensor, torch.Tensor]:
    """Logits of stride 16 for clusters of colour and place, and the astronaut that they are of."""
    image = torch.tensor(skimage.data.astronaut()).movedim(2, 0)[None].float()
    image, side = F.interpolate(image, size, mode="area"), size // 16
    places = torch.tensor(np.indices((side, side)) * (384 / side))
    cells = torch.cat([F.avg_pool2d(image, 16)[0], places]).flatten(1).T.double()
    centres = torch.tensor(kmeans2(cells.numpy(), max(classes, 2), minit="++", rng=0)[0])
    logits = (torch.cdist(centres, cells) / -12).float().view(1, -1, side, side)
    return logits.diff(dim=1) if classes == 1 else logits, image


def large_photograph(side: int, *, tiled: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """For one mask. Tiles keep the length of outline to a pixel; an enlargement has less of it."""
    logits, image = photograph(1)
    if not tiled:
        return F.interpolate(logits, side // 16, mode="bilinear"), F.interpolate(
            image, side, mode="bilinear"
        )
    places = torch.arange(side) % 512
    cells = torch.arange(side // 16) % 32
    return logits[..., cells[:, None], cells], image[..., places[:, None], places]
